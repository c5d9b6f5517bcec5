"""Warnings about something that has happened once, which are shown for a while."""

import time

from layercast.model.warnings import Finding

SHOWN_S = 30.0
MOST_SHOWN = 20


class Notices:
    """Keeps the latest notices. Any thread may use it."""

    def __init__(self) -> None:
        self._given_at: dict[Finding, float] = {}

    def give(self, finding: Finding) -> None:
        latest = list(self._given_at.items())[-MOST_SHOWN:]
        self._given_at = dict(latest) | {finding: time.monotonic()}

    def shown(self) -> list[Finding]:
        since = time.monotonic() - SHOWN_S
        return [finding for finding, at in self._given_at.items() if at > since]
