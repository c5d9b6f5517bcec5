"""Finding how many pixels a second the processor can encode in real time."""

from collections import deque
from statistics import median

WINDOW_S = 1.0
WINDOWS = 3  # a load must last so long, since each change of size costs a key frame
REMEMBERED_WINDOWS = 8  # The limit rises by the median of so many, and not for one easy scene.
# A load is the seconds of encoding per second of video.
HIGH_LOAD, HOPELESS_LOAD, LOW_LOAD, AIMED_LOAD = 0.92, 2.5, 0.6, 0.8
LEAST_PIXELS_PER_S = 6e6  # below this, skipping pictures looks better than shrinking them
FIRST_PIXELS_PER_S, FIRST_FULL_SIZES = 42e6, 1.52
FIRST_WAIT_S, LONGEST_WAIT_S = 4.0, 120.0  # before a lowered limit may be raised


class Governor:
    """Lowers `pixels_per_s` when encoding falls behind, and raises it when there is time again.

    A limit that had to be lowered again is left alone for far longer each time.
    """

    def __init__(self, full_pixels_per_s: float) -> None:
        """Until the processor has shown its speed, only one large layer has the full size."""
        self.pixels_per_s = max(FIRST_PIXELS_PER_S, FIRST_FULL_SIZES * full_pixels_per_s)
        self._pixels = self._busy_s = self._video_s = 0.0  # in this window
        self._loads: deque[float] = deque(maxlen=REMEMBERED_WINDOWS)
        self._wait_s, self._waited_s = FIRST_WAIT_S, 0.0
        self._was_raised = False

    def note(self, pixels: int, busy_s: float, video_s: float) -> None:
        """Record that it took `busy_s` to encode a picture that lasts `video_s`."""
        self._pixels += pixels
        self._busy_s += busy_s
        self._video_s += video_s
        if max(self._busy_s, self._video_s) >= WINDOW_S:
            self._review(self._busy_s / self._video_s, self._pixels / self._video_s)
            self._pixels = self._busy_s = self._video_s = 0.0

    def _review(self, load: float, pixels_per_s: float) -> None:
        self._loads.append(load)
        self._waited_s += WINDOW_S
        has_lasted, least = len(self._loads) >= WINDOWS, min(list(self._loads)[-WINDOWS:])
        if least > (HIGH_LOAD if has_lasted else HOPELESS_LOAD):
            if self._was_raised:
                self._wait_s = min(8 * self._wait_s, LONGEST_WAIT_S)
            self._set_limit(max(LEAST_PIXELS_PER_S, pixels_per_s * AIMED_LOAD / least))
        elif has_lasted and median(self._loads) < LOW_LOAD and self._waited_s >= self._wait_s:
            raised = pixels_per_s * AIMED_LOAD / median(self._loads)
            if raised > self.pixels_per_s:
                self._set_limit(raised)

    def _set_limit(self, pixels_per_s: float) -> None:
        self._was_raised = pixels_per_s > self.pixels_per_s
        self.pixels_per_s, self._waited_s = pixels_per_s, 0.0
        self._loads.clear()
