"""Scoring a recording against its input, by what a viewer would have seen at each moment."""

import gc
import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from fractions import Fraction
from itertools import chain, dropwhile, pairwise, takewhile
from math import ceil, log10
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from layercast.hosts.video.inputs import open_media
from layercast.hosts.video.media import Picture
from layercast.hosts.video.resolutions import fitted
from layercast.hosts.video.scaling import Scaler, samples
from layercast.model.errors import import_extra
from layercast.wire.video import Colour, Size

av = import_extra("av", "video")

FREEZE_S = 0.15  # a picture that stays this much longer than in the input counts as frozen
IN_FLIGHT_S = 0.5  # at the end, so much may still be on its way
SCORED_PICTURES = 100  # about so many are scored, evenly spread
MAX_PSNR_DB = 100.0  # for identical pictures
_ROUNDING_S = 0.002  # Matroska counts milliseconds


class Quality(NamedTuple):
    """What one viewer got."""

    vmaf: float | None  # None if this FFmpeg has no libvmaf
    psnr_db: float  # of the luma, from the mean squared error
    frozen_s: float


def score(
    recording: str,
    name: str,
    start_s: float,
    watched_s: float,
    max_height: int,
    step: int = 0,
    skipped_s: float = 0.0,
) -> Quality:
    """Compare a recording with the input from `start_s` on, at the largest size that is sent.

    Each picture of the input is compared with the one on the viewer's screen at that time. So a
    lower frame rate and a frozen picture both lower the scores. Every `step`-th is scored, after
    the recording's first `skipped_s`.
    """
    with av.open(f"file:{recording}") as container:
        shown_s = [float(p.pts * p.time_base) for p in container.demux(video=0) if p.size]
    end_s = max(shown_s[-1], watched_s - IN_FLIGHT_S)
    media = open_media(name)
    step = step or max(1, ceil(end_s * media.frame_rate / SCORED_PICTURES))
    pictures = (
        item._replace(time_s=item.time_s - start_s)
        for item in media.items
        if isinstance(item, Picture)
    )
    begun = dropwhile(lambda picture: picture.time_s < skipped_s - _ROUNDING_S, pictures)
    wanted = takewhile(lambda picture: picture.time_s < end_s + _ROUNDING_S, begun)
    first = next(wanted)
    size, scalers = fitted(first.size, max_height), (Scaler(), Scaler())
    errors, due_s, vmaf = [], [], _Vmaf(size, step)
    for index, pair in enumerate(_on_screen(recording, chain([first], wanted))):
        seen, meant = (s.scaled(picture, size) for s, picture in zip(scalers, pair, strict=True))
        vmaf.add(seen, meant)
        due_s.append(pair[1].time_s)
        if index % step == 0:
            difference = samples(seen.planes[0]).astype(np.float32) - samples(meant.planes[0])
            errors.append(float(np.mean(difference**2)))
    psnr_db = min(MAX_PSNR_DB, 10 * log10(255**2 / max(fmean(errors), 1e-9)))
    return Quality(vmaf.mean(), psnr_db, frozen_s([*shown_s, end_s], due_s))


def frozen_s(shown_s: Iterable[float], due_s: list[float]) -> float:
    """Return for how long in all the screen stood still although the input had moved on.

    >>> frozen_s([0.0, 0.125, 0.25, 1.0], [n / 8 for n in range(9)])
    0.625
    """
    total_s = 0.0
    for start_s, end_s in pairwise(shown_s):
        following = np.searchsorted(due_s, start_s + _ROUNDING_S)
        if following < len(due_s) and (late_s := end_s - due_s[following]) > FREEZE_S:
            total_s += late_s
    return total_s


def _on_screen(recording: str, wanted: Iterable[Picture]) -> Iterator[tuple[Picture, Picture]]:
    """Yield each of the input's pictures, after the recorded one that is showing at its time."""
    with av.open(f"file:{recording}") as container:
        frames = container.decode(video=0)
        showing, coming = next(frames), next(frames, None)
        for picture in wanted:
            while coming and coming.time < picture.time_s + _ROUNDING_S:
                showing, coming = coming, next(frames, None)
            size, colour = Size(showing.width, showing.height), Colour(range=showing.color_range)
            yield Picture(showing.time, showing, size, colour), picture


class _Vmaf:
    """FFmpeg's libvmaf filter, which gives its scores only in a file, and only when it is freed."""

    def __init__(self, size: Size, step: int) -> None:
        self._graph: Any = None
        self._count = 0
        if "libvmaf" not in av.filter.filters_available or min(size) <= 32:
            return
        self._folder = tempfile.TemporaryDirectory()
        self._log = os.path.join(self._folder.name, "vmaf.json")
        self._graph = graph = av.filter.Graph()
        frames = {"width": size.width, "height": size.height, "format": "yuv420p"}
        self._inputs = [graph.add_buffer(**frames, time_base=Fraction(1)) for _ in range(2)]
        options = {"n_subsample": str(step), "n_threads": str(min(4, os.cpu_count() or 1))}
        scorer = graph.add("libvmaf", log_path=self._log, log_fmt="json", **options)
        for index, source in enumerate(self._inputs):
            source.link_to(scorer, 0, index)
        scorer.link_to(graph.add("buffersink"))
        graph.configure()

    def add(self, seen: Any, meant: Any) -> None:
        if self._graph is None:
            return
        for source, frame in zip(self._inputs, (seen, meant), strict=True):
            frame.pts, frame.time_base = self._count, Fraction(1)
            source.push(frame)
        self._count += 1
        with suppress(BlockingIOError):
            self._graph.pull()

    def mean(self) -> float | None:
        if self._graph is None:
            return None
        for source in self._inputs:
            source.push(None)
        with suppress(EOFError):
            while True:
                self._graph.pull()
        del source, self._inputs, self._graph
        gc.collect()  # the graph and its filters refer to each other
        with self._folder, open(self._log) as log:
            return json.load(log)["pooled_metrics"]["vmaf"]["mean"]
