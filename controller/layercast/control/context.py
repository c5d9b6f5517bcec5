"""What all subjects of the controller share."""

from layercast.control.queue import ChangeQueue
from layercast.model.clock import Clock
from layercast.model.session import Policy
from layercast.openflow.flooding import FloodTables
from layercast.openflow.installer import TreeInstaller
from layercast.openflow.outbox import Outbox
from layercast.openflow.tables import SwitchTables


class Context:
    """The clock, the queue of changes, and the ways to write to the switches."""

    def __init__(self, key: bytes, now: float) -> None:
        self.queue = queue = ChangeQueue()
        self.post, self.key = queue.post, key
        self.clock = clock = Clock(now)
        self.outbox = outbox = Outbox(clock)
        self.tables = tables = SwitchTables(outbox, queue.post, seed=int.from_bytes(key[:3], "big"))
        self.installer = TreeInstaller(tables, outbox, clock)
        self.flood_tables = FloodTables(tables, outbox, Policy.storm_limit)
