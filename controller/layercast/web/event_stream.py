"""Streams of server-sent events, which report what happens and each change of the status."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from layercast.app.history import History
from layercast.model.pace import Pace, unpaced
from layercast.model.status import Status
from layercast.web.encoding import to_json
from layercast.web.served import Served

LOOK_S = 0.1
HEARTBEAT_S = 2.0
MAX_BACKLOG = 256
# Writing a large status takes a second, so it is then sent less often.
MAX_SHARE_OF_TIME, LONGEST_PAUSE_S = 0.1, 10.0


class Form(NamedTuple):
    """What one kind of stream sends."""

    status: Callable[[Status, Pace], bytes]
    events: Callable[[History, int], tuple[bytes, int]]  # after a number; with the last one's
    pause_s: float = 0.0  # after some events have been sent


def message(kind: str, data: Any, paced: Pace = unpaced) -> bytes:
    """Return one server-sent event."""
    return f"event: {kind}\ndata: {to_json(data, paced)}\n\n".encode()


def _each_event(history: History, after: int) -> tuple[bytes, int]:
    events = history.events(after)
    return b"".join(message(event["kind"], event) for event in events), events[-1]["number"]


DOCUMENTED = Form(partial(message, "status"), _each_event)


class EventStream:
    """Captures and encodes each change once, however many clients listen."""

    def __init__(self, runtime: Served, form: Form) -> None:
        self._runtime, self._form = runtime, form
        self._listeners: set[asyncio.Queue[bytes]] = set()
        self._tasks: list[asyncio.Task] = []
        self._status_message = b""

    async def listen(self) -> AsyncIterator[bytes]:
        """Yield one client's stream: the present status, and then each change."""
        queue: asyncio.Queue[bytes] = asyncio.Queue(MAX_BACKLOG)
        self._listeners.add(queue)
        if not self._tasks:
            publishers = self._publish_status(), self._publish_events(self._runtime.history.latest)
            self._tasks = list(map(asyncio.create_task, publishers))
        try:
            yield b"retry: 1000\n\n" + self._status_message
            while queue in self._listeners:
                try:
                    yield await asyncio.wait_for(queue.get(), HEARTBEAT_S)
                except TimeoutError:
                    yield message("heartbeat", {})
        finally:
            self._listeners.discard(queue)
            if not self._listeners:
                for task in self._tasks:
                    task.cancel()
                self._tasks, self._status_message = [], b""

    async def _publish_events(self, told: int) -> None:
        while True:
            if self._runtime.history.latest > told:
                news, told = await asyncio.to_thread(self._form.events, self._runtime.history, told)
                self._broadcast(news)
                await asyncio.sleep(self._form.pause_s)
            await asyncio.sleep(LOOK_S)

    async def _publish_status(self) -> None:
        runtime, seen, settings = self._runtime, None, None
        looked_at = rested_at = 0.0
        while True:
            now = time.monotonic()
            is_due = runtime.revision != seen or now - looked_at > 5 * HEARTBEAT_S
            # Whoever has changed a setting is waiting to see it, and does not wait for the pause.
            if (is_due and now >= rested_at) or runtime.settings.current is not settings:
                seen, settings, looked_at = runtime.revision, runtime.settings.current, now
                with suppress(TimeoutError):
                    news, is_settled = await asyncio.to_thread(self._status)
                    seen = seen if is_settled else None
                    if news != self._status_message:
                        self._status_message = news
                        self._broadcast(news)
                rested_at = now + min((time.monotonic() - now) / MAX_SHARE_OF_TIME, LONGEST_PAUSE_S)
            await asyncio.sleep(LOOK_S)

    def _status(self) -> tuple[bytes, bool]:
        status = self._runtime.status()
        return self._form.status(status, self._runtime.paced), status["settled"]

    def _broadcast(self, news: bytes) -> None:
        for queue in list(self._listeners):
            if queue.full():  # Its client has stopped reading, and will reconnect if it wakes.
                self._listeners.discard(queue)
            else:
                queue.put_nowait(news)
