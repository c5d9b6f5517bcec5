"""libvpx's VP9 encoder through ctypes, since FFmpeg's options do not reach its spatial layers.

The structures and numbers come from the headers vpx_encoder.h, vpx_image.h and vp8cx.h.
"""

import ctypes
import weakref
from contextlib import suppress
from ctypes import POINTER, Structure, byref, c_char_p, c_int, c_int64, c_size_t, c_uint, c_void_p
from enum import IntEnum
from functools import cache
from typing import Any

from layercast.model.errors import LayercastError, import_extra

av = import_extra("av", "video")

# The structures below were compared with the headers of libvpx 1.12, 1.15 and 1.17.
CHECKED_ABI_VERSIONS = (25, 37, 39)

CONSTANT_BIT_RATE = 1
_I420, _FRAME_PACKET, _FORCE_KEY_FRAME, _REAL_TIME = 0x102, 0, 1, 1
_ABI_MISMATCH = 3
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


class Control(IntEnum):
    """The encoder's controls, named as in vp8cx.h but for the prefix."""

    CPUUSED = 13
    STATIC_THRESHOLD = 17
    MAX_INTRA_BITRATE_PCT = 26
    TILE_COLUMNS = 33
    AQ_MODE = 36
    SVC = 39
    SVC_PARAMETERS = 41
    COLOR_SPACE = 46
    COLOR_RANGE = 51
    ROW_MT = 55
    SVC_GF_TEMPORAL_REF = 63
    DISABLE_OVERSHOOT_MAXQ_CBR = 68


def _unsigned(names: str) -> list[tuple[str, Any]]:
    return [(name, c_uint) for name in names.split()]


class Configuration(Structure):
    """vpx_codec_enc_cfg_t."""

    _fields_ = (
        *_unsigned("g_usage g_threads g_profile g_w g_h g_bit_depth g_input_bit_depth"),
        ("g_timebase", c_int * 2),
        *_unsigned("g_error_resilient g_pass g_lag_in_frames rc_dropframe_thresh"),
        ("rc_resize", c_uint * 5),
        ("rc_end_usage", c_uint),
        ("rc_first_pass_statistics", c_size_t * 4),
        *_unsigned("rc_target_bitrate rc_min_quantizer rc_max_quantizer"),
        *_unsigned("rc_undershoot_pct rc_overshoot_pct"),
        *_unsigned("rc_buf_sz rc_buf_initial_sz rc_buf_optimal_sz"),
        ("rc_2pass", c_uint * 4),
        *_unsigned("kf_mode kf_min_dist kf_max_dist ss_number_layers"),
        ("ss_enable_auto_alt_ref", c_int * 5),
        ("ss_target_bitrate", c_uint * 5),
        ("ts_number_layers", c_uint),
        ("ts_target_bitrate", c_uint * 5),
        ("ts_rate_decimator", c_uint * 5),
        ("ts_periodicity", c_uint),
        ("ts_layer_id", c_uint * 16),
        ("layer_target_bitrate", c_uint * 12),
        ("temporal_layering_mode", c_int),
        # Two-pass settings, and space for whatever an unchecked version's defaults may write.
        ("rest", c_int * 1024),
    )


class SvcParameters(Structure):
    """vpx_svc_extra_cfg_t."""

    _fields_ = (
        ("max_quantizers", c_int * 12),
        ("min_quantizers", c_int * 12),
        ("scaling_factor_num", c_int * 12),
        ("scaling_factor_den", c_int * 12),
        ("speed_per_layer", c_int * 12),
        ("temporal_layering_mode", c_int),
        ("loopfilter_ctrl", c_int * 12),
    )


class _Image(Structure):
    """vpx_image_t."""

    _fields_ = (
        *_unsigned("fmt cs range w h bit_depth d_w d_h r_w r_h x_chroma_shift y_chroma_shift"),
        ("planes", c_void_p * 4),
        ("stride", c_int * 4),
        ("bps", c_int),
        ("private", c_void_p * 4),
    )


