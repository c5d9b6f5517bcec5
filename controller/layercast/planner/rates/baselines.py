"""The two schemes that Yang et al. compare their optimum with (section 4.2.1)."""

from layercast.model.methods import with_traits
from layercast.planner.rates.audience import Audience, Constraints


def single(audience: Audience, constraints: Constraints) -> list[float]:
    """Return one rate for everyone, which is the slowest receiver's."""
    return [constraints.at_most(min(audience.rates[0], constraints.caps[0]))]


@with_traits(keeps_every_rate=True)
def equal(audience: Audience, constraints: Constraints) -> list[float]:
    """Return the slowest receiver's rate, and steps of (fastest - slowest) / K above it."""
    (base,) = single(audience, constraints)
    step = max(0.0, min(audience.rates[-1], constraints.caps[-1]) - base) / constraints.layers
    return [
        constraints.at_most(min(base + index * step, cap))
        for index, cap in enumerate(constraints.caps)
    ]
