"""Encoding VP9 with spatial, quality and temporal layers (SVC), at rates that may change."""

import os
from collections.abc import Sequence
from fractions import Fraction
from itertools import accumulate
from typing import Any

from layercast.hosts.video import libvpx
from layercast.hosts.video.key_frames import KeyFrameCosts
from layercast.hosts.video.libvpx import Control
from layercast.wire.video import PATTERNS, Format
from layercast.wire.vp9 import quantizer_index, split_superframe

SPEED = 7  # libvpx's cpu-used
_BEST_QUANTIZER, _WORST_QUANTIZER = 4, 63  # a finer one adds much work, but nothing to see
_TOLERATED_EXCESS_S = 0.12  # a key frame that would take even longer is encoded again
# After a cut, libvpx would sharpen a still picture in one frame, which takes over a second to send.
_FASTEST_SHARPENING = 4  # steps of the quantizer from frame to frame
_CYCLIC_REFRESH = 3
_LAYERING_MODES = {1: 0, 2: 2, 3: 3}  # libvpx's names for `PATTERNS`
_TEMPORAL_SHARES = {1: (1.0,), 2: (0.6, 1.0), 3: (0.4, 0.6, 1.0)}  # of a spatial layer, cumulative
_COLOUR_SPACES = {1: 2, 5: 1, 6: 3, 7: 4, 9: 5}  # libvpx's numbers, by FFmpeg's
_FULL_RANGE = 2
_PIXELS_PER_THREAD = 600_000


