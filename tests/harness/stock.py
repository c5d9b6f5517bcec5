"""Mininet's own `mn` command, under a controller that runs already."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

from layercast.lab.processes import ControllerProcess
from layercast.lab.testbed import start_open_vswitch

# Without the system-wide limits that it would raise.
LAUNCHER = (
    "import mininet.net, runpy, sys; mininet.net.Mininet.inited = True; sys.argv.pop(0); "
    "runpy.run_path(sys.argv[0], run_name='__main__')"
)


@contextmanager
def stock_mininet(*arguments):
    """Gives the controller. After the block, all hosts must reach each other."""
    switch = f"--switch=ovs,protocols=OpenFlow13,datapath={start_open_vswitch()}"
    controller = ControllerProcess([])
    controller.wait_until_up()
    mn = sys.executable, "-c", LAUNCHER, Path(sys.executable).with_name("mn")
    prompt = subprocess.Popen(
        [*mn, "--controller=remote,port=6653", switch, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"HOME": "/run"},
    )
    yield controller
    assert " 0% dropped" in prompt.communicate("pingall 2\nexit\n", timeout=90)[0]
