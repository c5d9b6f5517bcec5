"""Starting the app, and running it until a signal ends it."""

import gc
import logging
import os
import resource
import signal
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from math import inf
from typing import NoReturn

from layercast.app import framework
from layercast.app.guests import Guests
from layercast.app.listener import Listener
from layercast.app.runtime import Runtime
from layercast.app.ryu_app import LayercastApp

QUIET_S = 15.0
MAX_WAIT_FOR_QUIET_S = 600.0


def launch(runtime: Runtime, listener: Listener, apps: Sequence[str] = ()) -> None:
    """Set up the process's signals and limits, and serve the switches on this thread."""

    guests = None

    def stop(*_: object) -> None:
        runtime.stop()
        if guests:
            guests.close()
        logging.shutdown()
        os._exit(0)  # without waiting for the web server's open streams

    def reload(*_: object) -> None:
        threading.Thread(target=runtime.reload, daemon=True).start()

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGHUP, reload)
    with suppress(ValueError, OSError):  # a socket per switch
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
    sys.setswitchinterval(0.0002)  # a join should not wait long for another thread
    app = framework.load_app(LayercastApp, runtime=runtime)
    if apps:
        guests = Guests(apps, runtime)
    threading.Thread(target=_collect_cycles, args=(runtime,), name="collector", daemon=True).start()
    runtime.loop.run_until_complete(listener.serve(runtime, app, has_guests=bool(apps)))


def _collect_cycles(runtime: Runtime) -> NoReturn:
    """Run the garbage collector once memory has grown by half, at a quiet moment if one comes.

    A collection stops every thread, for a second in a large network, and finds next to nothing.
    """
    gc.disable()
    gc.freeze()
    blocks, deadline = sys.getallocatedblocks(), inf
    while True:
        revision = runtime.revision
        time.sleep(QUIET_S)
        if sys.getallocatedblocks() < 1.5 * blocks:
            deadline = inf
        elif runtime.revision == revision or time.monotonic() > deadline:
            gc.collect()
            blocks, deadline = sys.getallocatedblocks(), inf
        else:
            deadline = min(deadline, time.monotonic() + MAX_WAIT_FOR_QUIET_S)
