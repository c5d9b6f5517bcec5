"""The stream of server-sent events that reports changes of the status."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from typing import Any

from layercast.model.status import ControllerStatus, Session, Status
from layercast.web.encoding import to_json
from layercast.web.served import Served

LOOK_S = 0.1
HEARTBEAT_S = 2.0
MAX_BACKLOG = 32
_MAX_SHARE_OF_TIME = 0.05


class EventStream:
    """Captures and encodes the status once per change, however many clients listen."""

    def __init__(self, runtime: Served) -> None:
        self._runtime = runtime
        self._listeners: set[asyncio.Queue[bytes]] = set()
        self._task: asyncio.Task | None = None
        self._status: Status | None = None
        self._status_message = b""

    async def listen(self) -> AsyncIterator[bytes]:
        """Yield one client's stream: the present status, and then each change."""
        queue: asyncio.Queue[bytes] = asyncio.Queue(MAX_BACKLOG)
        self._listeners.add(queue)
        if self._task is None or self._task.done():
            self._status, self._status_message = None, b""
            self._task = asyncio.create_task(self._publish())
        try:
            yield b"retry: 1000\n\n" + self._status_message
            while queue in self._listeners:
                try:
                    yield await asyncio.wait_for(queue.get(), HEARTBEAT_S)
                except TimeoutError:
                    yield message("heartbeat", {})
        finally:
            self._listeners.discard(queue)

    async def _publish(self) -> None:
        seen, looked_at = None, 0.0
        while self._listeners:
            pause_s = LOOK_S
            if self._runtime.revision != seen or time.monotonic() - looked_at > 5 * HEARTBEAT_S:
                seen, looked_at = self._runtime.revision, time.monotonic()
                with suppress(TimeoutError):
                    if news := await asyncio.to_thread(self._news):
                        self._broadcast(news)
                pause_s = max(LOOK_S, (time.monotonic() - looked_at) / _MAX_SHARE_OF_TIME)
                if self._status and not self._status["settled"]:
                    seen = None
            await asyncio.sleep(min(pause_s, 5.0))

    def _broadcast(self, news: bytes) -> None:
        for queue in list(self._listeners):
            if queue.full():  # its client has stopped reading, and will reconnect if it wakes
                self._listeners.discard(queue)
            else:
                queue.put_nowait(news)

    def _news(self) -> bytes:
        """Capture the status, and return the events for what has changed since the last capture."""
        before, self._status = self._status, self._runtime.status()
        if before and {**before, "counters": None} == {**self._status, "counters": None}:
            return b""
        self._status_message = message("status", self._status)
        events = changes(before, self._status) if before else ()
        return b"".join(message(*event) for event in events) + self._status_message


def changes(
    before: ControllerStatus, after: ControllerStatus
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the events that lead from one status document to the next."""
    links = {(link["id"], link["from"]): link for link in before["links"]}
    told = set()
    for link in after["links"]:
        old = links.get((link["id"], link["from"]), link)
        differs = (old["up"], old["capacity_bps"]) != (link["up"], link["capacity_bps"])
        if differs and link["id"] not in told:
            told.add(link["id"])
            ends = {"id": link["id"], "from": link["from"], "to": link["to"]}
            yield "link", {**ends, "up": link["up"], "capacity_bps": link["capacity_bps"]}
    sessions = {session["name"]: session for session in before["sessions"]}
    for session in after["sessions"]:
        yield from _session_changes(sessions.get(session["name"]), session)


def _session_changes(old: Session | None, new: Session) -> Iterator[tuple[str, dict[str, Any]]]:
    name, hosts = new["name"], {r["host"]: r["layers"] for r in new["receivers"]}
    old_hosts = {r["host"]: r["layers"] for r in old["receivers"]} if old else {}
    for host in sorted(old_hosts.keys() - hosts.keys()):
        yield "leave", {"session": name, "host": host}
    for host, layers in hosts.items():
        if old_hosts.get(host) != layers:
            kind = "layers" if host in old_hosts else "join"
            yield kind, {"session": name, "host": host, "layers": layers}
    rates = [layer["rate_bps"] for layer in new["layers"]]
    if rates != ([layer["rate_bps"] for layer in old["layers"]] if old else []):
        yield "rates", {"session": name, "rates_bps": rates}


def message(kind: str, data: Any) -> bytes:
    """Return one server-sent event."""
    return f"event: {kind}\ndata: {to_json(data)}\n\n".encode()
