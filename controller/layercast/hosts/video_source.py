"""A sender's video: reading the input and encoding it in real time, each on a thread of its own."""

import queue
import sys
import threading
import time
from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

from layercast.hosts.content import Source
from layercast.hosts.video import inputs, libvpx
from layercast.hosts.video.encoding import Encoding
from layercast.hosts.video.layers import LayeredEncoding
from layercast.hosts.video.media import Media, Picture, Sound
from layercast.hosts.video.transport import TransportEncoding
from layercast.model.curve import DEFAULT_CURVE, Curve
from layercast.model.errors import InputError, LayercastError
from layercast.wire.agent import Announcement
from layercast.wire.data import TS_PACKET_BYTES, VIDEO
from layercast.wire.video import (
    DEFAULT_MAX_HEIGHT,
    MAX_LAYERS,
    PATTERNS,
    PIECE_HEADER_BYTES,
    UNITS_SHARE,
)

KEY_SPACING_S = 0.5  # the least time between two key frames that viewers have asked for
MAX_LATENESS_S = 0.2  # a picture that the encoder gets to later than this is skipped
STALL_S = 1.0  # after a longer delay the clock is set back instead
READ_AHEAD = 4  # pictures
LIVE_HASTE = 1.0005  # so that a camera whose clock runs fast builds no backlog
_CAPACITY_SHARE = 0.985  # the pieces' headers, and packets that are not full, take the rest
_LONGEST_PACKET_S = 0.1


class VideoSettings(NamedTuple):
    """The flags of `layercast send --video`."""

    name: str
    max_height: int = DEFAULT_MAX_HEIGHT
    is_spatial: bool = True
    is_transport: bool = False


