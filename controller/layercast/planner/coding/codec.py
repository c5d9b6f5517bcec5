"""Random linear coding over GF(256).

A generation is a batch of payloads that are coded together. A coded packet is one row: its
coefficients, followed by that combination of the generation's payloads.

The `galois` library is not used, because it is several times slower at these sizes. The tests
compare this module with it.
"""

from collections.abc import Sequence
from random import Random

import numpy as np
from numpy.typing import NDArray

from layercast.planner.coding.field import INVERSE, TIMES

Matrix = NDArray[np.uint8]

_PRODUCT = np.frombuffer(b"".join(TIMES), np.uint8).reshape(256, 256)
_INVERSE = np.frombuffer(INVERSE, np.uint8)
_NIBBLE_SHIFTS = np.array([0, 4], np.uint8)


def multiply(coefficients: Matrix, rows: Matrix) -> Matrix:
    """Return the matrix product over GF(256).

    Multiplying by a byte is linear in the byte's bits. So each row's 16 multiples by a half byte
    are formed once. The product then only picks multiples and XORs them, eight bytes at a time.
    """
    count, width = rows.shape
    words = np.zeros((count, -(-width // 8)), np.uint64)
    words.view(np.uint8)[:, :width] = rows
    multiples = np.empty((16, *words.shape), np.uint64)
    multiples[0], multiples[1] = 0, words
    for bit in (2, 4, 8):
        words = _translated(words, 2)
        np.bitwise_xor(multiples[:bit], words, out=multiples[bit : 2 * bit])
    nibbles = (coefficients.T[:, None, :] >> _NIBBLE_SHIFTS[:, None]) & 15
    picks = nibbles.astype(np.intp) * count + np.arange(count)[:, None, None]
    flat = multiples.reshape(16 * count, -1)
    sums = flat.take(picks[0], axis=0)
    for pick in picks[1:]:
        sums ^= flat.take(pick, axis=0)
    return (sums[0] ^ _translated(sums[1], 16)).view(np.uint8)[:, :width]


def _translated(words: NDArray[np.uint64], factor: int) -> NDArray[np.uint64]:
    return np.frombuffer(words.tobytes().translate(TIMES[factor]), np.uint64).reshape(words.shape)


def random_coefficients(count: int, inputs: int, random: Random) -> Matrix:
    """Return a random Cauchy matrix with scaled columns.

    Every square submatrix of a Cauchy matrix is invertible. Uniformly drawn coefficients would
    leave one generation in 256 undecodable.
    """
    points = np.frombuffer(random.randbytes(1024), np.uint32).argsort().astype(np.uint8)
    scales = np.frombuffer(random.randbytes(inputs), np.uint8) | 1
    cauchy = _INVERSE[points[inputs : inputs + count, None] ^ points[:inputs]]
    return _PRODUCT[cauchy, scales]


def encode(payloads: Matrix, count: int, random: Random) -> Matrix:
    """Return `count` packets of a generation: the payloads themselves, then random combinations."""
    size = len(payloads)
    plain = np.hstack((np.eye(size, dtype=np.uint8), payloads))
    if count <= size:
        return plain[:count]
    return np.vstack((plain, recode(plain, count - size, random)))


def recode(packets: Matrix, count: int, random: Random) -> Matrix:
    """Return `count` random combinations of coded packets, without decoding them."""
    return multiply(random_coefficients(count, len(packets), random), packets)


def as_matrix(rows: Sequence[bytes]) -> Matrix:
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), -1)


class Decoder:
    """Decodes one generation. It eliminates on the coefficients, and touches payloads only once."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._packets: list[bytes] = []
        # (pivot column, row): the coefficients, then which of the kept packets make them.
        self._echelon: list[tuple[int, bytes]] = []

    @property
    def complete(self) -> bool:
        return len(self._packets) == self.size

    def add(self, packet: bytes) -> bool:
        """Keep the packet if it is linearly independent of those so far. Return whether it is."""
        if self.complete:
            return False
        size = self.size
        row = int.from_bytes(packet[:size], "little") | 1 << 8 * (size + len(self._packets))
        for shift, other in self._echelon:
            if factor := row >> shift & 255:
                row ^= int.from_bytes(other.translate(TIMES[factor]), "little")
        shift = (row & -row).bit_length() - 1 & ~7
        if shift >= 8 * size:
            return False
        scaled = row.to_bytes(2 * size, "little").translate(TIMES[INVERSE[row >> shift & 255]])
        self._echelon.append((shift, scaled))
        self._packets.append(packet)
        return True

    def payloads(self) -> Matrix:
        """Return the generation's payloads. The decoder must be `complete`."""
        size = self.size
        reduced: list[tuple[int, bytes]] = []
        for pivot, data in reversed(self._echelon):
            row = int.from_bytes(data, "little")
            for shift, other in reduced:
                if factor := data[shift >> 3]:
                    row ^= int.from_bytes(other.translate(TIMES[factor]), "little")
            reduced.append((pivot, row.to_bytes(2 * size, "little")))
        inverse = as_matrix([data[size:] for _, data in sorted(reduced)])
        return multiply(inverse, as_matrix(self._packets)[:, size:])

    def uncoded(self) -> dict[int, bytes]:
        """Return the payloads that arrived uncoded, by index, even if the decoder is incomplete."""
        plain = (p for p in self._packets if sum(p[: self.size]) == 1)
        return {packet.index(1): packet[self.size :] for packet in plain}
