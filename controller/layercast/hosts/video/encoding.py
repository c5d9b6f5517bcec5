"""What the two ways to send a video share: the rates, the queues, and when key frames are due."""

from collections.abc import Sequence
from math import inf
from typing import Generic, TypeVar

from layercast.hosts.video.governor import Governor
from layercast.hosts.video.media import Media, Picture, Sound
from layercast.hosts.video.queues import TransportQueue, UnitQueue
from layercast.hosts.video.resolutions import Limits, fitted
from layercast.hosts.video.sound import SoundEncoder, sound_rate_bps

Queue = TypeVar("Queue", UnitQueue, TransportQueue)

DISCOUNT_S = 60.0  # how long a layer stays smaller once its pictures have not fitted


class Encoding(Generic[Queue]):
    """Encodes an input's pictures and sound into one queue for each layer that someone takes."""

    key_interval_s: float
    sound_codec: str
    max_backlog_s = 0.45  # pictures are skipped while a queue is longer, and sound at twice that

    def __init__(self, media: Media, max_height: int) -> None:
        self.queues: dict[int, Queue] = {}
        self.governor = Governor()
        self._frame_rate, self._channels = media.frame_rate, media.channels
        self._max_height, self._is_graded = max_height, media.is_test_card
        self._rates_bps: Sequence[float] = ()
        self._are_streams = False
        self._sound = SoundEncoder(self.sound_codec, media.channels) if media.channels else None
        self._key_at_s = self._discounted_at_s = -inf
        self._discounts: dict[int, float] = {}  # by layer, a factor on the rate that sets its size

    def set_rates(self, rates_bps: Sequence[float], are_streams: bool) -> None:
        """Set what each layer can carry. Streams are independent, and each has the sound."""
        self._rates_bps, self._are_streams = rates_bps, are_streams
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
        if overrun := [
            layer for layer in self.queues if self._backlog_s(layer) > self.max_backlog_s
        ]:
            self._note_overrun(overrun, picture.time_s)
            return 0, False
        if picture.time_s > self._discounted_at_s + DISCOUNT_S:
            self._discounts.clear()
        size = fitted(picture.size, self._max_height)
        limits = Limits(
            size,
            float(self._frame_rate),
            self.governor.pixels_per_s,
            self._is_graded,
            is_cautious=not self.governor.has_shown_spare_time,
        )
        pixels, has_changed = self._prepare(picture, limits)
        is_due = picture.time_s - self._key_at_s > self.key_interval_s - 0.005
        if is_key := bool(pixels) and (has_changed or is_key_wanted or is_due):
            self._key_at_s = picture.time_s
        if pixels:
            self._encode(picture, is_key, is_urgent=has_changed or is_key_wanted)
        return pixels, is_key

    def _prepare(self, picture: Picture, limits: Limits) -> tuple[int, bool]:
        """Set up the encoders and queues. Return their pixels, and whether any encoder is new."""
        raise NotImplementedError

    def _encode(self, picture: Picture, is_key: bool, is_urgent: bool) -> None:
        """Encode and queue a picture. An urgent key frame is one that a viewer is waiting for."""
        raise NotImplementedError

    def _queue_sound(self, layer: int, position: int, data: bytes) -> None:
        raise NotImplementedError

    def _discard(self, layer: int) -> None:
        """Drop a layer's queue, and the encoder that has filled it."""
        raise NotImplementedError

    def _note_overrun(self, layers: list[int], time_s: float) -> None:
        """Shrink the layers whose pictures do not fit, lest all viewers go on missing some."""
        if time_s > max(self._key_at_s, self._discounted_at_s) + self.max_backlog_s:
            self._discounted_at_s = time_s
            self._discounts |= {layer: self._discounts.get(layer, 1) / 2 for layer in layers}

    def _sizing_rates_bps(self) -> list[float]:
        """Return the rates from which the layers' sizes are to be chosen."""
        layers = range(len(self._rates_bps))
        return [self._picture_bps(layer) * self._discounts.get(layer, 1) for layer in layers]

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
