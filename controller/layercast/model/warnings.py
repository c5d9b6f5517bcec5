"""Warnings: their codes, the next step for each, and how like findings become one warning."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from layercast.model import status

_MOST_LISTED = 10


class Code(StrEnum):
    """The kinds of warning, most urgent first. Alerts depend on a code, so none may be renamed."""

    next_step: str

    def __new__(cls, code: str, next_step: str = "") -> "Code":
        member = str.__new__(cls, code)
        member._value_, member.next_step = code, next_step
        return member

    # Viewers get nothing.
    SOURCE_NOT_FOUND = (
        "source_not_found",
        "Check the session's `source`, and that the host is plugged in and answers ARP.",
    )
    SOURCE_UNNAMED = (
        "source_unnamed",
        "Give the source by its address, or start the controller with --topo.",
    )
    SOURCE_IN_OTHER_VLAN = "source_in_other_vlan", "Give the session the `vlan` of its source."
    OFF_AIR = (
        "off_air",
        "Start the sender, and check its group and that its host has a route for 224.0.0.0/4.",
    )
    WRONG_SENDER = "wrong_sender", "Bind the sender to the session's address, or change `source`."
    VIEWERS_UNSERVED = (
        "viewers_unserved",
        "Read each viewer's `reason`, and restore the link or relax the limit that it names.",
    )
    VIEWERS_CUT_OFF = "viewers_cut_off", "Check their cables, unless they have been switched off."
    VIEWERS_REFUSED = "viewers_refused", "If they may watch, add their network to `allow`."

    # Switches.
    SWITCH_REFUSES = "switch_refuses", "Free some room in the switch's tables, or drain it."
    SWITCH_DISCONNECTED = (
        "switch_disconnected",
        "Check that the switch runs, and that it can reach the controller.",
    )
    DUPLICATE_DPID = "duplicate_dpid", "Set `other-config:datapath-id` on one of the two bridges."
    NOT_OPENFLOW_13 = "not_openflow_13", "Run `layercast attach` on the switch's machine."
    TLS_FAILED = "tls_failed", "Give the switch a certificate that --tls-ca has signed."

    # Packets go missing.
    LAYER_SILENT = "layer_silent", "Have the sender send this layer, or give the session fewer."
    LAYER_BLOCKED = (
        "layer_blocked",
        "Let the link carry full-sized multicast frames, and look for another program's entries.",
    )
    FRAGMENTS_DROPPED = (
        "fragments_dropped",
        "Have the sender keep each datagram within one frame, as with `pkt_size=1316`.",
    )
    METER_DROPS = (
        "meter_drops",
        "Raise the session's `burst` to the encoder's buffer, or raise the layer's rate.",
    )
    LINK_OVERLOADED = "link_overloaded", "Limit the unicast traffic on it, or use priority queues."
    LINK_LOSSY = "link_lossy", "Check the cable or the radio, or drain the link."
    GROUP_HELD_BACK = "group_held_back", "Lower its rate or the sessions' `weight`."
    BACKUP_SOURCE = "backup_source", "Start the preferred source again, and it takes over."
    RATES_POSTPONED = "rates_postponed", "Bring the switch back in contact with the controller."

    # Ports and what the switches lack.
    PORT_FLOODS = "port_floods", "Find the host on that port, or raise `packets_per_port`."
    PORT_LIMIT = "port_limit", "Raise that key of the policy, if the port needs so many."
    VLANS_JOINED = "vlans_joined", "Give both ports the same `tag`."
    DATABASE_UNREAD = "database_unread", "Run `layercast attach` on each switch's machine."
    CAPACITY_UNKNOWN = "capacity_unknown", "Declare the capacities in a topology file."
    NO_GROUPS = "no_groups", "Nothing is needed, unless a switch's flow table fills up."
    NO_FAST_FAILOVER = "no_fast_failover", "Use BFD there, so that a failure is repaired quickly."
    NO_METERS = "no_meters", "Keep the senders to their rates, or move them to another switch."
    NO_METER_BURSTS = "no_meter_bursts", "If the meters drop packets, raise the layers' rates."

    # The controller itself.
    RELEARNING = "relearning", "Wait for a few seconds."
    RELOAD_FAILED = "reload_failed", "Mend the file, and reload again."
    STORE_FAILED = "store_failed", "Give --state a folder that the controller can write."
    ETCD_FAILED = "etcd_failed", "Bring etcd back, since no new leader can be elected without it."
    PLANNING_FAILED = "planning_failed", "Read the log, and mend the method that it names."
    INTERNAL_ERROR = "internal_error", "Report the traceback in the log as a bug."
    CANNOT_ACCEPT = "cannot_accept", "Raise the controller's limit on open files."
    APP_LAGGING = "app_lagging", "Make the app's handlers faster."


_URGENCY = {code: rank for rank, code in enumerate(Code)}


class Finding(NamedTuple):
    """One thing that is wrong. Findings with the same code and subject make one warning."""

    code: Code
    subject: str  # the switch, port, source or session to look at
    text: str
    session: str = ""
    affected: int = 1  # the number of viewers, switches or links that the text covers


def merged(findings: Iterable[Finding]) -> list[status.WarningDetail]:
    """Return one warning for each code and subject, the most urgent first.

    >>> lost = [Finding(Code.OFF_AIR, "s1:1", f"tv-{k} is off air", f"tv-{k}") for k in (1, 2, 3)]
    >>> [(warning["text"], warning["count"]) for warning in merged(lost)]
    [('tv-1 is off air (and 2 more like it)', 3)]
    """
    alike: dict[tuple[Code, str], list[Finding]] = {}
    for finding in sorted(dict.fromkeys(findings), key=lambda finding: _URGENCY[finding.code]):
        alike.setdefault((finding.code, finding.subject), []).append(finding)
    return [
        {
            "code": code.value,
            "subject": subject,
            "text": same[0].text + f" (and {len(same) - 1} more like it)" * (len(same) > 1),
            "next_step": code.next_step,
            "count": sum(finding.affected for finding in same),
            "sessions": list(dict.fromkeys(f.session for f in same if f.session)),
        }
        for (code, subject), same in alike.items()
    ]


def listed(names: Iterable[str]) -> str:
    """Return the first few names as text."""
    names = list(names)
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + f" and {more} more" * (more > 0)
