"""The recent events, which the API serves, and their lines in the log."""

import logging
import threading
import time
from collections import Counter, deque
from datetime import datetime
from heapq import merge
from itertools import islice, takewhile
from typing import NamedTuple, cast

from layercast.model.happening import Happening
from layercast.model.status import Event
from layercast.model.token_bucket import TokenBucket
from layercast.model.warnings import listed

# The viewers' events are kept and limited apart from the others, so that a storm of joins pushes no
# warning out of the history or the log.
OF_VIEWERS = frozenset({"join", "leave", "layers", "rates"})
KEPT_OF_VIEWERS, KEPT_OF_OTHERS = 20_000, 2_000
LINES_AT_ONCE, LINES_PER_S = 500, 5
SUMMARY_S = 10.0  # between the lines that count what the log has left out

log = logging.getLogger(__name__)


class _Entry(NamedTuple):
    """A happening, with its number and its time."""

    number: int
    at: float
    happening: Happening

    def event(self) -> Event:
        kind, text, details, level = self.happening
        head = {"number": self.number, "time": dated(self.at), "level": logging.getLevelName(level)}
        return cast(Event, {**head, "kind": kind, "text": text, "session": None, **details})

    def concerns(self, sessions: frozenset[str], host: str | None) -> bool:
        details = self.happening.details
        named = details.get("sessions") or [details.get("session")]
        return host in (None, details.get("host")) and not (sessions and sessions.isdisjoint(named))


def dated(at: float) -> str:
    """Return a time in ISO 8601, in this machine's time zone."""
    return datetime.fromtimestamp(at).astimezone().isoformat(timespec="milliseconds")


class History:
    """Keeps and logs what happens. Any thread may use it."""

    def __init__(self) -> None:
        self.latest = 0  # the number of the last entry
        self._lock = threading.Lock()
        self._of_viewers: deque[_Entry] = deque(maxlen=KEPT_OF_VIEWERS)
        self._of_others: deque[_Entry] = deque(maxlen=KEPT_OF_OTHERS)
        self._buckets = {is_of_viewers: TokenBucket() for is_of_viewers in (False, True)}
        self._unlogged: Counter[tuple[str, str]] = Counter()  # by kind and session

    def add(self, happening: Happening) -> None:
        is_of_viewers = happening.kind in OF_VIEWERS
        with self._lock:
            entry = _Entry(self.latest + 1, time.time(), happening)
            (self._of_viewers if is_of_viewers else self._of_others).append(entry)
            self.latest = entry.number
            is_logged = happening.kind == "change" or self._may_log(happening, is_of_viewers)
        if is_logged:
            fields = {"kind": happening.kind, **happening.details}
            log.log(happening.level, "%s", happening.text, extra={"fields": fields})

    def events(
        self,
        after: int = 0,
        limit: int | None = None,
        sessions: frozenset[str] = frozenset(),
        host: str | None = None,
    ) -> list[Event]:
        """Return the latest events after that number, oldest first.

        With a `limit`, there are at most so many of the viewers' events, and so many of the others.
        """
        with self._lock:  # The event thread waits for this lock, so the search comes after it.
            copies = self._of_viewers.copy(), self._of_others.copy()
        recent = (takewhile(lambda entry: entry.number > after, reversed(kept)) for kept in copies)
        chosen = [
            list(islice((entry for entry in entries if entry.concerns(sessions, host)), limit))
            for entries in recent
        ]
        return [entry.event() for entry in merge(*map(reversed, chosen))]

    def _may_log(self, happening: Happening, is_of_viewers: bool) -> bool:
        bucket = self._buckets[is_of_viewers]
        if bucket.left(time.monotonic(), LINES_PER_S, LINES_AT_ONCE) >= 1:
            bucket.take(1)
            return True
        if not self._unlogged:
            timer = threading.Timer(SUMMARY_S, self._log_summary)
            timer.daemon = True
            timer.start()
        self._unlogged[happening.kind, happening.details.get("session") or ""] += 1
        return False

    def _log_summary(self) -> None:
        with self._lock:
            unlogged, self._unlogged = self._unlogged, Counter()
        counts = (
            f"{count} {kind}" + f" of {session}" * bool(session)
            for (kind, session), count in unlogged.most_common()
        )
        fields = {"kind": "left_out", "count": unlogged.total()}
        text = f"{unlogged.total()} events came too fast to be logged: {listed(counts)}"
        log.warning("%s", text, extra={"fields": fields})
