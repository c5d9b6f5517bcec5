"""Sending a video as MPEG transport streams of H.264 and AAC, which stock players open.

All streams have the same packet identifiers, timestamps and key frames, so a player that is moved
from one to another takes them for a single stream.
"""

from fractions import Fraction
from typing import Any

from layercast.hosts.video import resolutions
from layercast.hosts.video.encoding import Chooser, Encoding
from layercast.hosts.video.media import Media, Picture
from layercast.hosts.video.queues import TransportQueue
from layercast.hosts.video.scaling import Scaler
from layercast.hosts.video.sound import SAMPLES_PER_S, layout_of
from layercast.model.errors import import_extra
from layercast.wire.data import TS_PACKET_BYTES
from layercast.wire.video import CLOCK_HZ, Colour, Size

av = import_extra("av", "video")

BUFFER_S = 0.25  # how far the encoder may run ahead of its rate
_MUXER_OPTIONS = {
    "flush_packets": "1",
    "max_delay": "500000",  # µs by which a picture's time is ahead of the stream's clock
    "max_interleave_delta": "100000",
    "pat_period": "0.25",  # the tables also come before each key frame
    "sdt_period": "2",
}
_TABLES_BPS = 9 * 8 * TS_PACKET_BYTES
_STUFFING_BYTES = 120  # per picture: its own header, and the empty half of its last packet
_PAYLOAD_SHARE = 184 / TS_PACKET_BYTES
_SOUND_OVERHEAD = 1.1, 8e3  # as a factor, and in b/s
_LAMBDA_PER_QP = 118  # FFmpeg's unit of a packet's quality


class _Stream:
    """One transport stream's muxer, which outlives its encoders."""

    def __init__(self, index: int, queue: TransportQueue, size: Size, channels: int) -> None:
        self.settings: tuple = ()
        self._index, self._scaler = index, Scaler()
        self._codec: Any = None
        self._container = av.open(queue, "w", "mpegts", container_options=_MUXER_OPTIONS)
        self._video = self._container.add_mux_stream("h264", width=size.width, height=size.height)
        self._last_position = -1
        if channels:
            layout = layout_of(channels)
            self._audio = self._container.add_stream("aac", SAMPLES_PER_S, layout=layout)

    def configure(self, size: Size, rate_bps: float, frame_rate: Fraction, colour: Colour) -> None:
        self.settings = size, rate_bps, frame_rate, colour
        kbps = max(10, int(rate_bps / 1e3))
        self._codec = codec = av.CodecContext.create("libx264", "w")
        (codec.width, codec.height), codec.pix_fmt = size, "yuv420p"
        codec.colorspace, codec.color_range, codec.color_primaries, codec.color_trc = colour
        codec.time_base, codec.framerate = Fraction(1, CLOCK_HZ), frame_rate
        codec.sample_aspect_ratio = Fraction(1)
        codec.bit_rate, codec.thread_count = 1000 * kbps, 1
        parameters = (
            f"vbv-maxrate={kbps}:vbv-bufsize={int(kbps * BUFFER_S)}:keyint=infinite:scenecut=0"
            # With parameter sets of its own, no stream's picture is decoded with another's.
            f":sps-id={self._index}"
        )
        codec.options = {
            "preset": "veryfast",
            "tune": "zerolatency",
            "forced-idr": "1",
            "x264-params": parameters,
        }

    def add_picture(self, picture: Picture, is_key: bool) -> tuple[Any, list[Any]]:
        """Return the frame that is encoded, and the packets that it has become."""
        frame = self._scaler.scaled(picture, Size(self._codec.width, self._codec.height))
        kinds = av.video.frame.PictureType
        frame.pts, frame.time_base = round(picture.time_s * CLOCK_HZ), self._codec.time_base
        frame.pict_type = kinds.I if is_key else kinds.NONE
        packets = self._codec.encode(frame)
        for packet in packets:
            packet.stream = self._video
            self._container.mux(packet)
        return frame, packets

    def add_sound(self, position: int, data: bytes) -> None:
        if position > self._last_position:  # a new encoder starts a packet early
            packet = av.Packet(data)
            packet.stream, packet.time_base = self._audio, Fraction(1, SAMPLES_PER_S)
            packet.pts = packet.dts = self._last_position = position
            self._container.mux(packet)


class TransportEncoding(Encoding[TransportQueue]):
    """Keeps a transport stream for each rate that someone takes."""

    key_interval_s = 1.0
    sound_codec = "aac"
    efficiency = 0.6

    def __init__(self, media: Media, max_height: int) -> None:
        super().__init__(media, max_height)
        self._streams: dict[int, _Stream] = {}

    def _chooser(self) -> Chooser:
        return resolutions.stream_structures

    def _prepare(self, picture: Picture) -> bool:
        has_changed = False
        for (size,), (index,) in self._structures:
            if index not in self._streams:
                queue = self.queues[index] = TransportQueue()
                self._streams[index] = _Stream(index, queue, size, self._channels)
            settings = size, self._picture_bps(index), self._frame_rate, picture.colour
            if settings != self._streams[index].settings:
                self._streams[index].configure(*settings)
                has_changed = True
        return has_changed

    def _encode(self, picture: Picture, is_key: bool, overrun: list[int]) -> None:
        for index in sorted(self._streams.keys() - overrun):
            frame, packets = self._streams[index].add_picture(picture, is_key)
            for packet in packets if index == max(self._streams) else ():
                bits = self.efficiency * 8 * packet.size
                self._measure(picture, frame, _as_vp9_quantizer(packet), bits)

    def _queue_sound(self, layer: int, position: int, data: bytes) -> None:
        self._streams[layer].add_sound(position, data)

    def _discard(self, layer: int) -> None:
        del self.queues[layer], self._streams[layer]

    def _picture_bps(self, layer: int) -> float:
        if not (rate_bps := self._rate_bps(layer)):
            return 0.0
        factor, more_bps = _SOUND_OVERHEAD
        sound_bps = factor * self._sound_bps() + more_bps if self._channels else 0.0
        overhead_bps = _TABLES_BPS + 8 * _STUFFING_BYTES * float(self._frame_rate)
        return max(1.0, 0.98 * _PAYLOAD_SHARE * (rate_bps - overhead_bps) - sound_bps)


def _as_vp9_quantizer(packet: Any) -> float:
    """Return the quantizer index at which VP9 looks about as good as this packet of H.264."""
    quality = int.from_bytes(bytes(packet.get_sidedata("quality_stats"))[:4], "little")
    return max(0.0, 7.1 * quality / _LAMBDA_PER_QP - 33)
