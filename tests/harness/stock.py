"""Mininet's own `mn` command, under a controller that runs already."""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from layercast.experiments.lab.processes import ControllerProcess
from layercast.experiments.lab.testbed import start_open_vswitch

# Without the system-wide limits that it would raise.
LAUNCHER = (
    "import mininet.net, runpy, sys; mininet.net.Mininet.inited = True; sys.argv.pop(0); "
    "runpy.run_path(sys.argv[0], run_name='__main__')"
)


class Prompt:
    """The prompt of a running `mn`, and its `controller`."""

    def __init__(self, process, controller):
        self._process, self.controller = process, controller

    def ask(self, line, pattern):
        """Type a line, and return the first thing in the output that matches the pattern."""
        print(line, file=self._process.stdin, flush=True)
        return next(found[0] for out in self._process.stdout if (found := re.search(pattern, out)))

    def start(self, host, *command, **options):
        """As a Testbed does. The prompt would pass the next line to a command that it runs."""
        pid = self.ask(f"py 'pid=%d' % {host}.pid", r"(?<=pid=)\d+")
        inside = "nsenter", f"--net=/proc/{pid}/ns/net"
        return subprocess.Popen([*inside, *map(str, command)], **options)


@contextmanager
def stock_mininet(*arguments, flags=()):
    """Gives the prompt. After the block, all hosts must reach each other."""
    switch = f"--switch=ovs,protocols=OpenFlow13,datapath={start_open_vswitch()}"
    controller = ControllerProcess(flags)
    controller.wait_until_up()
    mn = sys.executable, "-c", LAUNCHER, Path(sys.executable).with_name("mn")
    process = subprocess.Popen(
        ["timeout", "300", *mn, "--controller=remote,port=6653", switch, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"HOME": "/run", "PYTHONUNBUFFERED": "1"},
    )
    prompt = Prompt(process, controller)
    yield prompt
    assert prompt.ask("pingall 3", r"\d+% dropped") == "0% dropped"
