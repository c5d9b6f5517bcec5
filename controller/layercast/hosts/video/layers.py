"""Sending a video as VP9 and Opus, in layers or in independent streams, for `layercast receive`."""

from typing import NamedTuple

from layercast.hosts.video import resolutions
from layercast.hosts.video.encoding import Chooser, Encoding
from layercast.hosts.video.expectation import worth_of_layers
from layercast.hosts.video.key_frames import KeyFrameCosts
from layercast.hosts.video.media import Media, Picture
from layercast.hosts.video.queues import UnitQueue
from layercast.hosts.video.scaling import Scaler
from layercast.hosts.video.sound import SAMPLES_PER_S
from layercast.hosts.video.svc import SvcEncoder
from layercast.hosts.video.temporal import TemporalEncoder
from layercast.wire.video import CLOCK_HZ, SOUND, UNIT_OVERHEAD_BYTES, Format, Structure, Unit
from layercast.wire.vp9 import quantizer_index

URGENT_KEY_S, ROUTINE_KEY_S = 0.07, 0.25  # how long a key frame may take to send
BACKLOG_GAIN = 1.5  # the share of its rate that a layer gives up per second of backlog
_SOUND_OVERHEAD_BPS = 50 * 8 * UNIT_OVERHEAD_BYTES
_LEAST_PICTURE_BPS = 5e3

_Encoder = SvcEncoder | TemporalEncoder


class _Stream(NamedTuple):
    """One VP9 stream, and what converts the pictures for it."""

    encoder: _Encoder
    scaler: Scaler


class LayeredEncoding(Encoding[UnitQueue]):
    """Keeps an encoder for each structure that the rates call for, and steers it by its backlog."""

    key_interval_s = 3.0
    sound_codec = "libopus"

    def __init__(self, media: Media, max_height: int, is_spatial: bool) -> None:
        super().__init__(media, max_height)
        self._is_spatial = is_spatial
        if not is_spatial:  # that encoder cannot be steered, so its queues swing further
            self.max_backlog_s = 0.9
        self._streams: dict[Format, _Stream] = {}
        self._key_costs = KeyFrameCosts()
        self._paused: set[int] = set()  # the layers that have overrun since the key frame
        self._number = self._key_number = 0
        self._shown_at_s = 0.0
        self._frames_per_picture = 1.0  # above 1 while pictures come slower than the frame rate

    def _chooser(self) -> Chooser:
        if self._are_streams:
            return resolutions.stream_structures
        return resolutions.spatial_structure if self._is_spatial else resolutions.temporal_structure

    def _prepare(self, picture: Picture) -> bool:
        wanted = [
            Format(structure, self._frame_rate, picture.colour, self._channels)
            for structure in self._structures
        ]
        self._streams = {  # the others go first, so that new ones can take their memory
            described: stream
            for described, stream in self._streams.items()
            if described in wanted
            and stream.encoder.follows(self._carried_bps(described.structure))
        }
        new = [described for described in wanted if described not in self._streams]
        for described in new:
            self._streams[described] = _Stream(self._new_encoder(described), Scaler())
        for layer in (layer for described in wanted for layer in described.structure.carriers):
            if self._rate_bps(layer) and layer not in self.queues:
                self.queues[layer] = UnitQueue()
        return bool(new)

    def _encode(self, picture: Picture, is_key: bool, overrun: list[int]) -> None:
        self._number += 1
        key_s = None
        # What follows a frame that is left out is of no use, up to the next key frame.
        self._paused.update(overrun)
        for layer in self.queues.keys() & overrun:
            self.queues[layer].clear()
        if is_key:
            self._key_number = self._number
            key_s = URGENT_KEY_S if self._is_urgent else ROUTINE_KEY_S
            self._paused.clear()
        age, time = self._number - self._key_number, round(picture.time_s * CLOCK_HZ)
        self._note_interval(picture.time_s)
        fastest = max(self._streams, key=lambda described: described.structure.carriers)
        for described, (encoder, scaler) in self._streams.items():
            structure = described.structure
            frame = scaler.scaled(picture, structure.sizes[-1])
            frames = encoder.encode(
                frame, self._targets_bps(structure), key_s and key_s / self._frames_per_picture
            )
            for track, data in enumerate(frames):
                if (layer := structure.carrier(track, age)) in self.queues.keys() - self._paused:
                    unit = Unit(track, self._number, time, data, age, None if age else described)
                    self.queues[layer].add(unit)
            if described is fastest and frames and frames[-1]:
                bits = worth_of_layers(structure.sizes, [8.0 * len(data) for data in frames])[-1]
                self._measure(picture, frame, quantizer_index(frames[-1]), bits)

    def _queue_sound(self, layer: int, position: int, data: bytes) -> None:
        time = position * CLOCK_HZ // SAMPLES_PER_S
        self.queues[layer].add(Unit(SOUND, position // 480, time, data))

    def _discard(self, layer: int) -> None:
        del self.queues[layer]
        self._streams = {
            f: s for f, s in self._streams.items() if layer not in f.structure.carriers
        }

    def _new_encoder(self, described: Format) -> _Encoder:
        rates_bps = self._carried_bps(described.structure)
        if self._is_spatial:
            return SvcEncoder(described, rates_bps, self._key_costs)
        return TemporalEncoder(described, rates_bps)

    def _note_interval(self, time_s: float) -> None:
        """The encoders count pictures, so one that stands for several frames gets their bits."""
        frames = min(4.0, (time_s - self._shown_at_s) * float(self._frame_rate)) or 1.0
        self._frames_per_picture += 0.2 * (frames - self._frames_per_picture)
        self._shown_at_s = time_s

    def _picture_bps(self, layer: int) -> float:
        if layer not in self._layers_with_sound():
            return self._rate_bps(layer)
        sound_bps = self._sound_bps() + _SOUND_OVERHEAD_BPS
        return max(_LEAST_PICTURE_BPS, self._rate_bps(layer) - sound_bps)

    def _carried_bps(self, structure: Structure) -> list[float]:
        """Return the rate of each carrier. An idle temporal layer is encoded like the base."""
        return [self._picture_bps(layer) or self._picture_bps(0) for layer in structure.carriers]

    def _targets_bps(self, structure: Structure) -> list[float]:
        backlogs_s = (self._backlog_s(k) if k in self.queues else 0.0 for k in structure.carriers)
        return [
            rate_bps * self._frames_per_picture * max(0.4, 1 - BACKLOG_GAIN * backlog_s)
            for rate_bps, backlog_s in zip(self._carried_bps(structure), backlogs_s, strict=True)
        ]
