"""Reserving a port in the database, so that `NORMAL` neither reads from it nor sends to it.

Only `NORMAL` heeds a port's VLAN settings. A reserved port is therefore made a tunnel for VLAN
4095, which no frame may have. The two columns that this replaces are kept in its `external_ids`.
"""

import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from layercast.app.ovsdb import Row

KEY = "layercast-in-band"

_RESERVING = {"vlan_mode": ["dot1q-tunnel"], "cvlans": [4095]}


def is_reserved(port: Row) -> bool:
    return KEY in port["external_ids"] and all(port[c] == v for c, v in _RESERVING.items())


def as_configured(port: Row) -> Row:
    """Return a port's row as its owner has set it."""
    return port | json.loads(port["external_ids"][KEY]) if is_reserved(port) else port


def reserving(ports: Mapping[str, Row], names: Collection[str]) -> Iterator[dict[str, Any]]:
    """Yield the operations after which just the named ones of these ports are reserved."""
    for uuid, port in ports.items():
        if (is_wanted := port["name"] in names) == is_reserved(port):
            continue
        own = {column: as_configured(port)[column] for column in _RESERVING}
        row = {c: ["set", values] for c, values in (_RESERVING if is_wanted else own).items()}
        mutations: list[Any] = [["external_ids", "delete", ["set", [KEY]]]]
        if is_wanted:
            mutations.append(["external_ids", "insert", ["map", [[KEY, json.dumps(own)]]]])
        target = {"table": "Port", "where": [["_uuid", "==", ["uuid", uuid]]]}
        yield {"op": "update", "row": row} | target
        yield {"op": "mutate", "mutations": mutations} | target
