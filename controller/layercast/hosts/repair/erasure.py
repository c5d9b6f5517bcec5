"""A Cauchy Reed-Solomon code over a block's symbols: any n of its rows restore any n of them.

Sums are kept as little-endian integers, in which a short symbol is the same as one padded with
zeros.
"""

from collections.abc import Iterable, Mapping

from layercast.planner.coding.field import INVERSE, TIMES
from layercast.wire.repair import MAX_BLOCK_PACKETS


def combined(row: int, symbols: Iterable[tuple[int, bytes]], width: int) -> bytes:
    """Return one row's combination of these symbols, each of which comes with its position."""
    total = 0
    for position, symbol in symbols:
        total ^= _times(_coefficient(row, position), symbol[:width])
    return total.to_bytes(width, "little")


def restored(
    size: int, symbols: Mapping[int, bytes], rows: Mapping[int, bytes]
) -> dict[int, bytes]:
    """Return by position the symbols that a block lacks, given at least as many rows.

    >>> block = dict(enumerate([b"one", b"two", b"six"]))
    >>> restored(3, {1: b"two"}, {row: combined(row, block.items(), 3) for row in (2, 7)})
    {0: b'one', 2: b'six'}
    """
    lacking = [position for position in range(size) if position not in symbols]
    width = max(map(len, rows.values()))
    equations = [
        bytes(_coefficient(row, position) for position in lacking)
        + _sum(combined(row, symbols.items(), width), symbol)
        for (row, symbol), _ in zip(rows.items(), lacking, strict=False)
    ]
    # Every square part of a Cauchy matrix is invertible, so no pivot is ever 0.
    for column in range(len(lacking)):
        pivot = equations[column].translate(TIMES[INVERSE[equations[column][column]]])
        equations = [_sum(other, pivot.translate(TIMES[other[column]])) for other in equations]
        equations[column] = pivot
    return {p: solved[len(lacking) :] for p, solved in zip(lacking, equations, strict=True)}


def _coefficient(row: int, position: int) -> int:
    return INVERSE[(MAX_BLOCK_PACKETS + row) ^ position]


def _times(factor: int, symbol: bytes) -> int:
    return int.from_bytes(symbol.translate(TIMES[factor]), "little")


def _sum(longer: bytes, other: bytes) -> bytes:
    total = int.from_bytes(longer, "little") ^ int.from_bytes(other, "little")
    return total.to_bytes(len(longer), "little")
