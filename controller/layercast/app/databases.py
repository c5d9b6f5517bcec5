"""The switches' databases: this machine's own, and those that connect to the controller."""

import asyncio
import os
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import NoReturn

from layercast.app.bridge_rows import COLUMNS, port_rows, read_bridges
from layercast.app.ovsdb import DatabaseConnection
from layercast.app.reserved_ports import reserving
from layercast.control.events import Port
from layercast.model.bridge import Bridge

RETRY_S = 0.5
_USUAL_FOLDERS = "/var/run/openvswitch", "/usr/local/var/run/openvswitch"


class Databases:
    """Follows every database, and finds the bridge that belongs to a switch."""

    def __init__(self, on_change: Callable[[int], object]) -> None:
        """`on_change` is called with the datapath id of a bridge that is new, altered or gone."""
        self._on_change = on_change
        self._bridges: dict[DatabaseConnection, dict[int, Bridge]] = {}
        self._sources: dict[int, list[DatabaseConnection]] = {}  # by datapath id, the newest first

    def new_connection(self) -> DatabaseConnection:
        return DatabaseConnection(COLUMNS, self._changed)

    async def follow_local(self) -> NoReturn:
        """Follow this machine's database whenever it runs, and this process may read it."""
        folders = [os.environ["OVS_RUNDIR"]] if os.environ.get("OVS_RUNDIR") else _USUAL_FOLDERS
        loop = asyncio.get_running_loop()
        while True:
            for path in filter(os.path.exists, (f"{folder}/db.sock" for folder in folders)):
                with suppress(OSError):
                    _, connection = await loop.create_unix_connection(self.new_connection, path)
                    await connection.closed.wait()
            await asyncio.sleep(RETRY_S)

    def bridge(self, dpid: int, ports: Iterable[Port]) -> Bridge | None:
        """Return the bridge of the switch that has these ports, if a database shows it."""
        source = self._source(dpid, ports)
        return self._bridges[source][dpid] if source else None

    def reserve(self, dpid: int, ports: Iterable[Port], names: Collection[str]) -> None:
        """Make these the reserved ports of the switch's bridge."""
        if source := self._source(dpid, ports):
            source.transact(list(reserving(port_rows(source.replica, dpid), names)))

    def _source(self, dpid: int, ports: Iterable[Port]) -> DatabaseConnection | None:
        """Return a switch's database. Another machine may have a bridge with the same id."""
        macs = {port.mac for port in ports}
        for source in self._sources.get(dpid, ()):
            listed = (i for port in self._bridges[source][dpid].ports for i in port.interfaces)
            if any(interface.mac in macs for interface in listed):
                return source
        return None

    def _changed(self, source: DatabaseConnection) -> None:
        new = {} if source.closed.is_set() else read_bridges(source.replica)
        old = self._bridges.pop(source, {})
        if new:
            self._bridges[source] = new
        for dpid in old.keys() - new.keys():
            self._sources[dpid].remove(source)
        for dpid in new.keys() - old.keys():
            self._sources.setdefault(dpid, []).insert(0, source)
        for dpid in sorted(old.keys() | new.keys()):
            if old.get(dpid) != new.get(dpid):
                self._on_change(dpid)
