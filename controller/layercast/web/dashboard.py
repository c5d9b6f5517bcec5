"""What the dashboard is sent: the part of the status that it shows, and word of new events.

This form belongs to the page in `static`, and may change with it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from layercast.app.history import History
from layercast.model import status
from layercast.model.pace import Pace
from layercast.web.event_stream import Form, message

_AS_THEY_ARE = (
    "hosts", "switches", "line_ups", "relay_hosts", "drains", "warning_details",
    "stored", "settled",
)  # fmt: skip
_OF_A_LINK = (
    "id", "from", "to", "up", "capacity_bps", "capacity_source", "delay_ms", "load_bps",
    "unicast_bps", "plain_bps", "feeds_bps", "measured_bps", "loss",
)  # fmt: skip
_OF_A_RECEIVER = (
    "host", "at", "address", "layer_numbers", "rate_bps", "measured_bps", "loss", "isolated_bps",
    "alone_bps", "limit_bps", "bottleneck", "reason",
)  # fmt: skip
_OF_A_SESSION = (
    "name", "source", "mode", "routing", "multipath", "coding", "fairness", "on_air", "planned_bps",
    "measured_bps", "loss", "cut_off", "refused", "notes",
)  # fmt: skip


def _view(document: Any, paced: Pace) -> bytes:
    """Return the view of a status, and use the status up."""
    busier: dict[str, status.Link] = {}
    for link in paced(_used_up(document["links"])):
        if link["id"] not in busier or _rank(link) > _rank(busier[link["id"]]):
            busier[link["id"]] = link
    # An arc is given as twice its link's index, plus 1 if it runs the other way.
    arcs = {
        (link["id"], tail): 2 * index + backwards
        for index, link in enumerate(paced(busier.values()))
        for backwards, tail in enumerate((link["from"], link["to"]))
    }
    view = {key: document[key] for key in _AS_THEY_ARE} | {
        "keys": {"links": _OF_A_LINK, "receivers": _OF_A_RECEIVER},
        "links": _rows(paced(busier.values()), _OF_A_LINK),
        "sessions": [_session(session, arcs) for session in paced(_used_up(document["sessions"]))],
    }
    return message("status", view, paced)


def _used_up(items: list[Any]) -> Iterator[Any]:
    """Take the items out one by one. Freeing them all at once would stop every thread."""
    items.reverse()
    while items:
        yield items.pop()


def _session(session: Any, arcs: Mapping[tuple[str, str], int]) -> dict[str, Any]:
    layers = [
        {
            "rate_bps": layer["rate_bps"],
            "arcs": [arcs[end] for k in layer["links"] if (end := (k["id"], k["from"])) in arcs],
        }
        for layer in session["layers"]
    ]
    kept = {key: session.get(key) for key in _OF_A_SESSION}
    return kept | {"layers": layers, "receivers": _rows(session["receivers"], _OF_A_RECEIVER)}


def _rank(link: status.Link) -> tuple[float, float]:
    """Rank a link's direction by its loss, and then by the share of its capacity that is taken."""
    taken_bps, capacity_bps = link["load_bps"] + link["unicast_bps"], link["capacity_bps"]
    return link.get("loss", 0.0), -1.0 if capacity_bps == 0 else taken_bps / (capacity_bps or 1e18)


def _rows(objects: Iterable[Mapping[str, Any]], keys: Sequence[str]) -> list[list[Any]]:
    return [list(map(listed.get, keys)) for listed in objects]


def _news(history: History, _after: int) -> tuple[bytes, int]:
    return message("news", {}), history.latest


DASHBOARD = Form(_view, _news, pause_s=1.0)
