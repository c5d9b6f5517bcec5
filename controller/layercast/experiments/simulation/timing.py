"""The times that a simulation takes as given, and the flags that state them."""

from collections.abc import Mapping
from typing import NamedTuple

from layercast.formats.series import positive_seconds
from layercast.formats.value import Value

LONGEST_CONTROL_DELAY_S, LONGEST_PLANNING_S = 0.2, 60.0


class Timing(NamedTuple):
    """How long things take that no topology states."""

    control_delay_s: float = 0.002  # each way, between the controller and any switch
    planning_s: float = 0.03


def seconds_of(given: Mapping[str, Value]) -> float | None:
    return positive_seconds(given["seconds"]) if "seconds" in given else None


def timing_of(given: Mapping[str, Value]) -> Timing:
    """Return the timing with the `control_delay` and the `planning_time` that are given."""
    timing = Timing()
    for key, field, most_s in (
        ("control_delay", "control_delay_s", LONGEST_CONTROL_DELAY_S),
        ("planning_time", "planning_s", LONGEST_PLANNING_S),
    ):
        if key in given:
            if given[key].time() > most_s:
                raise given[key].error(f"must be at most {most_s:g}s")
            timing = timing._replace(**{field: given[key].time()})
    return timing
