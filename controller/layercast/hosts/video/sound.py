"""Encoding an input's sound as an unbroken track that keeps to the input's times."""

from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from layercast.hosts.video.media import Sound
from layercast.model.errors import import_extra

av = import_extra("av", "video")

SAMPLES_PER_S = 48_000
MAX_DRIFT_S = 0.02  # beyond this, silence is put in or sound is left out
MAX_LATENESS_S = 2.0  # sound that lags the picture by more is taken to have paused
RATE_SHARE = 0.16  # the most of the lowest layer that goes to the sound
_RATES_BPS = (96_000, 64_000, 48_000, 32_000, 24_000, 16_000, 8_000)


def sound_rate_bps(layer_bps: float) -> int:
    return next((rate for rate in _RATES_BPS if rate <= RATE_SHARE * layer_bps), _RATES_BPS[-1])


def layout_of(channels: int) -> str:
    return "mono" if channels == 1 else "stereo"


class SoundEncoder:
    """Resamples sound, fills its gaps, and encodes it in packets of one length."""

    def __init__(self, codec: str, channels: int) -> None:
        """`codec` is "libopus" or "aac"."""
        self._codec_name, self._layout = codec, layout_of(channels)
        self._waiting = np.zeros((channels, 0), np.float32)
        self._position = 0  # of the first waiting sample
        self._input: tuple | None = None
        self._resampler: Any = None
        self._codec: Any = None

    def add(self, sound: Sound) -> None:
        frame = sound.frame
        if self._input != (kind := (frame.format.name, frame.layout.name, frame.sample_rate)):
            self._input = kind
            self._resampler = av.AudioResampler("fltp", self._layout, SAMPLES_PER_S)
        frame.pts = None
        resampled = [part.to_ndarray() for part in self._resampler.resample(frame)]
        samples = np.hstack([self._waiting[:, :0], *resampled])
        early = self._end - round(sound.time_s * SAMPLES_PER_S)
        if early > MAX_DRIFT_S * SAMPLES_PER_S:
            samples = samples[:, early:]
        elif -early > MAX_DRIFT_S * SAMPLES_PER_S:
            self._add_silence(-early)
        self._waiting = np.hstack([self._waiting, samples])

    def keep_up_with(self, picture_s: float) -> None:
        """Add silence where the input has pictures but no sound."""
        self._add_silence(round((picture_s - MAX_LATENESS_S) * SAMPLES_PER_S) - self._end)

    def take(self, rate_bps: int) -> Iterator[tuple[int, bytes]]:
        """Yield each packet that is ready, after the position of its first sample.

        At a rate of 0, the sound is discarded.
        """
        if not rate_bps:
            self._position, self._waiting, self._codec = self._end, self._waiting[:, :0], None
            return
        if self._codec is None or self._codec.bit_rate != rate_bps:
            self._codec = self._open(rate_bps)
        while self._waiting.shape[1] >= (length := self._codec.frame_size):
            block, self._waiting = self._waiting[:, :length], self._waiting[:, length:]
            if not self._codec.format.is_planar:
                block = block.T.reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(block.copy(), self._codec.format.name, self._layout)
            frame.sample_rate, frame.time_base = SAMPLES_PER_S, self._codec.time_base
            frame.pts, self._position = self._position, self._position + length
            yield from ((p.pts, bytes(p)) for p in self._codec.encode(frame) if p.pts >= 0)

    @property
    def _end(self) -> int:
        return self._position + self._waiting.shape[1]

    def _add_silence(self, count: int) -> None:
        if count > MAX_LATENESS_S * 2 * SAMPLES_PER_S:  # too long to be worth sending
            self._position, self._waiting, self._codec = (
                self._end + count,
                self._waiting[:, :0],
                None,
            )
        elif count > 0:
            self._waiting = np.pad(self._waiting, ((0, 0), (0, count)))

    def _open(self, rate_bps: int) -> Any:
        codec = av.CodecContext.create(self._codec_name, "w")
        is_opus = self._codec_name == "libopus"
        codec.sample_rate, codec.time_base = SAMPLES_PER_S, Fraction(1, SAMPLES_PER_S)
        codec.layout, codec.format = self._layout, "flt" if is_opus else "fltp"
        codec.bit_rate = rate_bps
        codec.options = {"vbr": "constrained"} if is_opus else {"aac_coder": "fast"}
        codec.open()
        return codec
