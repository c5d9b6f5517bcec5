"""The programs that a lab runs: the controller, and a receiver with its log."""

import json
import os
import socket
import subprocess
import sys
import threading
from collections.abc import Sequence
from http.client import HTTPConnection
from itertools import count
from pathlib import Path
from typing import Any

from layercast.experiments.lab.namespaces import SCRATCH
from layercast.experiments.lab.testbed import Testbed, wait_for
from layercast.model.errors import LayercastError

LAYERCAST = (sys.executable, "-m", "layercast")

_BAD_INPUT = 2  # an exit status

_serial = count(1)


def scratch_file(suffix: str, document: Any = None) -> str:
    path = SCRATCH / f"layercast-{next(_serial)}{suffix}"
    if document is not None:
        path.write_text(json.dumps(document, indent=1))
    return str(path)


class ControllerProcess:
    """A `layercast run` process, started as a user would start it."""

    def __init__(
        self,
        arguments: Sequence[object],
        port: int = 6653,
        outside: socket.socket | None = None,
        launcher: Sequence[str] = LAYERCAST,
    ) -> None:
        """`outside` is a socket that listens outside the lab's namespaces, for a browser."""
        self.target, self.log_path = f"tcp:127.0.0.1:{port}", scratch_file(".log")
        self.http_port = port + 10_000
        self._inherited = [outside.fileno()] if outside else []
        addresses = "--listen", f"127.0.0.1:{port}", "--http", f"127.0.0.1:{self.http_port}"
        also = [f"--also-serve={descriptor}" for descriptor in self._inherited]
        self._command = [*launcher, "run", *addresses, *also, *map(str, arguments)]
        # What is changed in a lab ends with it, and stays out of the user's state folder.
        self._environment = os.environ | {"STATE_DIRECTORY": scratch_file(".state")}
        self._environment["OVS_RUNDIR"] = str(SCRATCH)
        self.start()

    def start(self) -> None:
        with open(self.log_path, "a") as log:
            self.process = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log,
                env=self._environment, pass_fds=self._inherited, start_new_session=True,
            )  # fmt: skip

    def wait_until_up(self) -> None:
        wait_for(self.status, "the controller", 60)

    def log(self) -> str:
        with open(self.log_path) as log:
            return log.read()

    def status(self) -> dict[str, Any]:
        """Return the controller's status, or an empty dict while it does not answer."""
        if self.process.poll() is not None:
            raise LayercastError(f"the controller ended: {self.log()[-2000:].strip()}")
        try:
            return self.request("GET", "/api/v1/status")[1]
        except ConnectionError:
            return {}

    def request(self, method: str, path: str, body: Any = None) -> tuple[int, Any]:
        connection = HTTPConnection("127.0.0.1", self.http_port, timeout=30)
        headers = {"Authorization": b"Bearer " + os.environb.get(b"LAYERCAST_TOKEN", b"").strip()}
        try:
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, json.loads(response.read() or "null")
        finally:
            connection.close()


class ReceiverProcess:
    """A `layercast receive` process, and the counters that it has logged so far."""

    def __init__(
        self, testbed: Testbed, host: str, session: str, arguments: Sequence[object] = ()
    ) -> None:
        self._log_path, self._read_bytes = scratch_file(".jsonl"), 0
        self._reading = threading.Lock()  # The dashboard asks from another thread.
        self._samples: list[dict[str, Any]] = []
        command = *LAYERCAST, "receive", "--log", self._log_path, *arguments, "--", session
        self._errors_path = Path(scratch_file(".log"))
        with self._errors_path.open("w") as errors:
            self.process = testbed.start(host, *command, stdout=subprocess.DEVNULL, stderr=errors)

    def complaint(self) -> str:
        """Return the process's last words, if it has ended because its input was wrong."""
        if self.process.poll() != _BAD_INPUT:
            return ""
        return self._errors_path.read_text().strip().rpartition("layercast: ")[2]

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait()

    def counted(self) -> dict[str, Any]:
        if os.path.exists(self._log_path):
            with self._reading, open(self._log_path, "rb") as log:
                log.seek(self._read_bytes)
                lines, end, _ = log.read().rpartition(b"\n")
                self._read_bytes += len(lines + end)
                self._samples = self._samples[-20_000:] + list(map(json.loads, lines.splitlines()))
        return self._samples[-1] if self._samples else {}

    def rate(self, since: float, key: str = "bytes") -> float:
        """Return a counter's growth per second since a moment of the monotonic clock."""
        last = self.counted()
        first = next((sample for sample in self._samples if sample["at"] >= since), last)
        return (last[key] - first[key]) / (last["at"] - first["at"]) if first is not last else 0.0
