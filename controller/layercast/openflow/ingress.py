"""The flow entry and the meter at the port where a tree's packets enter the network."""

from functools import partial

from layercast.model.clock import Clock
from layercast.openflow.entries import Entry, Meter
from layercast.openflow.tables import SwitchTables
from layercast.openflow.versions import TreeVersion

METER_SLACK = 1.15
METER_BURST_S = 0.3
METER_LOWERING_S = 2.0  # how long a sender has to follow a lower rate
_LEAST_BURST_KBITS = 200
_MAX_METER_KBPS = _MAX_BURST_KBITS = 2**32 - 1


class IngressRule:
    """Meters a tree's packets at the source's port, and marks them with the live version.

    Replacing this one flow entry sends all later packets down another version of the tree.
    """

    def __init__(self, tables: SwitchTables, clock: Clock) -> None:
        self._tables, self._clock = tables, clock
        self._version: TreeVersion | None = None
        self._dpid = 0
        self._entries: list[Entry] = []  # the meter, if there is one, and the flow entry
        self._burst_s = METER_BURST_S
        self._rate_bps = 0.0
        self._metered_bps = 0.0  # The meter follows `_rate_bps` down only after a delay.

    def point_at(self, version: TreeVersion) -> None:
        """Write the rule for this version, as the version now stands at the source's switch."""
        self._version, dpid = version, version.ingress.dpid
        if dpid != self._dpid:
            self._tables.change(self._dpid, self._entries, ())
            self._entries, self._dpid = [], dpid
        forwarding = version.forwarding.get(dpid)
        needs_meter = version.ingress.is_counted or (forwarding and forwarding.out_ports)
        meter = self._meter() if self._metered_bps and needs_meter else None
        features = version.features_at(dpid)
        flow = version.layout.ingress_flow(forwarding, meter, features)
        version.ingress_flow = flow
        old, self._entries = self._entries, [meter, flow] if meter else [flow]
        self._tables.change(dpid, old, self._entries, version.xid)

    def set_rate(self, rate_bps: float) -> None:
        """Raise the meter at once, or lower it once the sender has had time to follow."""
        if rate_bps == self._rate_bps:
            return
        self._rate_bps = rate_bps
        if rate_bps > self._metered_bps:
            self._apply_rate(rate_bps)
        else:
            self._clock.after(METER_LOWERING_S, partial(self._apply_rate, rate_bps))

    def set_burst(self, burst_s: float) -> None:
        """Let the sender run ahead of its rate by this much time's worth of packets."""
        if burst_s != self._burst_s:
            self._burst_s = burst_s
            if self._version:
                self.point_at(self._version)

    def remove(self) -> None:
        self._tables.change(self._dpid, self._entries, ())
        self._version = None

    def _apply_rate(self, rate_bps: float) -> None:
        if rate_bps == self._rate_bps:
            self._metered_bps = rate_bps
            if self._version:
                self.point_at(self._version)

    def _meter(self) -> Meter | None:
        """Return the meter for the present rate, or None if the switch has none to spare."""
        own_ids = [entry.id for entry in self._entries if isinstance(entry, Meter)]
        if not (meter_ids := own_ids or self._tables.unused_meter_ids(self._dpid, 1)):
            return None
        kbps = min(int(self._metered_bps * METER_SLACK / 1e3) + 1, _MAX_METER_KBPS)
        if not self._tables.meter_features(self._dpid).bursts:
            return Meter(meter_ids[0], kbps, 0)
        burst_kbits = max(int(kbps * self._burst_s), _LEAST_BURST_KBITS)
        return Meter(meter_ids[0], kbps, min(burst_kbits, _MAX_BURST_KBITS))
