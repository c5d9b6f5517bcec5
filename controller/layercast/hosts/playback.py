"""A receiver's video: from packets to a recording or a preview, and the need for key frames."""

from collections.abc import Collection
from importlib import import_module
from importlib.util import find_spec
from math import inf
from typing import Any, NamedTuple

from layercast.hosts.video.assembly import REORDER_S, Assembler, CodedPicture
from layercast.wire.data import Packet
from layercast.wire.video import CLOCK_HZ

KEY_REQUEST_PERIOD_S = 0.3
CODED_SLACK_S = 0.8  # a coded layer's packets come a generation at a time


class Viewing(NamedTuple):
    """Where a receiver's video goes."""

    output: str | None = None
    preview: str | None = None
    snapshot: str | None = None
    zoom: int = 1

    @property
    def is_wanted(self) -> bool:
        return bool(self.output or self.preview or self.snapshot)

    def load_codecs(self) -> None:
        """Import what a video would need, which would otherwise hold up its first picture."""
        if self.is_wanted and find_spec("av"):
            import_module("layercast.hosts.video.recording")
        if self.preview or self.snapshot:
            import_module("layercast.hosts.video.preview")


class VideoSink:
    """Passes each picture to the outputs, and counts what the viewer gets."""

    def __init__(self, viewing: Viewing, is_coded: bool) -> None:
        from layercast.hosts.video.recording import Recording  # only video needs PyAV

        self.frames = 0
        self.first_picture_at = 0.0
        self._first: CodedPicture | None = None
        self._latest: CodedPicture | None = None
        self._recording = Recording(viewing.output) if viewing.output else None
        self._preview = None
        if viewing.preview or viewing.snapshot:
            from layercast.hosts.video.preview import Preview

            self._preview = Preview(viewing.preview, viewing.snapshot, viewing.zoom)
        self._slack_s = CODED_SLACK_S if is_coded else 0.0
        self._assembler = Assembler(self._slack_s)
        self._run: int | None = None
        self._heard_at, self._asked_at = 0.0, -inf

    def summary(self, now: float) -> dict[str, Any]:
        if not (self._first and self._latest):
            return {}
        return {
            "frames": self.frames,
            "width": self._latest.size.width,
            "height": self._latest.size.height,
            "video_start_s": self._first.time / CLOCK_HZ,
            "watched_s": now - self.first_picture_at,
        }

    def add(self, packet: Packet, granted: Collection[int], now: float) -> None:
        if self._run not in (None, packet.run):
            self._pass_on(inf, now)
            self._assembler = Assembler(self._slack_s)
            if self._recording:
                self._recording.sender_restarted(now - self._heard_at)
        self._run, self._heard_at = packet.run, now
        self._assembler.set_granted(granted)
        for sound in self._assembler.add(packet.layer, packet.content, now):
            if self._recording:
                self._recording.add_sound(sound)

    def play(self, now: float, under_repair: Collection[int] = ()) -> bool:
        """Pass on the pictures that are ready. Return whether to ask for a key frame now.

        The layers that are `under_repair` have packets to come, however long they seem silent.
        """
        self._assembler.under_repair = under_repair
        # A wait ends by the time of the latest packet, so a stall of this process loses nothing.
        self._pass_on(self._heard_at, now)
        is_due = self._heard_at > self._asked_at + KEY_REQUEST_PERIOD_S
        if asks := is_due and self._assembler.wants_key:
            self._asked_at = now
        return asks

    def close(self, now: float) -> None:
        """End with the last picture whose layers have all come."""
        self._assembler.under_repair = ()
        self._pass_on(self._heard_at + 2 * REORDER_S, now)
        if self._recording:
            self._recording.close()
        if self._preview:
            self._preview.close()

    def _pass_on(self, waited_until: float, now: float) -> None:
        for picture in self._assembler.take_pictures(waited_until):
            if self._first is None:
                self._first, self.first_picture_at = picture, now
            self._latest = picture
            self.frames += 1
            if self._recording:
                self._recording.add_picture(picture)
            if self._preview:
                self._preview.add_picture(picture)
