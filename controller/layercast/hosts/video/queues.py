"""What has been encoded for a layer and waits to be sent. Two threads share each queue."""

import threading
from collections import deque

from layercast.wire.data import TS_PACKET_BYTES
from layercast.wire.video import PIECE_HEADER_BYTES, Piece, Unit, build_piece, whole_piece


class UnitQueue:
    """Cuts VP9 frames and Opus packets into pieces that fill each packet."""

    def __init__(self) -> None:
        self._pieces: deque[Piece] = deque()
        self._bytes = 0
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return self._bytes

    def add(self, unit: Unit) -> None:
        with self._lock:
            self._pieces.append(piece := whole_piece(unit))
            self._bytes += len(piece.data)

    def clear(self) -> None:
        with self._lock:
            self._pieces.clear()
            self._bytes = 0

    def take(self, max_bytes: int) -> bytes:
        content = b""
        with self._lock:
            while self._pieces and (space := max_bytes - len(content) - PIECE_HEADER_BYTES) > 0:
                piece = self._pieces.popleft()
                if rest := piece.data[space:]:
                    self._pieces.appendleft(piece._replace(part=piece.part + 1, data=rest))
                    piece = piece._replace(is_last=False, data=piece.data[:space])
                self._bytes -= len(piece.data)
                content += build_piece(piece)
        return content


class TransportQueue:
    """Takes a muxer's output as a file would, and gives it out in whole transport packets."""

    def __init__(self) -> None:
        self._data = bytearray()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._data)

    def write(self, data: bytes) -> None:
        with self._lock:
            self._data += data

    def take(self, max_bytes: int) -> bytes:
        with self._lock:
            count = min(max_bytes, len(self._data)) // TS_PACKET_BYTES * TS_PACKET_BYTES
            content, self._data[:count] = bytes(self._data[:count]), b""
        return content
