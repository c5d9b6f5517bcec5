"""The flags that replace the keys of a policy, in groups, with the common ones first."""

from argparse import ArgumentParser
from typing import Any

from layercast.formats.keys import POLICY_KEYS, SESSION_KEYS

UNDIRECTED_HELP = "take the one-way links of other tools' files as two-way"
_HELP = {
    **{name: key.help for name, key in (POLICY_KEYS | SESSION_KEYS).items()},
    "receivers": "who joins: h2,h3, or a count to pick at random (default: every other host)",
    "sessions": "so many copies of the first session, with random sources and receivers",
    "access": "draw the hosts' capacities from a table, ofcom2014, uniform:1M,9M or lognormal:8M,1",
    "access_column": "that table's column, by its title or number",
    "access_decimal": "that table's decimal mark, where it is not clear",
    "default_capacity": "for links of other tools' files that state none (default 100M)",
    "default_delay": "for links of other tools' files with no delay or coordinates (default 1ms)",
    "undirected": UNDIRECTED_HELP,
}
_SWITCH = "true|false"
# Each setting, with the name of its value.
GROUPS = {
    "common settings, which replace the policy's keys": {
        "layers": "COUNT",
        "layer_rates": "RATE,RATE",
        "receivers": "HOSTS",
        "source": "HOST",
        "sessions": "COUNT",
        "routing": "METHOD",
        "partition": "METHOD",
        "scheme": "NAME",
        "max_delay": "TIME",
        "max_rate": "RATE",
    },
    "the network": {
        "access": "RATES",
        "access_column": "COLUMN",
        "access_decimal": "MARK",
        "default_capacity": "RATE",
        "default_delay": "TIME",
        "undirected": _SWITCH,
        "headroom": "SHARE",
    },
    "layers and their rates": {
        "mode": "MODE",
        "cumulative": _SWITCH,
        "utility": "NAME",
        "curve": "RATE:SCORE,...",
        "min_rate": "RATE",
        "ladder": "RATE,RATE",
        "group_caps": "RATE,RATE",
        "loss_tolerance": "SHARE",
        "latency": "TIME",
        "move_rule": "RULE",
        "aggregate": "COUNT",
    },
    "paths, coding and sharing": {
        "multipath": _SWITCH,
        "protect": _SWITCH,
        "sharing": "METHOD",
        "weight": "NUMBER",
        "coding": "METHOD",
        "sizing": "METHOD",
        "redundancy": "SHARE",
        "solver_limit": "TIME",
    },
    "names, addresses and queues": {
        "name": "NAME",
        "channels": "COUNT",
        "group": "ADDRESS",
        "adaptive_group": "ADDRESS",
        "port": "PORT",
        "vlan": "ID",
        "allow": "NETWORKS",
        "dscp": "DSCP,DSCP",
        "queue": "QUEUE,QUEUE",
        "burst": "TIME",
    },
    "for a running controller only": {
        "query_interval": "TIME",
        "querier": "ADDRESS",
        "router_ports": "PORTS",
        "detect_routers": _SWITCH,
        "host_ports": "PORTS",
        "storm_limit": "COUNT",
        "hosts_per_port": "COUNT",
        "groups_per_port": "COUNT",
        "senders_per_port": "COUNT",
        "packets_per_port": "COUNT",
    },
}
NAMES = [name for group in GROUPS.values() for name in group]


def add_flags(parser: ArgumentParser) -> None:
    """Add the settings. They come last, so that a command's own flags are listed before them."""
    for title, values in GROUPS.items():
        group = parser.add_argument_group(title)
        for name, value in values.items():
            switch: dict[str, Any] = {"nargs": "?", "const": "true"} if value == _SWITCH else {}
            flag = f"--{name.replace('_', '-')}"
            group.add_argument(flag, metavar=value, help=_HELP[name], **switch)
            if name == "cumulative":
                negated: dict[str, Any] = {"dest": name, "action": "store_const", "const": "false"}
                group.add_argument("--no-cumulative", help="as --cumulative false", **negated)
