"""What the two ways to send a video share: the rates, the queues, and when key frames are due."""

from collections.abc import Callable, Sequence
from math import inf
from typing import Any, Generic, TypeVar

from layercast.hosts.video.expectation import usual_content
from layercast.hosts.video.gauge import Gauge
from layercast.hosts.video.governor import Governor
from layercast.hosts.video.media import Media, Picture, Sound
from layercast.hosts.video.overruns import Overruns
from layercast.hosts.video.queues import TransportQueue, UnitQueue
from layercast.hosts.video.resolutions import Circumstances, expected_curve, fitted
from layercast.hosts.video.scaling import Scaler
from layercast.hosts.video.sound import SoundEncoder, sound_rate_bps
from layercast.model.curve import Curve
from layercast.wire.video import Structure

Queue = TypeVar("Queue", UnitQueue, TransportQueue)
Chooser = Callable[[Circumstances, Sequence[Structure]], list[Structure]]


class Encoding(Generic[Queue]):
    """Encodes an input's pictures and sound into one queue for each layer that someone takes."""

    key_interval_s: float
    sound_codec: str
    efficiency = 1.0  # what one of the encoder's bits is worth beside one of VP9
    max_backlog_s = 0.45  # of a queue that every viewer needs; others may be twice as long
    governor: Governor  # These two exist from the first picture on.
    _gauge: Gauge

    def __init__(self, media: Media, max_height: int) -> None:
        self.queues: dict[int, Queue] = {}
        self.curve: Curve | None = None  # by the rate of a layer's content
        self._frame_rate, self._channels = media.frame_rate, media.channels
        self._max_height, self._is_graded = max_height, media.is_test_card
        self._rates_bps: Sequence[float] = ()
        self._viewers: tuple[float, ...] = ()
        self._are_streams = False
        self._sound = SoundEncoder(self.sound_codec, media.channels) if media.channels else None
        self._key_at_s = self._encoded_at_s = -inf
        self._is_urgent = False  # A viewer is waiting for the latest key frame.
        self._overruns = Overruns()
        self._given: Circumstances | None = None  # for which the structures were chosen
        self._structures: list[Structure] = []

    def set_rates(
        self, rates_bps: Sequence[float], are_streams: bool, viewers: tuple[float, ...] = ()
    ) -> None:
        """Set what each layer can carry. Streams are independent, and each has the sound."""
        self._overruns.rates_changed(self._rates_bps, rates_bps)
        if are_streams != self._are_streams:
            self._given = None
        self._rates_bps, self._are_streams, self._viewers = rates_bps, are_streams, viewers
        for layer in list(self.queues):
            if not self._rate_bps(layer) or self._backlog_s(layer) > 2 * self.max_backlog_s:
                self._discard(layer)

    def add_sound(self, sound: Sound) -> None:
        if self._sound:
            self._sound.add(sound)
            self._send_sound(self._sound)

    def add_picture(self, picture: Picture, is_key_wanted: bool) -> tuple[int, bool]:
        """Return how many pixels were encoded, which may be none, and whether as a key frame."""
        if self._sound:
            self._sound.keep_up_with(picture.time_s)
            self._send_sound(self._sound)
        self._follow_size(picture)
        backlogs = {k: self._backlog_s(k) / self.max_backlog_s for k in self.queues}
        bases = [structure.carriers[0] for structure in self._structures]
        if bases and all(backlogs.get(layer, 0.0) > 1 for layer in bases):
            self._overruns.note_skipped(bases, picture.time_s, 1 / float(self._frame_rate))
            return 0, False
        if overrun := [layer for layer, backlog in backlogs.items() if backlog > 2]:
            self._overruns.note(overrun, picture.time_s)
        self._overruns.review(self._gauge.recent_bps, picture.time_s)
        self._choose_structures()
        has_changed = self._prepare(picture)
        pixels = sum(structure.pixels for structure in self._structures)
        is_due = picture.time_s - self._key_at_s > self.key_interval_s - 0.005
        if is_key := bool(pixels) and (has_changed or is_key_wanted or is_due):
            self._key_at_s, self._is_urgent = picture.time_s, has_changed or is_key_wanted
        if pixels:
            self._encode(picture, is_key, overrun)
            self._encoded_at_s = picture.time_s
        return pixels, is_key

    def _chooser(self) -> Chooser:
        raise NotImplementedError

    def _prepare(self, picture: Picture) -> bool:
        """Set up encoders and queues for the structures. Return whether any encoder is new."""
        raise NotImplementedError

    def _encode(self, picture: Picture, is_key: bool, overrun: list[int]) -> None:
        """Encode and queue a picture, except on the layers that are `overrun`."""
        raise NotImplementedError

    def _queue_sound(self, layer: int, position: int, data: bytes) -> None:
        raise NotImplementedError

    def _discard(self, layer: int) -> None:
        """Drop a layer's queue, and the encoder that has filled it."""
        raise NotImplementedError

    def _follow_size(self, picture: Picture) -> None:
        """Start measuring afresh with the first picture, and with any of another size."""
        size, frames_per_s = fitted(picture.size, self._max_height), float(self._frame_rate)
        if self.curve is None or size != self._gauge.content.size:
            self._gauge = Gauge(usual_content(size, frames_per_s), Scaler().scaled(picture, size))
            self.governor = Governor(size.pixels * frames_per_s)

    def _choose_structures(self) -> None:
        layers = range(len(self._rates_bps))
        rates_bps = (self.efficiency * self._picture_bps(layer) for layer in layers)
        given = Circumstances(
            self._gauge.content,
            self._overruns.discounted_bps(rates_bps),
            self._viewers,
            self.governor.pixels_per_s / float(self._frame_rate),
            self._is_graded,
        )
        if given != self._given:
            self._given, self._structures = given, self._chooser()(given, self._structures)
            curve = expected_curve(given.content, given.max_pixels)
            points = ((self._with_sound_bps(r / self.efficiency), s) for r, s in curve.points)
            self.curve = curve._replace(points=tuple(points))

    def _with_sound_bps(self, picture_bps: float) -> float:
        return picture_bps + (sound_rate_bps(picture_bps) if self._sound else 0)

    def _measure(self, picture: Picture, frame: Any, quantizer: float, bits: float) -> None:
        """Take what the largest frame of a picture has needed, in VP9's quantizer and bits."""
        frame_s, lasts_s = 1 / float(self._frame_rate), picture.time_s - self._encoded_at_s
        lasts_s = max(lasts_s, frame_s / 2) if lasts_s < 1 else frame_s  # or it follows a pause
        before_bps = self._gauge.content.complexity_bps
        if picture.time_s == self._key_at_s:
            self._gauge.note_key(frame, quantizer, bits, self._is_urgent)
        self._gauge.note(frame, quantizer, bits, lasts_s)
        self._overruns.content_changed(before_bps, self._gauge.content.complexity_bps)

    def _picture_bps(self, layer: int) -> float:
        """Return what the sound and the format's own overhead leave of a layer's rate."""
        raise NotImplementedError

    def _rate_bps(self, layer: int) -> float:
        return self._rates_bps[layer] if layer < len(self._rates_bps) else 0.0

    def _backlog_s(self, layer: int) -> float:
        return 8 * len(self.queues[layer]) / self._rate_bps(layer)

    def _layers_with_sound(self) -> list[int]:
        layers = range(len(self._rates_bps) if self._are_streams else 1) if self._sound else ()
        return [layer for layer in layers if self._rate_bps(layer)]

    def _sound_bps(self) -> int:
        rates_bps = map(self._rate_bps, self._layers_with_sound())
        return min(map(sound_rate_bps, rates_bps), default=0)

    def _send_sound(self, encoder: SoundEncoder) -> None:
        for position, data in encoder.take(self._sound_bps()):
            for layer in self._layers_with_sound():
                if layer in self.queues and self._backlog_s(layer) < 2 * self.max_backlog_s:
                    self._queue_sound(layer, position, data)
