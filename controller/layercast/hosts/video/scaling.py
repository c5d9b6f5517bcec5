"""Converting a picture to what an encoder takes: upright yuv420p of a given size."""

from typing import Any

import numpy as np

from layercast.hosts.video.media import Orientation, Picture
from layercast.model.errors import import_extra
from layercast.wire.video import Size

av = import_extra("av", "video")


class Scaler:
    """Keeps the tables of a conversion, which are slow to make, from picture to picture."""

    def __init__(self) -> None:
        self._reformatter = av.video.reformatter.VideoReformatter()

    def scaled(self, picture: Picture, size: Size) -> Any:
        """Return the picture as one of PyAV's frames, in `picture.colour`."""
        frame, colour = picture.frame, picture.colour
        stored = Size(size.height, size.width) if picture.orientation.transposes else size
        conversion: dict[str, Any] = {}
        if frame.format.is_rgb or frame.format.has_palette:
            conversion = {"dst_colorspace": "itu709", "dst_color_range": colour.range}
        elif colour.range:
            conversion = {"src_color_range": colour.range, "dst_color_range": colour.range}
        frame = self._reformatter.reformat(
            frame, *stored, "yuv420p", interpolation="BICUBIC", threads=1, **conversion
        )
        return _upright(frame, picture.orientation) if any(picture.orientation) else frame


def samples(plane: Any) -> np.ndarray:
    """Return a view of one plane of a frame, without the padding of its rows."""
    return np.frombuffer(plane, np.uint8).reshape(-1, plane.line_size)[
        : plane.height, : plane.width
    ]


def _upright(frame: Any, orientation: Orientation) -> Any:
    size = (frame.height, frame.width) if orientation.transposes else (frame.width, frame.height)
    turned = av.VideoFrame(*size, "yuv420p")
    row_step = -1 if orientation.flips_rows else 1
    column_step = -1 if orientation.flips_columns else 1
    for source, target in zip(frame.planes, turned.planes, strict=True):
        stored = samples(source).T if orientation.transposes else samples(source)
        samples(target)[:] = stored[::row_step, ::column_step]
    return turned
