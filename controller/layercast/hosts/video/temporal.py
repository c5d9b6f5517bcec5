"""Encoding VP9 with temporal layers alone, which needs nothing but FFmpeg's options."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from layercast.model.errors import import_extra
from layercast.wire.video import Format

av = import_extra("av", "video")

RATE_SHARE = 0.9  # the rest lets a layer catch up after a key frame


class TemporalEncoder:
    """One encoder for one picture size and one set of rates. It is used like `SvcEncoder`."""

    def __init__(self, described: Format, rates_bps: Sequence[float]) -> None:
        self._rates_bps, self._count = tuple(rates_bps), 0
        kbps = list(accumulate(max(5, int(rate * RATE_SHARE / 1e3)) for rate in rates_bps))
        options = {
            "deadline": "realtime",
            "cpu-used": "8",
            "lag-in-frames": "0",
            "error-resilient": "1",
            "max-intra-rate": str(300 // len(kbps)),
            "minrate": f"{kbps[-1]}k",
            "maxrate": f"{kbps[-1]}k",
            "bufsize": f"{kbps[-1] // 2 + 1}k",
        }
        if len(kbps) > 1:
            options["ts-parameters"] = (
                f"ts_number_layers={len(kbps)}:ts_target_bitrate={','.join(map(str, kbps))}"
                f":ts_layering_mode={len(kbps)}"
            )
        self._codec = codec = av.CodecContext.create("libvpx-vp9", "w")
        (codec.width, codec.height), codec.pix_fmt = described.structure.sizes[0], "yuv420p"
        codec.colorspace, codec.color_range = described.colour.matrix, described.colour.range
        codec.time_base, codec.framerate = 1 / described.frame_rate, described.frame_rate
        codec.bit_rate, codec.gop_size, codec.thread_count = kbps[-1] * 1000, 10**6, 1
        codec.options = options

    def follows(self, rates_bps: Sequence[float]) -> bool:
        return tuple(rates_bps) == self._rates_bps

    def encode(self, frame: Any, rates_bps: Sequence[float], key_s: float | None) -> list[bytes]:
        kinds = av.video.frame.PictureType
        frame.pts, frame.duration, frame.time_base = self._count, 1, self._codec.time_base
        frame.pict_type = kinds.NONE if key_s is None else kinds.I
        frame.color_range = self._codec.color_range
        self._count += 1
        return [b"".join(map(bytes, self._codec.encode(frame)))]