class _Packet(Structure):
    """The start of vpx_codec_cx_pkt_t."""

    _fields_ = (("kind", c_int), ("buf", c_void_p), ("sz", c_size_t))


_Context = c_void_p * 16  # vpx_codec_ctx_t, which only libvpx reads


class Encoder:
    """One instance of the encoder. Every picture has a duration of 1 in the configured timebase."""

    def __init__(self, configuration: Configuration) -> None:
        self._library, self._context, self._count = _library(), _Context(), 0
        self._check(_initialise(self._context, configuration, abi_version() or 0))
        weakref.finalize(self, self._library.vpx_codec_destroy, self._context).atexit = False

    def configure(self, configuration: Configuration) -> None:
        self._check(self._library.vpx_codec_enc_config_set(self._context, byref(configuration)))

    def control(self, control: Control, value: int | Structure) -> None:
        argument = value if isinstance(value, int) else byref(value)
        self._check(self._library.vpx_codec_control_(self._context, control, argument))

    def encode(self, frame: Any, is_key: bool) -> bytes:
        """Return the superframe for one of PyAV's yuv420p frames."""
        image = _Image(_I420, 0, 0, frame.width, frame.height, 8, frame.width, frame.height)
        image.x_chroma_shift = image.y_chroma_shift = 1
        image.bps = 12
        for index, plane in enumerate(frame.planes):
            image.planes[index], image.stride[index] = plane.buffer_ptr, plane.line_size
        flags = _FORCE_KEY_FRAME if is_key else 0
        self._check(
            self._library.vpx_codec_encode(self._context, image, self._count, 1, flags, _REAL_TIME)
        )
        self._count += 1
        coded, position = b"", c_void_p()
        while packet := self._library.vpx_codec_get_cx_data(self._context, byref(position)):
            if packet.contents.kind == _FRAME_PACKET:
                coded += ctypes.string_at(packet.contents.buf, packet.contents.sz)
        return coded

    def _check(self, status: int) -> None:
        if status:
            detail = self._library.vpx_codec_error_detail(self._context) or b""
            raise LayercastError(f"libvpx reports error {status}: {detail.decode()}")


def keep_freed_memory() -> None:
    """Have glibc keep what an encoder frees, which makes starting the next ten times quicker."""
    with suppress(AttributeError):  # another C library
        for option, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**28), (_M_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(option, value)


def default_configuration() -> Configuration:
    configuration, library = Configuration(), _library()
    library.vpx_codec_enc_config_default(_interface(), byref(configuration), 0)
    return configuration


@cache
def abi_version() -> int | None:
    """Return the version of libvpx's binary interface, or None if it is not a checked one."""
    try:
        configuration = default_configuration()
    except (OSError, AttributeError):  # PyAV was built without libvpx, or hides it
        return None
    for version in CHECKED_ABI_VERSIONS:
        context = _Context()
        if (status := _initialise(context, configuration, version)) != _ABI_MISMATCH:
            _library().vpx_codec_destroy(context)
            return None if status else version
    return None


def _initialise(context: Any, configuration: Configuration, version: int) -> int:
    flags = ctypes.c_long(0)
    initialise = _library().vpx_codec_enc_init_ver
    return initialise(context, _interface(), byref(configuration), flags, version)


def _interface() -> c_void_p:
    return c_void_p(_library().vpx_codec_vp9_cx())


@cache
def _library() -> ctypes.CDLL:
    """Return the libvpx that PyAV uses. A module's handle also finds its libraries' symbols."""
    library = ctypes.CDLL(av.codec.codec.__file__)
    library.vpx_codec_vp9_cx.restype = c_void_p
    library.vpx_codec_error_detail.restype = c_char_p
    library.vpx_codec_get_cx_data.restype = POINTER(_Packet)
    long, unsigned = ctypes.c_long, ctypes.c_ulong
    library.vpx_codec_encode.argtypes = c_void_p, POINTER(_Image), c_int64, unsigned, long, unsigned
    return library
