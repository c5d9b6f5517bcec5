"""Starts the app, and runs it until a signal ends it."""

import gc
import logging
import os
import resource
import signal
import sys
import threading
from contextlib import suppress
from typing import NoReturn

from layercast.app import framework
from layercast.app.listener import Listener
from layercast.app.runtime import Runtime
from layercast.app.ryu_app import LayercastApp


def launch(runtime: Runtime, listener: Listener) -> NoReturn:
    def stop(*_: object) -> None:
        runtime.stop()
        logging.shutdown()
        os._exit(0)  # without waiting for the web server's open streams

    def reload_policy(*_: object) -> None:
        threading.Thread(target=runtime.reload_policy, daemon=True).start()

    signal.signal(signal.SIGINT, stop)
    signal.signal(signal.SIGTERM, stop)
    signal.signal(signal.SIGHUP, reload_policy)
    with suppress(ValueError, OSError):  # a socket per switch
        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65536), most))
    # A join should not wait long for the web server's thread, or for a full collection.
    sys.setswitchinterval(0.0002)
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)
    framework.load_app(LayercastApp, runtime=runtime)
    listener.serve(runtime)
