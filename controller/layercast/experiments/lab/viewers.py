"""The video of a lab's receivers: previews for the dashboard, and recordings to score."""

from typing import Any

from layercast.experiments.lab.processes import scratch_file
from layercast.wire.video import DEFAULT_MAX_HEIGHT

MAX_PREVIEWS = 9
GENERATED_ZOOM = 4  # a whole picture in a small tile would look the same at any resolution

_Key = tuple[str, str]  # the session and the host


class Viewers:
    """The files to which each receiver writes its video."""

    def __init__(self, video: str, has_previews: bool, is_scored: bool) -> None:
        self._video, self._has_previews, self._is_scored = video, has_previews, is_scored
        self._previews: dict[_Key, dict[str, str]] = {}
        self._left_out: set[_Key] = set()  # These have joined while all previews were taken.
        self._recordings: dict[_Key, str] = {}

    def add(self, key: _Key) -> list[str]:
        """Return the flags for a new receiver."""
        flags = []
        if self._has_previews and len(self._previews) >= MAX_PREVIEWS:
            self._left_out.add(key)
        elif self._has_previews:
            self._previews[key] = {kind: scratch_file(".jpg") for kind in ("preview", "snapshot")}
            flags += [f"--{kind}={path}" for kind, path in self._previews[key].items()]
            flags += [f"--zoom={GENERATED_ZOOM}"] if self._video == "generated" else []
        if self._is_scored:
            self._recordings[key] = scratch_file(".mkv")
            flags.append(f"--output={self._recordings[key]}")
        return flags

    def remove(self, key: _Key) -> None:
        self._previews.pop(key, None)
        self._recordings.pop(key, None)
        self._left_out.discard(key)

    def previews(self, key: _Key) -> dict[str, str | None]:
        """Return the paths of a receiver's small picture and its large one, or why it has none."""
        paths = {kind: self._previews.get(key, {}).get(kind) for kind in ("preview", "snapshot")}
        why = f"the lab decodes only {MAX_PREVIEWS} pictures, to spare the processors"
        return paths | {"no_preview_because": why if key in self._left_out else None}

    def quality(self, key: _Key, totals: dict[str, Any]) -> dict[str, float | None]:
        """Score the recording of a receiver that has ended with these totals."""
        from layercast.hosts.video.quality import score

        scores = dict.fromkeys(("vmaf", "psnr_db", "frozen_s"))
        if key in self._recordings and totals.get("frames"):
            times_s = totals["video_start_s"], totals["watched_s"]
            scores = score(
                self._recordings[key], self._video, *times_s, DEFAULT_MAX_HEIGHT
            )._asdict()
        return scores | {"first_picture_ms": totals.get("first_picture_ms")}
