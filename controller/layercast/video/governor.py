"""Finding how many pixels a second the processor can encode in real time."""

from math import inf

WINDOW_S = 1.0
HIGH_LOAD, HOPELESS_LOAD = 0.9, 1.4  # seconds of encoding per second of video
LOWERED_LOAD, RAISED_LOAD = 0.75, 0.6  # what a lower and a higher limit aim at
CALM_WINDOWS = 8  # before the limit is raised, since each change of size costs a key frame


class Governor:
    """Lowers `pixels_per_s` when encoding falls behind, and raises it when there is time again."""

    def __init__(self) -> None:
        self.pixels_per_s = inf
        self._pixels = self._busy_s = self._video_s = 0.0  # in this window
        self._was_overloaded = False
        self._calm_speeds: list[float] = []

    def note(self, pixels: int, busy_s: float, video_s: float) -> None:
        """Record that it took `busy_s` to encode a picture that lasts `video_s`."""
        self._pixels += pixels
        self._busy_s += busy_s
        self._video_s += video_s
        if max(self._busy_s, self._video_s) >= WINDOW_S:
            self._review(self._busy_s / self._video_s, self._pixels / self._busy_s)
            self._pixels = self._busy_s = self._video_s = 0.0

    def _review(self, load: float, speed: float) -> None:
        if load > (HIGH_LOAD if self._was_overloaded else HOPELESS_LOAD):
            self.pixels_per_s = LOWERED_LOAD * speed
        self._was_overloaded = load > HIGH_LOAD
        self._calm_speeds = [*self._calm_speeds, speed] if load < RAISED_LOAD else []
        if len(self._calm_speeds) == CALM_WINDOWS:
            self.pixels_per_s = max(self.pixels_per_s, RAISED_LOAD * min(self._calm_speeds))
            self._calm_speeds = []
