from math import ceil, inf
from types import SimpleNamespace

import pytest

from layercast.control.events import PortId
from layercast.control.topology.trains import PacketTrains, settled_rate_bps
from layercast.model.clock import Clock
from layercast.wire.lldp import parse_probe

KEY, PORT = b"key", PortId(1, 1)


class ShapedLink:
    """A 50 Mb/s link under `PacketTrains`, whose packets are read once in each time slice."""

    trunk = has_working_trunk = True

    def __init__(self, slice_s):
        self.slice_s, self.measured_bps, self.frames, self._free_at = slice_s, inf, 0, 0.0
        self._clock = Clock()
        self._trains = PacketTrains(self, self, self, self._clock, KEY, lambda _: True)
        self._trains.measure(SimpleNamespace(ends=[PORT]))

    def port_state(self, _):
        return self

    def capacity_source(self, _):
        return "port" if self.measured_bps == inf else "measured"

    def set_measured_rate(self, _, rate_bps):
        self.measured_bps = rate_bps

    def send_frame(self, _dpid, _ports, frame):
        self.frames += 1
        self._free_at = max(self._free_at, self._clock.now) + 8 * len(frame) / 50e6
        probe = parse_probe(frame[14:], KEY)
        slices = ceil((self._free_at - probe.sent_at) / self.slice_s)
        read_at = probe.sent_at + slices * self.slice_s + 1e-6 * probe.position
        self._clock.after(
            read_at - self._clock.now, lambda: self._trains.receive_probe(probe, read_at)
        )

    def run(self, seconds):
        end = self._clock.now + seconds
        while self._clock.next_due <= end:
            self._clock.advance(self._clock.next_due)
            self._clock.run_due()


def test_a_rate_from_a_busy_machine_is_measured_again_until_the_trains_are_even():
    link = ShapedLink(slice_s=0.005)
    link.run(3)
    provisional_bps = link.measured_bps
    assert 30e6 < provisional_bps < 48e6
    link.slice_s = 0.015  # so bunched that the link seems to have no limit
    link.run(8)
    assert link.measured_bps == provisional_bps
    link.slice_s = 1e-5
    link.run(20)
    assert link.measured_bps == pytest.approx(50e6, rel=0.01)
    frames = link.frames
    link.run(600)
    assert link.frames == frames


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
