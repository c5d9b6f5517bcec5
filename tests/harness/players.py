"""Stock ffmpeg in the lab: as a player, and as the manual's sender of replicated streams."""

import re
import subprocess
import textwrap
import threading
import time
from pathlib import Path

from harness.lab import arc, experiment
from harness.networks import topology_of
from layercast.experiments.lab.testbed import wait_for
from layercast.model.script import CapacityChange

ADDRESS = "239.20.0.1"
HOSTS = "h1", "h2", "h3"
MANUAL = Path(__file__).parents[2] / "docs" / "stock-players.md"


class Player:
    """An ffmpeg that is started once, and the time and height of each picture that it decodes."""

    def __init__(self, testbed, host, address=ADDRESS):
        self.pictures, self._keys = [], []
        url = f"udp://@{address}:5004"
        command = "ffmpeg", "-nostats", "-i", url, "-vf", "showinfo=checksum=0", "-f", "null", "-"
        self.process = testbed.start(host, *command, stderr=subprocess.PIPE, errors="replace")
        threading.Thread(target=self._read, daemon=True).start()

    def height(self):
        """That of its last ten pictures, if they agree and it has caught up with its stream."""
        last = self.pictures[-10:]
        heights = {height for _, height in last}
        is_live = len(last) == 10 and 0.2 < last[-1][0] - last[0][0] < 1
        return heights.pop() if is_live and len(heights) == 1 else None

    def first_other_than(self, height, since):
        """When the first key frame of another height came, once ten pictures have followed it."""
        at = next((at for at, other in self._keys if at > since and other != height), None)
        return at if at and self.pictures[-10][0] > at else None

    def _read(self):
        for line in self.process.stderr:
            if found := re.search(r"pts_time:.* s:\d+x(\d+) ", line):
                self.pictures.append((time.monotonic(), int(found[1])))
                self._keys += self.pictures[-1:] * ("iskey:1" in line)


def adaptive_lab():
    """The manual's session, without a sender, and three hosts that each fit another stream."""
    links = "studio-s1:50M s1-s2:20M s2-h1:700k s2-h2:1500k s2-s3:4M s3-h3:10M"
    running = experiment(
        topology_of("studio h1 h2 h3", links),
        mode="replicated",
        adaptive_group=ADDRESS,
        layer_rates="500k,1200k,3M",
    )
    running.senders.pop("tv").kill()
    return running


def start_stock_sender(testbed, video):
    script = re.search(r"(?ms)^    stream\(\).*?\n\n", MANUAL.read_text())[0]
    script = textwrap.dedent(script).replace("\nffmpeg", "\nexec ffmpeg -v error")
    return testbed.start("studio", "sh", "-c", script.replace("talk.mp4", str(video)))


def seconds_to_move(running, player, capacity_bps):
    """Change the link that h3 is behind, and time how long its player takes to show that."""
    before = wait_for(player.height, "a steady picture", 30)
    started = time.monotonic()
    running.apply(CapacityChange(0, {arc(running, "s2", "s3"): capacity_bps}))
    return (
        wait_for(lambda: player.first_other_than(before, started), "another stream", 90) - started
    )
