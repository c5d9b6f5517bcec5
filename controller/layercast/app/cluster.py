"""A cluster of controllers, in which etcd holds the state and a lease elects the leader.

The etcd revision at which the leader's key was created is the leader's OpenFlow generation id.
Switches refuse any controller with an older id, so even a leader that does not know that it has
been replaced can change nothing.
"""

import base64
import logging
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from layercast.app.state import State, parse_state
from layercast.model.errors import InputError, LayercastError, import_extra

LEASE_S = 2
POLL_S = 0.1
RENEW_S = 0.4

log = logging.getLogger(__name__)


def _encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


class Cluster:
    """This controller's part in the leader election. It is also the `Store` for the state."""

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        try:
            host, port = parts.hostname, parts.port or 2379
        except ValueError:
            host = None
        if parts.scheme != "etcd" or not host:
            raise InputError(f"--cluster: expected etcd://HOST:PORT, not '{url}'")
        client = import_extra("etcd3gw.client", "cluster")
        self._etcd = client.Etcd3Client(host, port, timeout=1, api_path="/v3/")
        self._etcd.session.trust_env = False  # so that no web proxy is used
        prefix = parts.path.rstrip("/") or "/layercast"
        self._leader_key, self._state_key = f"{prefix}/leader", f"{prefix}/state"
        self._name = f"{socket.gethostname()}:{os.getpid()}"
        self._lease: Any = None
        self._renewed_at = 0.0
        self.generation: int | None = None  # set while this controller leads
        self.leader: str | None = None
        self.error = ""

    def describe(self) -> dict[str, Any]:
        role = "standby" if self.generation is None else "leader"
        return {
            "role": role,
            "leader": self.leader,
            "generation": self.generation,
            "etcd": self.error or "up",
        }

    def load(self) -> State:
        if self._lease is None:
            return State()  # a standby reads the state when it is elected
        stored = self._etcd.get(self._state_key)
        return (
            parse_state(stored[0].decode(errors="replace"), f"etcd key {self._state_key}")
            if stored
            else State()
        )

    def save(self, state: State) -> None:
        if self.generation is None:
            raise LayercastError(
                f"this controller is a standby; the leader is {self.leader or 'not known'}"
            )
        try:
            written = self._put_if(self.generation, self._state_key, state.text())
        except Exception as error:
            raise LayercastError(
                f"etcd is down, so the change cannot be stored ({type(error).__name__})"
            ) from None
        if not written:
            raise LayercastError("this controller is no longer the leader")

    def campaign(self, on_elected: Callable[[], object], on_change: Callable[[], object]) -> None:
        """Start a thread that stands for election and renews the lease.

        The thread calls `on_elected` just before this controller becomes the leader, and
        `on_change` after every change to what `describe` returns.
        """

        def loop() -> None:
            while True:
                before = self.describe()
                try:
                    self._step(on_elected)
                    self.error = ""
                except InputError as error:
                    self.resign()
                    self.error = f"its state is damaged, and is left as it is: {error}"
                    time.sleep(LEASE_S)
                except Exception as error:
                    # A leader carries on: if another is elected, the switches will say so.
                    self.error = f"down ({type(error).__name__})"
                if self.describe() != before:
                    log.info("cluster: %s", self.describe())
                    on_change()
                time.sleep(POLL_S)

        threading.Thread(target=loop, name="cluster", daemon=True).start()

    def resign(self) -> None:
        """Give up the lease, so that a standby can take over at once."""
        lease, self._lease, self.generation = self._lease, None, None
        with suppress(Exception):
            lease.revoke()

    def fenced(self) -> None:
        """Stop leading, because a switch obeys a newer leader. The lease is left to expire."""
        self._lease = self.generation = None

    def _step(self, on_elected: Callable[[], object]) -> None:
        """Renew the lease or try to take a vacant one, and note who leads."""
        if self.generation is not None and time.monotonic() - self._renewed_at < RENEW_S:
            return
        if self._lease and self._lease.refresh() <= 0:
            self._lease = None
        self._renewed_at = time.monotonic()
        held = self._etcd.get(self._leader_key, metadata=True)
        if not held:
            self._lease = self._etcd.lease(LEASE_S)
            self._put_if(0, self._leader_key, self._name, self._lease.id)
            held = self._etcd.get(self._leader_key, metadata=True)
        value, about = held[0]
        self.leader = value.decode(errors="replace")
        if not self._lease or int(about.get("lease", 0)) != int(self._lease.id):
            self._lease = self.generation = None
        elif self.generation != int(about["create_revision"]):
            on_elected()
            self.generation = int(about["create_revision"])

    def _put_if(self, leader_revision: int, key: str, value: str, lease: int = 0) -> bool:
        """Write a key if the leader's key has this revision (0: is absent). Return whether so."""
        condition = {
            "key": _encoded(self._leader_key),
            "target": "CREATE",
            "result": "EQUAL",
            "create_revision": leader_revision,
        }
        put = {"key": _encoded(key), "value": _encoded(value), "lease": lease}
        answer = self._etcd.transaction({"compare": [condition], "success": [{"request_put": put}]})
        return bool(answer.get("succeeded"))
