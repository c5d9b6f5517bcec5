"""Writing the status as JSON text."""

from json import JSONEncoder
from typing import Any

_encode = JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def to_json(data: Any, depth: int = 2) -> str:
    """Encode in pieces, since one call on a large status would stop all threads for 0.5 s."""
    if depth and isinstance(data, dict):
        pairs = (f"{_encode(key)}:{to_json(value, depth - 1)}" for key, value in data.items())
        return f"{{{','.join(pairs)}}}"
    if depth and isinstance(data, list):
        return f"[{','.join(to_json(item, depth - 1) for item in data)}]"
    return _encode(data)