class VideoSource(Source):
    """Plays an input by the clock from the first announcement on, whether or not anyone watches."""

    is_video = True

    def __init__(self, settings: VideoSettings) -> None:
        self.is_plain = settings.is_transport
        self._is_spatial = settings.is_spatial
        if settings.is_spatial and not settings.is_transport and not libvpx.abi_version():
            self._is_spatial = False
            note = "this libvpx is of no checked version, so there are up to three temporal layers"
            print(f"layercast: note: {note}", file=sys.stderr)
        self._settings = settings
        libvpx.keep_freed_memory()
        # A live input may keep its reader waiting, so the reading thread opens it.
        self._media = None if inputs.is_live(settings.name) else inputs.open_media(settings.name)
        self._items: queue.SimpleQueue[Picture | Sound | None] = queue.SimpleQueue()
        self._read_ahead = threading.Semaphore(READ_AHEAD)
        self._encoding: Encoding | None = None
        self._rates: tuple[Sequence[float], bool, tuple[float, ...]] = (), False, ()
        self._curves = DEFAULT_CURVE, DEFAULT_CURVE  # the encoding's, and that for frames' rates
        self._is_key_wanted, self._key_sent_at = False, -inf
        self._failure: Exception | None = None
        self._has_ended = False
        self._is_closing = False
        self._hurry = threading.Event()  # a viewer may be waiting, so the next picture goes early
        self._reader, self._encoder = (
            threading.Thread(target=self._guarded, args=[work], daemon=True)
            for work in (self._read, self._encode)
        )

    def configure(self, announcement: Announcement, capacities_bps: Sequence[float]) -> None:
        self._check(announcement)
        rates_bps = [_CAPACITY_SHARE * capacity_bps for capacity_bps in capacities_bps]
        are_streams = announcement.replicated or self._settings.is_transport
        has_new_rates = rates_bps != self._rates[0]
        self._rates = rates_bps, are_streams, announcement.viewers
        if has_new_rates:
            self._hurry.set()
        if self._reader.ident is None:
            self._reader.start()
            self._encoder.start()

    def request_key(self) -> None:
        self._is_key_wanted = True
        if time.monotonic() >= self._key_sent_at + KEY_SPACING_S:
            self._hurry.set()

    def curve(self) -> Curve:
        expected = (self._encoding and self._encoding.curve) or DEFAULT_CURVE
        if expected is not self._curves[0]:
            points = ((float(f"{r / UNITS_SHARE:.3g}"), round(s, 1)) for r, s in expected.points)
            self._curves = expected, expected._replace(points=tuple(points))
        return self._curves[1]

    def is_finished(self) -> bool:
        if isinstance(self._failure, LayercastError):
            raise self._failure
        if self._failure:
            raise LayercastError(f"the video cannot be encoded: {self._failure}")
        if not (self._has_ended and self._encoding):
            return False
        rates_bps, *_ = self._rates
        queues = self._encoding.queues
        return not any(queues.get(k) for k, rate_bps in enumerate(rates_bps) if rate_bps)

    def close(self) -> None:
        self._is_closing = True
        self._hurry.set()
        self._items.put(None)
        self._read_ahead.release()
        for thread in (self._encoder, self._reader):
            if thread.is_alive():
                thread.join(STALL_S)

    def next(self, layer: int, max_bytes: int, age_s: float) -> tuple[int, bytes] | None:
        if not (self._encoding and (waiting := self._encoding.queues.get(layer))):
            return None
        rates_bps, *_ = self._rates
        soon_sent_bytes = int(rates_bps[layer] / 8 * _LONGEST_PACKET_S)
        least_bytes = TS_PACKET_BYTES + PIECE_HEADER_BYTES
        content = waiting.take(min(max_bytes, max(least_bytes, soon_sent_bytes)))
        return (VIDEO, content) if content else None

    def _check(self, announcement: Announcement) -> None:
        session, count = f"session '{announcement.session}'", announcement.max_layers
        are_streams = announcement.replicated or self._settings.is_transport
        most = MAX_LAYERS if are_streams or self._settings.is_spatial else max(PATTERNS)
        if self._settings.is_transport and (
            announcement.coded or (count > 1 and not announcement.replicated)
        ):
            raise InputError(
                f"--format mpegts makes whole streams; give {session} 'mode: replicated'"
            )
        if count > most:
            kind = "layers" if self._settings.is_spatial else "temporal layers"
            raise InputError(
                f"{session} has {count} layers, but the video encoder makes at most "
                f"{most} {'streams' if are_streams else kind}; set 'layers: {most}'"
            )

    def _guarded(self, work: Callable[[], None]) -> None:
        try:
            work()
        except Exception as error:
            self._failure = error

    def _read(self) -> None:
        self._media = self._media or inputs.open_media(self._settings.name)
        for item in self._media.items:
            if isinstance(item, Picture):
                self._read_ahead.acquire()
            if self._is_closing:
                return
            self._items.put(item)
        self._items.put(None)

    def _encode(self) -> None:
        item = self._items.get()
        if (media := self._media) is None:
            return
        encoding = self._encoding = self._new_encoding(media)
        clock, rates, shown_at_s, had_to_wait = _Playout(media.is_live), None, 0.0, True
        while item and not self._is_closing:
            if isinstance(item, Picture):
                wait_s = clock.wait_s(item.time_s, time.monotonic(), had_to_wait)
                self._hurry.wait(max(0.0, wait_s))
                self._hurry.clear()
            if rates is not (rates := self._rates):
                encoding.set_rates(*rates)
            if isinstance(item, Sound):
                encoding.add_sound(item)
            else:
                if wait_s > -MAX_LATENESS_S:
                    lasts_s = max(item.time_s - shown_at_s, 0.5 / media.frame_rate)
                    self._encode_picture(encoding, item, lasts_s)
                shown_at_s, had_to_wait = item.time_s, False
                self._read_ahead.release()
            had_to_wait |= self._items.empty()
            item = self._items.get()
        self._has_ended = True

    def _encode_picture(self, encoding: Encoding, picture: Picture, lasts_s: float) -> None:
        started = time.monotonic()
        is_granted = self._is_key_wanted and started >= self._key_sent_at + KEY_SPACING_S
        pixels, is_key = encoding.add_picture(picture, is_granted)
        if is_key:  # which also serves whoever has asked while it was being encoded
            self._is_key_wanted = False
            self._key_sent_at = started if is_granted else self._key_sent_at
        if pixels:
            encoding.governor.note(pixels, time.monotonic() - started, lasts_s)

    def _new_encoding(self, media: Media) -> Encoding:
        if self._settings.is_transport:
            return TransportEncoding(media, self._settings.max_height)
        return LayeredEncoding(media, self._settings.max_height, self._is_spatial)


class _Playout:
    """Maps the input's times to the clock's."""

    def __init__(self, is_live: bool) -> None:
        self._speed = LIVE_HASTE if is_live else 1.0
        self._is_live, self._origin = is_live, -inf

    def wait_s(self, time_s: float, now: float, had_to_wait: bool) -> float:
        """Return how long it is until a picture is due, which is negative if it is late.

        A picture that is late because the input was, and not the encoder, sets the clock back.
        """
        wait_s = self._origin + time_s / self._speed - now
        tolerated_s = 0.0 if self._is_live else MAX_LATENESS_S
        if wait_s < -(tolerated_s if had_to_wait else STALL_S):
            self._origin, wait_s = now - time_s / self._speed, 0.0
        return wait_s
