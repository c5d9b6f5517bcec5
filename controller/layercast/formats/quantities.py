"""Rates and times as people write them. A ValueError here says what is wrong, but not where."""

import re
from math import inf, isfinite

NUMBER = r"[-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
UNLIMITED = ("unlimited", "inf", ".inf")

_QUANTITY = re.compile(rf"({NUMBER})\s*(.*)", re.DOTALL)
_RATE_UNIT = re.compile(r"([kmgt]i?|)(?:(bits?|bytes?|b)(?:/s|/sec|ps)?)?", re.IGNORECASE)
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_PREFIXES |= {"ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30, "ti": 2.0**40}
_TIME_UNITS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1, "min": 60}
_TIME_WORDS = {"sec": "s", "second": "s", "msec": "ms", "millisecond": "ms", "minute": "min"}


def rate_unit_bps(unit: str) -> float | None:
    """Return the b/s in one `unit`, such as "Mbit/s" or "kB/s", or None if it is no unit."""
    match = _RATE_UNIT.fullmatch(unit.strip())
    if not match or not unit.strip():
        return None
    prefix, base = match[1].lower(), match[2] or ""
    in_bytes = base.lower().startswith("byte") or (base == "B" and not unit.endswith("PS"))
    return _PREFIXES[prefix] * (8 if in_bytes else 1)


def time_unit_s(unit: str) -> float | None:
    """Return the seconds in one `unit`, such as "ms" or "seconds", or None if it is no unit."""
    word = unit.strip().lower()
    return _TIME_UNITS.get(_TIME_WORDS.get(word.removesuffix("s"), word))


def parse_rate(text: str) -> float:
    """Return a rate in bits per second.

    >>> parse_rate("1.5 Mbit/s")
    1500000.0
    """
    if text.strip().lower() in UNLIMITED:
        return inf
    number, unit = _split(text, "a rate such as 10M or 1.5 Mbit/s")
    if not unit:
        if 0 < number < 1000:
            raise ValueError(f"{text} would be bits per second; add the unit, as in {text}M")
        return number
    scale = rate_unit_bps(unit)
    if scale is None:
        raise ValueError(f"'{text}' is not a rate; write it like 500k, 10M or 1.5 Mbit/s")
    return _finite(round(number * scale, 6), text)


def parse_time(text: str) -> float:
    """Return a time in seconds.

    >>> parse_time("5ms")
    0.005
    """
    number, unit = _split(text, "a time such as 5ms or 2s")
    if not unit and number:
        raise ValueError(f"{text} has no unit; write {text}ms or {text}s")
    if unit and not time_unit_s(unit):
        raise ValueError(f"'{text}' is not a time; write it like 250us, 5ms or 2s")
    return round(number * (time_unit_s(unit) or 1), 15)


def parse_number(text: str) -> float:
    number, unit = _split(text, "a number")
    if unit not in ("", "%"):
        raise ValueError(f"'{text}' is not a number")
    return number / 100 if unit else number


def _split(text: str, expected: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text.strip())
    if not match:
        raise ValueError(f"expected {expected}, not '{text}'")
    number = _finite(float(match[1].replace("_", "")), text)
    if number < 0:
        raise ValueError(f"{text} is negative")
    return number, match[2]


def _finite(number: float, text: str) -> float:
    if not isfinite(number):
        raise ValueError(f"{text} is too large")
    return number
