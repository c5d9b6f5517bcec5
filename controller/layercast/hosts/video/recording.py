"""Writing received pictures and sound to a file or a pipe, without decoding them."""

import os
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from typing import Any

from layercast.hosts.video.assembly import CodedPicture
from layercast.model.errors import LayercastError, import_extra
from layercast.wire.video import CLOCK_HZ, Unit

av = import_extra("av", "video")

_CONTAINERS = {".webm": "webm", ".mp4": "mp4", ".ivf": "ivf"}
_LIVE = {"live": "1", "cluster_time_limit": "50", "flush_packets": "1"}
_TICK = Fraction(1, CLOCK_HZ)
_OPUS_TICKS = CLOCK_HZ // 50  # the length of every packet of sound
_OPUS_SILENCE = bytes.fromhex("f8fffe")
_MAX_SILENCE_TICKS = 60 * CLOCK_HZ


class Recording:
    """One output, which starts at 0 s with its first picture."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._container: Any = None
        self._video: Any = None
        self._audio: Any = None
        self._offset: int | None = None  # from the sender's times to the output's
        self._last_picture = self._sound_end = -1
        self._pause, self._has_failed = 0, False
        self._early_sound: deque[Unit] = deque(maxlen=150)

    def sender_restarted(self, pause_s: float) -> None:
        """Let the next picture follow the last after this pause, whatever its own time is."""
        self._offset, self._pause = None, round(pause_s * CLOCK_HZ)
        self._early_sound.clear()

    def add_picture(self, picture: CodedPicture) -> None:
        duration = round(CLOCK_HZ / picture.format.frame_rate)
        if self._container is None:
            self._open(picture)
            self._offset = -picture.time
        elif self._offset is None:
            self._offset = self._last_picture + max(duration, self._pause) - picture.time
        self._last_picture = max(picture.time + self._offset, self._last_picture + 1)
        self._mux(self._video, picture.data, self._last_picture, duration, picture.is_key)
        while self._early_sound:
            self.add_sound(self._early_sound.popleft())

    def add_sound(self, unit: Unit) -> None:
        """Write a packet of sound, after silence for any that are lost, lest a player run ahead."""
        if self._offset is None:
            self._early_sound.append(unit)
            return
        time = unit.time + self._offset
        if self._audio is None or time < max(0, self._sound_end - _OPUS_TICKS // 2):
            return
        if self._sound_end < 0 or time - self._sound_end > _MAX_SILENCE_TICKS:
            self._sound_end = time
        while time - self._sound_end > _OPUS_TICKS // 2:
            self._mux_sound(_OPUS_SILENCE)
        self._mux_sound(unit.data)

    def close(self) -> None:
        if self._container and not self._has_failed:
            with self._writing():
                self._container.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except av.FFmpegError as error:
            self._has_failed = True
            if isinstance(error, BrokenPipeError):  # the player has been closed, which is no fault
                raise
            raise LayercastError(f"{self._path}: {error.strerror}") from None

    def _mux_sound(self, data: bytes) -> None:
        self._mux(self._audio, data, self._sound_end, _OPUS_TICKS, is_key=True)
        self._sound_end += _OPUS_TICKS

    def _mux(self, stream: Any, data: bytes, time: int, duration: int, is_key: bool) -> None:
        packet = av.Packet(data)
        packet.stream, packet.time_base, packet.is_keyframe = stream, _TICK, is_key
        packet.pts, packet.dts, packet.duration = time, time, duration
        if not self._has_failed:
            with self._writing():
                self._container.mux(packet)

    def _open(self, first: CodedPicture) -> None:
        path, described = self._path, first.format
        kind = _CONTAINERS.get(os.path.splitext(path)[1].lower(), "matroska")
        options = {"max_interleave_delta": "1000000"} | (_LIVE if path == "-" else {})
        target = "pipe:1" if path == "-" else f"file:{path}"
        with self._writing():
            self._container = av.open(target, "w", kind, container_options=options)
        # These streams' encoders get no frames. They only describe the streams to the muxer.
        idle = {"lag-in-frames": "0", "threads": "1"}
        video = self._video = self._container.add_stream("libvpx-vp9", described.frame_rate, idle)
        codec, colour = video.codec_context, described.colour
        (codec.width, codec.height), video.time_base = first.size, _TICK
        codec.colorspace, codec.color_range, codec.color_primaries, codec.color_trc = colour
        if described.channels and kind != "ivf":
            layout = "mono" if described.channels == 1 else "stereo"
            self._audio = self._container.add_stream("libopus", 48_000, layout=layout)
