"""How soon the plan follows what really flows, on real switches. Needs root.

A Linux bridge with TBF (a bucket of 15 kB and a queue of 50 ms) sits between two switches, and all
hosts run stock programs. A capacity counts as found once the status has it within a tenth. Each
change comes at another moment of the controller's periods. The base layer's loss is counted from
a minute before the link widens under load, so it includes the trials that find it still narrow.

A session's recovery is the time from a plain group's first packet to the last drop in the viewer's
queue.
"""

import re
import sys
import time
from functools import partial
from statistics import median

from figures import print_table
from harness.lab import GROUP, controlled, link, listed, policy_flag, warned
from harness.networks import topology_of
from harness.shaped_chain import LAYERS, await_capacity, behind_a_shaper, send_layers
from harness.sockets import probe, stopped
from layercast.experiments.lab.namespaces import run, run_in_namespaces
from layercast.experiments.lab.processes import ControllerProcess
from layercast.experiments.lab.testbed import wait_for

PLAIN = "239.77.0.1"


def capacities(phase):
    controller = ControllerProcess(policy_flag(layer_rates=["1.7M", "2M", "3M"]))
    testbed, shaper = behind_a_shaper(2e6, controller)

    def change_to(rate_bps, after_s, then=lambda: None):
        time.sleep(after_s)
        shaper.set_rate(rate_bps)
        then()
        return await_capacity(controller, rate_bps, 130)

    await_capacity(controller, 2e6)
    figures = {"2 -> 20 Mb/s while idle (s)": change_to(20e6, 6 * phase)}
    send_layers(testbed, 1.7e6, 2e6, 3e6)
    probe(testbed, "viewer", "listen", 300, *LAYERS)
    figures["20 -> 2 Mb/s under a load of 6.7 (s)"] = change_to(2e6, 3 + phase)
    wait_for(lambda: not warned(controller, "loses"), "the queue to drain")
    base = probe(testbed, "viewer", "listen", 300, GROUP)
    figures["2 -> 20 Mb/s under load (s)"] = change_to(20e6, 60 + 30 * phase)
    figures["base-layer packets lost meanwhile"] = stopped(base)[GROUP]["lost"]
    figures["what it then counts as (Mb/s)"] = link(controller, "s1", "s2")["capacity_bps"] / 1e6
    change_to(2e6, 3)
    figures["2 -> 20 Mb/s and plugged in again (s)"] = change_to(20e6, 4, shaper.replug)
    return figures


def plain_group(phase):
    topology = topology_of("studio viewer server", "studio-s1:50M s1-viewer:3M server-s1:50M")
    testbed, controller = controlled(topology, *policy_flag(layer_rates=["2M"], weight=1000))
    probe(testbed, "studio", "send", GROUP, 2e6, 60)
    probe(testbed, "viewer", "listen", 60, GROUP, PLAIN)
    wait_for(lambda: listed(controller, "10.0.0.2").get("layers"), "the viewer")
    time.sleep(2 + phase)
    probe(testbed, "server", "send", PLAIN, 3e6, 60)
    wait_for(lambda: controller.status()["plain_groups"][0]["senders"], "the sender", poll_s=0.01)
    started, first_seen_at = time.monotonic(), {}
    while time.monotonic() < started + 6:
        drops = re.search(r"dropped (\d+)", run("tc", "-s", "qdisc", "show", "dev", "s1-eth2"))[1]
        first_seen_at.setdefault(drops, time.monotonic())
        time.sleep(0.02)
    return {"a session's recovery from a plain group (s)": max(first_seen_at.values()) - started}


def main(count=5):
    runs = []
    for phase in (turn / int(count) for turn in range(int(count))):
        measures = (run_in_namespaces(partial(case, phase)) for case in (capacities, plain_group))
        runs.append({name: value for figures in measures for name, value in figures.items()})
    columns = {name: [figures[name] for figures in runs] for name in runs[0]}
    rows = ((name, min(values), median(values), max(values)) for name, values in columns.items())
    print_table(f"Following the traffic, {count} times", ["", "least", "median", "most"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
