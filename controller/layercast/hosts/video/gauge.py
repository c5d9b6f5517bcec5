"""Measuring a content while it is being sent, from what its frames take at their quantizers."""

from collections import deque
from math import exp, log
from statistics import fmean, median
from typing import Any

import numpy as np

from layercast.hosts.video.expectation import Content
from layercast.hosts.video.scaling import samples
from layercast.model.curve import interpolated
from layercast.wire.video import Size

WINDOW_S = 3.0  # long enough to hold a key frame
CLEAR_CHANGE = 1.3  # Smaller changes of the complexity are ignored.
HARDER_WINDOWS, EASIER_WINDOWS = 2, 15  # So many in a row show that it has changed for good.
LEAST_SHARE = 0.15  # of the usual complexity, so that a still picture may start to move
_RECENT_S = 0.5
_CATCHING_UP_S = 1.0  # After a hurried key frame, the pictures take more than their content needs.
# At VP9's quantizer index 156, the rate is the complexity. It falls by a factor of e in 65 steps.
_UNIT_QUANTIZER, _QUANTIZER_STEPS = 156, 65
# A still picture needs few bits but for its key frames. At the highest useful rate they should be
# sharp too, which makes the complexity at least this many times their bits at the unit quantizer.
_KEY_FRAMES_PER_S = 0.57
_DETAILS = (3.0, 0.02), (10.0, 0.15), (20.0, 0.3), (50.0, 0.4)  # by the RMS of the luma's Laplacian


class Gauge:
    """Keeps `content` steady through the scenes, and changes it when the video does for good.

    A harder content is believed soon, since viewers suffer meanwhile. An easier one only wastes
    some capacity, and so has to last.
    """

    def __init__(self, usual: Content, frame: Any) -> None:
        # Many videos begin with a blank picture.
        self.content = usual._replace(detail=max(usual.detail, _detail(frame)))
        self.recent_bps = usual.complexity_bps  # the complexity of the latest pictures
        self._least_bps = LEAST_SHARE * usual.complexity_bps
        self._pictures: list[tuple[float, float, float]] = []  # quantizer, bits and seconds
        self._window_s = self._key_bps = self._catching_up_s = 0.0
        self._details: deque[float] = deque(maxlen=EASIER_WINDOWS)
        self._windows_bps: deque[float] = deque(maxlen=EASIER_WINDOWS)
        self._easier_windows = 0  # Early figures rest on little, so they yield sooner.

    def note(self, frame: Any, quantizer: float, bits: float, seconds: float) -> None:
        """Take what a picture has needed as this frame, which lasts so many seconds."""
        bits = self._at_full_size(bits, frame)
        latest_bps = max(1.0, _at_unit_quantizer(bits, quantizer) / seconds)
        self.recent_bps *= (latest_bps / self.recent_bps) ** min(1.0, seconds / _RECENT_S)
        self._window_s += seconds
        self._catching_up_s -= seconds
        if self._catching_up_s <= 0:
            self._pictures.append((quantizer, bits, seconds))
        if self._window_s > WINDOW_S - seconds / 2:
            self._end_window(frame)

    def note_key(self, frame: Any, quantizer: float, bits: float, is_urgent: bool) -> None:
        """Take what a key frame has needed, before it is noted like any picture."""
        key_bits = _at_unit_quantizer(self._at_full_size(bits, frame), quantizer)
        self._key_bps = max(self._key_bps, _KEY_FRAMES_PER_S * key_bits)
        if is_urgent:
            self._catching_up_s = _CATCHING_UP_S

    def _end_window(self, frame: Any) -> None:
        if len(self._pictures) > 1:
            quantizers, bits, seconds = zip(*self._pictures, strict=True)
            moving_bps = _at_unit_quantizer(sum(bits), fmean(quantizers)) / sum(seconds)
            self._windows_bps.append(max(moving_bps, self._key_bps, self._least_bps))
            self._review_complexity()
        if Size(frame.width, frame.height) == self.content.size:
            self._review_detail(_detail(frame))
        self._pictures, self._window_s, self._key_bps = [], 0.0, 0.0

    def _at_full_size(self, bits: float, frame: Any) -> float:
        size = Size(frame.width, frame.height)
        return bits * self.content.complexity_bps / self.content.complexity_at_bps(size)

    def _review_complexity(self) -> None:
        listed, settled_bps = list(self._windows_bps), self.content.complexity_bps
        lowest_bps = min(listed[-HARDER_WINDOWS:]) if len(listed) >= HARDER_WINDOWS else 0.0
        highest_bps = max(listed[-self._easier_windows :])
        if not self._easier_windows:
            self._settle(highest_bps, 3)
        elif lowest_bps > CLEAR_CHANGE * settled_bps:
            self._settle(lowest_bps, EASIER_WINDOWS)
        elif len(listed) >= self._easier_windows and highest_bps * CLEAR_CHANGE < settled_bps:
            self._settle(highest_bps, 3 * self._easier_windows)
        else:
            self._easier_windows = min(max(self._easier_windows, len(listed)), EASIER_WINDOWS)

    def _settle(self, complexity_bps: float, easier_windows: int) -> None:
        self.content = self.content._replace(complexity_bps=complexity_bps)
        self._easier_windows = min(easier_windows, EASIER_WINDOWS)
        self._windows_bps.clear()

    def _review_detail(self, detail: float) -> None:
        self._details.append(detail)
        if abs(log(median(self._details) / self.content.detail)) > 2 * log(CLEAR_CHANGE):
            self.content = self.content._replace(detail=median(self._details))


def _at_unit_quantizer(bits: float, quantizer: float) -> float:
    return bits * exp((quantizer - _UNIT_QUANTIZER) / _QUANTIZER_STEPS)


def _detail(frame: Any) -> float:
    """Return the detail of a frame in yuv420p, from every eighth of its rows."""
    luma = samples(frame.planes[0])
    above, middle, below = (luma[k : len(luma) - 2 + k : 8].astype(np.float32) for k in range(3))
    around = above[:, 1:-1] + below[:, 1:-1] + middle[:, :-2] + middle[:, 2:]
    return interpolated(_DETAILS, float(np.sqrt(np.mean((4 * middle[:, 1:-1] - around) ** 2))))
