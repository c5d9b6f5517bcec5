"""One run in the lab, from the viewers' joins to their scores."""

import time
from typing import NamedTuple

from harness.lab import experiment, star
from layercast.experiments.lab.experiment import Options
from layercast.experiments.lab.namespaces import run_in_namespaces
from layercast.experiments.lab.processes import ReceiverProcess, scratch_file
from layercast.experiments.lab.testbed import wait_for
from layercast.hosts.video.quality import score
from layercast.hosts.video.trial import SCORING_STEP

SETTLING_S = 12  # The sender measures its content and its processor, and the plan follows.


class Seen(NamedTuple):
    """What one viewer has got, once the sender had settled."""

    vmaf: float
    frozen_share: float
    expected: float
    rate_bps: float  # planned
    totals: dict


def watch(clip, capacities_bps, viewers, trouble=None, seconds=20, **keys):
    """Return what each of the `viewers` sees, of the hosts h1, h2 and so on with these links.

    `trouble` is given the experiment when the scored time begins.
    """

    def run():
        running = experiment(star(capacities_bps), None, Options(video=clip), **keys)
        paths = {host: scratch_file(".mkv") for host in viewers}
        processes = {
            host: ReceiverProcess(running.testbed, host, "tv", ["--output", path])
            for host, path in paths.items()
        }
        wait_for(lambda: all(p.counted().get("frames") for p in processes.values()), "pictures")
        time.sleep(SETTLING_S)
        begun_s = {host: process.counted()["watched_s"] for host, process in processes.items()}
        if trouble:
            trouble(running)
        time.sleep(seconds)
        planned = {r["host"]: r for r in running.controller.status()["sessions"][0]["receivers"]}
        for process in processes.values():
            process.stop()
        running.senders["tv"].terminate()
        seen, by_layers = {}, {}
        for host, process in processes.items():
            totals, plan = process.counted(), planned[host]
            # Viewers of the same layers that have lost nothing have seen the same.
            key = host if totals["lost"] else plan["layers"]
            if key not in by_layers:
                times_s = totals["video_start_s"], totals["watched_s"]
                by_layers[key] = score(
                    paths[host], clip, *times_s, 720, SCORING_STEP, begun_s[host]
                )
            vmaf, _, frozen_s = by_layers[key]
            seen[host] = Seen(vmaf, frozen_s / seconds, plan["quality"], plan["rate_bps"], totals)
        return seen

    return run_in_namespaces(run)