class SvcEncoder:
    """One libvpx encoder, which makes a frame for each spatial layer of each picture."""

    def __init__(
        self, described: Format, rates_bps: Sequence[float], key_costs: KeyFrameCosts
    ) -> None:
        """`rates_bps` has the rate of each of the structure's carriers."""
        self._structure = structure = described.structure
        self._frames_per_s = float(described.frame_rate)
        self._configuration = _configuration(described)
        self._write_rates(rates_bps)
        self._encoder = encoder = libvpx.Encoder(self._configuration)
        self._key_costs = key_costs
        encoder.control(Control.CPUUSED, SPEED)
        encoder.control(Control.SVC, len(structure.carriers) > 1)
        self._limit_quantizers([])
        encoder.control(Control.AQ_MODE, _CYCLIC_REFRESH)
        encoder.control(Control.ROW_MT, 1)
        encoder.control(Control.TILE_COLUMNS, self._configuration.g_threads.bit_length() - 1)
        encoder.control(Control.SVC_GF_TEMPORAL_REF, 0)  # `Structure` knows no such reference.
        encoder.control(Control.COLOR_SPACE, _COLOUR_SPACES.get(described.colour.matrix, 0))
        encoder.control(Control.COLOR_RANGE, described.colour.range == _FULL_RANGE)

    def follows(self, rates_bps: Sequence[float]) -> bool:
        """Return whether the encoder can go on at these rates, as this one always can."""
        return True

    def encode(self, frame: Any, rates_bps: Sequence[float], key_s: float | None) -> list[bytes]:
        """Encode a picture: with `key_s`, as a key frame that takes about so long to send."""
        self._write_rates(rates_bps)
        self._encoder.configure(self._configuration)
        if key_s is None:
            frames = split_superframe(self._encoder.encode(frame, is_key=False))
        else:
            frames = self._key_frames(frame, rates_bps, key_s)
        used = (quantizer_index(coded) // 4 if coded else 0 for coded in frames)
        self._limit_quantizers([quantizer - _FASTEST_SHARPENING for quantizer in used])
        return frames

    def _key_frames(self, frame: Any, rates_bps: Sequence[float], key_s: float) -> list[bytes]:
        levels = self._structure.temporal_layers
        percent = max(100, round(100 * key_s * self._frames_per_s / len(PATTERNS[levels])))
        self._encoder.control(Control.MAX_INTRA_BITRATE_PCT, percent)
        sizes, own_bps = self._structure.sizes, [rates_bps[0], *rates_bps[levels:]]
        for _ in range(2):  # a second try knows what this very picture takes
            most_bits = [key_s * rate_bps for rate_bps in own_bps]
            self._limit_quantizers(self._key_costs.lowest_quantizers(sizes, most_bits))
            frames = split_superframe(self._encoder.encode(frame, is_key=True))
            self._key_costs.note(sizes, frames)
            took_s = max(8 * len(coded) / r for coded, r in zip(frames, own_bps, strict=True))
            if took_s < key_s + _TOLERATED_EXCESS_S:
                break
        return frames

    def _write_rates(self, rates_bps: Sequence[float]) -> None:
        """libvpx takes kb/s, which add up over the temporal layers of each spatial layer."""
        levels, configuration = self._structure.temporal_layers, self._configuration
        rows = [list(accumulate(rates_bps[:levels]))]
        rows += ([share * r for share in _TEMPORAL_SHARES[levels]] for r in rates_bps[levels:])
        for track, row in enumerate(rows):
            kbps = [max(1, round(rate_bps / 1e3)) for rate_bps in row]
            configuration.layer_target_bitrate[track * levels : (track + 1) * levels] = kbps
            configuration.ss_target_bitrate[track] = kbps[-1]
        configuration.rc_target_bitrate = sum(configuration.ss_target_bitrate[: len(rows)])

    def _limit_quantizers(self, lowest: Sequence[int]) -> None:
        """Set the layers' sizes, and their lowest quantizers if any are given."""
        sizes, levels = self._structure.sizes, self._structure.temporal_layers
        parameters = libvpx.SvcParameters()
        for track, size in enumerate(sizes):
            scale = Fraction(round(8 * max(size) / max(sizes[-1])), 8)
            parameters.scaling_factor_num[track] = scale.numerator
            parameters.scaling_factor_den[track] = scale.denominator
            parameters.speed_per_layer[track] = SPEED
            wanted = lowest[track] if track < len(lowest) else _BEST_QUANTIZER
            best = min(max(_BEST_QUANTIZER, wanted), _WORST_QUANTIZER)
            for index in range(track * levels, (track + 1) * levels):
                parameters.min_quantizers[index] = best
                parameters.max_quantizers[index] = _WORST_QUANTIZER
        if len(self._structure.carriers) > 1:
            self._encoder.control(Control.SVC_PARAMETERS, parameters)
        else:
            self._configuration.rc_min_quantizer = parameters.min_quantizers[0]
            self._encoder.configure(self._configuration)


def _configuration(described: Format) -> libvpx.Configuration:
    structure, rate, settings = (
        described.structure,
        described.frame_rate,
        libvpx.default_configuration(),
    )
    settings.g_w, settings.g_h = structure.sizes[-1]
    settings.g_timebase[:] = rate.denominator, rate.numerator
    settings.g_threads = min(
        len(os.sched_getaffinity(0)), 1 + structure.pixels // _PIXELS_PER_THREAD
    )
    settings.g_error_resilient = 1  # a frame then depends on nothing but its references
    settings.g_lag_in_frames = settings.rc_dropframe_thresh = settings.kf_mode = 0
    settings.rc_end_usage = libvpx.CONSTANT_BIT_RATE
    settings.rc_min_quantizer, settings.rc_max_quantizer = _BEST_QUANTIZER, _WORST_QUANTIZER
    settings.rc_undershoot_pct = settings.rc_overshoot_pct = 50
    settings.rc_buf_sz, settings.rc_buf_initial_sz, settings.rc_buf_optimal_sz = 600, 500, 500
    settings.ss_number_layers = len(structure.sizes)
    settings.ts_number_layers = levels = structure.temporal_layers
    settings.temporal_layering_mode = _LAYERING_MODES[levels]
    settings.ts_periodicity = period = len(PATTERNS[levels])
    settings.ts_layer_id[:period] = PATTERNS[levels]
    settings.ts_rate_decimator[:levels] = [period >> level for level in range(levels)]
    return settings
