from math import inf

import pytest

from layercast.control.topology.trains import settled_rate_bps


@pytest.mark.parametrize(
    ("megabits", "expected"),
    [
        ([5], 5),
        ([20.1, 20, 20.2], 20),
        ([inf, inf, inf], inf),
        ([0, 0, 0], 0),
        ([82, 64, 50, 105, 94, 50.2, 72, 49.8, 58], 50.2),  # most were read from a backlog
        ([38, 50, 0, 50.1, 49.9, 50, 50.3, 88, 50], 49.9),  # one was held up, and one lost
    ],
)
def test_trains_run_until_they_agree_and_squeezed_ones_do_not_raise_the_rate(megabits, expected):
    readings = [rate * 1e6 for rate in megabits]
    assert all(settled_rate_bps(readings[:n]) is None for n in range(1, len(readings)))
    assert settled_rate_bps(readings) == expected * 1e6
