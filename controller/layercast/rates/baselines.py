"""The two schemes that Yang et al. compare against (section 4)."""

from layercast.rates.audience import Audience, Terms


def single(audience: Audience, terms: Terms) -> list[float]:
    """One rate for everyone: the slowest receiver's."""
    return [terms.at_most(min(audience.rates[0], terms.caps[0]))]


def equal(audience: Audience, terms: Terms) -> list[float]:
    """A base at the slowest receiver's rate, and layers of (fastest - slowest) / K above it."""
    (base,) = single(audience, terms)
    step = max(0.0, min(audience.rates[-1], terms.caps[-1]) - base) / terms.layers
    return [terms.at_most(min(base + index * step, cap)) for index, cap in enumerate(terms.caps)]
