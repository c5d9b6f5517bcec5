"""Writing the status as JSON text."""

from json import JSONEncoder
from typing import Any

from layercast.model.pace import Pace, unpaced

_MOST_PIECES = 500  # of one list
_encode = JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def to_json(data: Any, paced: Pace = unpaced, depth: int = 2) -> str:
    """Encode in pieces, since one call on a large status would stop all threads for 0.5 s."""
    if depth and isinstance(data, dict):
        pairs = (f"{_encode(k)}:{to_json(value, paced, depth - 1)}" for k, value in data.items())
        return f"{{{','.join(pairs)}}}"
    if depth and isinstance(data, list):
        size = 1 + len(data) // _MOST_PIECES
        pieces = (_encode(data[at : at + size])[1:-1] for at in paced(range(0, len(data), size)))
        return f"[{','.join(pieces)}]"
    return _encode(data)
