"""`layercast run` on loopback, with no switches."""

import os
import socket
import sys
import tempfile
import time
from contextlib import contextmanager

import httpx

from harness.warm_start import WarmPopen


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()[1]


@contextmanager
def running_controller(*arguments, openflow_port=None, http_port=None):
    """Yields a client, with the controller's `process` and `openflow_port` on it.

    Controllers that are given the same `openflow_port` have the same default state folder.
    """
    keeps_state = openflow_port is not None
    http_port, openflow_port = http_port or free_port(), openflow_port or free_port()
    addresses = "--http", f"127.0.0.1:{http_port}", "--listen", f"127.0.0.1:{openflow_port}"
    environment = dict(os.environ)
    if not keeps_state:  # a port's number may come up again, and must not bring its old state
        environment["STATE_DIRECTORY"] = tempfile.mkdtemp(dir=os.environ["STATE_DIRECTORY"])
    process = WarmPopen(
        [sys.executable, "-m", "layercast", "run", *addresses, *map(str, arguments)],
        env=environment,
    )
    try:
        with httpx.Client(
            base_url=f"http://127.0.0.1:{http_port}", trust_env=False, timeout=30
        ) as client:
            client.process, client.openflow_port = process, openflow_port
            deadline = time.monotonic() + 60
            while not _answers(client):
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            yield client
    finally:
        process.kill()
        process.wait()


def _answers(client):
    try:
        return client.get("/healthz").is_success
    except httpx.TransportError:
        return False
