"""VP9 superframes, which hold one frame for each spatial layer of a picture.

Section numbers are those of the VP9 Bitstream and Decoding Process Specification, version 0.6.
"""

from collections.abc import Sequence

_INDEX_MARKER = 0b110
_SHOW_FRAME = 6  # the bit's position in a frame of profile 0


def split_superframe(data: bytes) -> list[bytes]:
    """Return the frames of a superframe, or else the single frame (annex B)."""
    marker = data[-1]
    count, width = (marker & 7) + 1, (marker >> 3 & 3) + 1
    index = data[-2 - count * width :]
    if marker >> 5 != _INDEX_MARKER or index[0] != marker:
        return [data]
    frames, start = [], 0
    for position in range(1, len(index) - 1, width):
        end = start + int.from_bytes(index[position : position + width], "little")
        frames.append(data[start:end])
        start = end
    return frames


def one_picture(frames: Sequence[bytes], widths: Sequence[int]) -> bytes:
    """Return a superframe in which only the last of these frames is shown.

    libvpx marks every layer's frame as shown, and FFmpeg's decoder would show them all.
    Raise ValueError if a lower frame is not what the encoder makes: error resilient, in profile 0.
    """
    if len(frames) == 1:
        return frames[0]
    frames = [*map(_hidden, frames[:-1], widths), frames[-1]]
    marker = bytes([_INDEX_MARKER << 5 | 3 << 3 | len(frames) - 1])
    sizes = (len(frame).to_bytes(4, "little") for frame in frames)
    return b"".join((*frames, marker, *sizes, marker))


def quantizer_index(frame: bytes) -> int:
    """Return base_q_idx, from 0 to 255, of a shown and error resilient frame of profile 0."""
    header = _Header(frame)
    header.read(5)
    is_inter = header.read()
    header.read(2)
    _skip_to_quantizer(header, bool(is_inter))
    return header.read(8)


class _Header:
    """Reads a frame's uncompressed header, which is far shorter than 128 bytes."""

    def __init__(self, frame: bytes) -> None:
        self.bits, self.position = "".join(f"{byte:08b}" for byte in frame[:128]), 0

    def read(self, count: int = 1) -> int:
        self.position += count
        if self.position > len(self.bits):
            raise ValueError("the frame ends within its header")
        return int(self.bits[self.position - count : self.position] or "0", 2)

    def skip_optional(self, *widths: int) -> None:
        """Skip fields of these widths, each of which is there only if the bit before it is set."""
        for width in widths:
            self.read(width * self.read())


def _hidden(frame: bytes, width: int) -> bytes:
    """Clear a frame's show_frame bit. A hidden inter frame needs an intra_only bit as well."""
    header = _Header(frame)
    if header.read(5) != 0b10000:
        raise ValueError("not a coded frame of profile 0")
    is_inter, is_shown, is_resilient = header.read(), header.read(), header.read()
    if not is_shown:
        return frame
    if not is_inter:
        return bytes([frame[0] & ~(0x80 >> _SHOW_FRAME)]) + frame[1:]
    if not is_resilient:
        raise ValueError("hiding this frame would change how the next is decoded")
    _skip_to_quantizer(header, is_inter=True)
    _skip_from_quantizer(header, width)
    old, end = header.bits, header.position
    bits = old[:_SHOW_FRAME] + "010" + old[_SHOW_FRAME + 2 : end]
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8, "big") + frame[(end + 7) // 8 :]


def _skip_to_quantizer(header: _Header, is_inter: bool) -> None:
    """Read on from after error_resilient_mode up to base_q_idx (section 6.2)."""
    if is_inter:
        header.read(8 + 3 * 4)  # refresh_frame_flags, and the three references
        if not any(header.read() for _ in range(3)):  # found_ref
            header.read(32)
        header.skip_optional(32)  # render_size
        header.read()  # allow_high_precision_mv
        if not header.read():  # is_filter_switchable
            header.read(2)
    else:
        header.read(24 + 4 + 32)  # the sync code, the colour space and range, and the size
        header.skip_optional(32)
    header.read(2 + 6 + 3)  # frame_context_idx, and the loop filter's level and sharpness
    if header.read() and header.read():  # its deltas are enabled, and updated
        header.skip_optional(*[7] * 6)


def _skip_from_quantizer(header: _Header, width: int) -> None:
    header.read(8)  # base_q_idx
    header.skip_optional(5, 5, 5)
    if header.read():  # segmentation_enabled
        _skip_segmentation(header)
    _skip_tile_info(header, width)
    header.read(16)  # header_size_in_bytes


def _skip_segmentation(header: _Header) -> None:
    if header.read():  # update_map
        header.skip_optional(*[8] * 7)
        if header.read():  # temporal_update
            header.skip_optional(8, 8, 8)
    if header.read():  # update_data
        header.read()
        header.skip_optional(*[9, 7, 2, 0] * 8)


def _skip_tile_info(header: _Header, width: int) -> None:
    """A tile is from 4 to 64 superblocks wide, and only the choice within that range is coded."""
    superblocks = -(-width // 64)
    fewest, most = ((superblocks - 1) // 64).bit_length(), (superblocks // 8).bit_length()
    for _ in range(fewest, most):
        if not header.read():  # increment_tile_cols_log2
            break
    header.skip_optional(1)  # tile_rows_log2
