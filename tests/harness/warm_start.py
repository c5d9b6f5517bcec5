"""Starting Layercast's long-running commands by forking, which spares each its imports.

The tests start them hundreds of times, and importing took a quarter of the whole run. Each is still
a process of its own, with its own signals, files and exit status. The tests of the commands `lab`
and `demo`, and of the manual, start all of them in the ordinary way.
"""

import ctypes
import gc
import logging
import os
import signal
import subprocess
import sys
import traceback
from functools import partial
from importlib import import_module
from itertools import pairwise

_MODULES = "app.launcher", "web.server", "hosts.sender", "hosts.receiver", "hosts.coded"
_COMMANDS = [[sys.executable, "-m", "layercast", c] for c in ("run", "send", "receive", "relay")]


def preload():
    for name in _MODULES:
        import_module(f"layercast.{name}")


class WarmPopen(subprocess.Popen):
    """Like `Popen`. It also knows the `nsenter` by which a testbed starts a program on a host."""

    def __init__(self, args, **options):
        words = list(map(str, args))
        network = words[1].removeprefix("--net=") if words[0] == "nsenter" else None
        command = words[2:] if network else words
        if command[:4] in _COMMANDS:
            preload()
            inherited = options.get("env") or dict(os.environ), options.get("pass_fds", ())
            options["preexec_fn"] = partial(_become, command[3:], network, *inherited)
        super().__init__(args, **options)


def _become(arguments, network, environment, descriptors):
    """Run the command in place of `exec`, after shedding what a new program would not inherit."""
    status = 1
    try:
        gc.freeze()  # The parent's objects must never close descriptors that are in use again.
        if network:
            assert not ctypes.CDLL(None).setns(os.open(network, os.O_RDONLY), 0)
        bounds = [2, *sorted(descriptors), 2**20]
        for below, above in pairwise(bounds):
            os.closerange(below + 1, above)
        os.environ.clear()
        os.environ.update(environment)
        sys.argv, logging.root.handlers = ["layercast", *arguments], []
        sys.stdin, sys.stdout, sys.stderr = open(0), open(1, "w"), open(2, "w", 1)  # noqa: SIM115
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
        status = import_module("layercast.cli").main()
    except SystemExit as exit:
        status = exit.code
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(status or 0)
