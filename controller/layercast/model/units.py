"""Rates are bits per second of Ethernet frames; times are seconds."""

from math import inf

MEGABIT = 1e6

# Sums of floats differ in their last bits by the order of adding. That must not decide whether a
# rate fits a link or a path meets its bound, so every such test allows this much.
SLACK = 1 + 1e-9


def fits(amount: float, limit: float) -> bool:
    """Return whether `amount` is at most `limit`, allowing for rounding."""
    return amount <= limit * SLACK


def format_rate(rate_bps: float) -> str:
    """Return the rate as text, in the unit that suits it.

    >>> format_rate(1_425_000)
    '1.425 Mb/s'
    """
    if rate_bps == inf:
        return "unlimited"
    for scale, unit in ((1e9, "Gb/s"), (1e6, "Mb/s"), (1e3, "kb/s")):
        if rate_bps >= scale:
            return f"{rate_bps / scale:.4g} {unit}"
    return f"{rate_bps:.4g} b/s"


def format_delay(delay_s: float) -> str:
    return f"{delay_s * 1e3:.4g} ms"
