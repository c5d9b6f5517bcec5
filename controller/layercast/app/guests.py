"""Users' own apps, which run beside Layercast's with the framework's usual events and threads."""

import inspect
import logging
import os
import sys
import threading
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from layercast.app import framework
from layercast.app.framework import App, AppManager, cfg, hub, ofproto, select
from layercast.app.runtime import Runtime
from layercast.app.ryu_names import import_ryu_as_os_ken
from layercast.formats.python_file import running_code_of
from layercast.model.errors import InputError
from layercast.model.warnings import Code

MAX_BACKLOG = 10_000  # events that wait for one app
CLOSE_PATIENCE_S = 2.0

_HANDSHAKE_APP = "controller.ofp_handler"
_CLOSE = object()

log = logging.getLogger(__name__)


class Guests:
    """Loads the apps, and the apps and contexts that they need, as the framework's manager does.

    All of that happens on a thread of its own, because Ryu's green threads belong to the thread
    that has made them.
    """

    def __init__(self, modules: Sequence[str], runtime: Runtime) -> None:
        self._mailboxes: list[_Mailbox] = []
        self._runtime = runtime
        started: Future[None] = Future()
        threading.Thread(
            target=self._host, args=(modules, started), name="apps", daemon=True
        ).start()
        started.result()

    def close(self) -> None:
        """Have each app stop and close, but do not wait long for that."""
        for mailbox in self._mailboxes:
            mailbox.append(_CLOSE, None)
        for mailbox in self._mailboxes:
            mailbox.closed.wait(CLOSE_PATIENCE_S)
        sys.stdout.flush()

    def _host(self, modules: Sequence[str], started: Future[None]) -> None:
        try:
            threads = self._start(modules)
        except BaseException as error:
            started.set_exception(error)
            return
        started.set_result(None)
        hub.joinall(threads)

    def _start(self, modules: Sequence[str]) -> list[Any]:
        if framework.NAME != "ryu":
            import_ryu_as_os_ken()
        sys.path.append(os.getcwd())
        manager = AppManager.get_instance()
        ours = set(manager.applications)
        cfg.CONF.clear()  # since modules may declare options only before those are read
        for module in modules:
            with running_code_of(_file_of(module)):
                _check(module, manager.load_app(module))
        manager.load_apps(modules)
        framework.read_no_options()
        if "observe_links" in cfg.CONF:  # of the topology app, which is loaded only if it is needed
            cfg.CONF.set_default("observe_links", True)
        with running_code_of(_file_of(modules[0])):
            contexts = manager.create_contexts()
        if "wsgi" in contexts:
            log.warning("the apps' WSGI routes are not served")
        for module, app_class in manager.applications_cls.items():
            if not module.endswith(_HANDSHAKE_APP):
                with running_code_of(inspect.getfile(app_class)):
                    manager.instantiate(app_class, **contexts)
        apps = [app for name, app in manager.applications.items() if name not in ours]
        self._mailboxes = [_Mailbox(app, self._runtime) for app in apps]
        for app in apps:
            app.logger.setLevel(app.logger.level or logging.INFO)
            with running_code_of(inspect.getfile(type(app))):
                app.start()
            log.info("the app %s is running", app.name)
        return [hub.spawn(mailbox.deliver) for mailbox in self._mailboxes]


class _Mailbox:
    """Stands before an app's queue, which blocks when it is full, so that no one waits for it."""

    def __init__(self, app: Any, runtime: Runtime) -> None:
        self.closed = threading.Event()
        self._app, self._runtime = app, runtime
        self._backlog: deque[tuple[Any, Any]] = deque()
        self._wakeup_pipe, self._wakeup_writer = os.pipe()
        os.set_blocking(self._wakeup_writer, False)
        self._enqueue, app._send_event = app._send_event, self.put

    def put(self, event: Any, state: Any) -> None:
        """Take an event. One from a switch waits until the framework has dealt with it too.

        Otherwise an app could handle a switch's features before its datapath has an id.
        """
        if threading.current_thread() is threading.main_thread():
            self._runtime.post(partial(self.append, event, state))
        else:
            self.append(event, state)

    def append(self, event: Any, state: Any) -> None:
        if len(self._backlog) >= MAX_BACKLOG and event is not _CLOSE:
            text = f"the app {self._app.name} does not keep up, and misses events"
            self._runtime.notice(Code.APP_LAGGING, self._app.name, text)
            return
        self._backlog.append((event, state))
        with suppress(BlockingIOError):
            os.write(self._wakeup_writer, b"!")

    def deliver(self) -> None:
        while True:
            select([self._wakeup_pipe], [], [])
            os.read(self._wakeup_pipe, 65536)
            while self._backlog:
                event, state = self._backlog.popleft()
                if event is _CLOSE:
                    hub.spawn(self._close)
                else:
                    self._enqueue(event, state)

    def _close(self) -> None:
        hub.spawn(self._app.stop)  # which waits for threads that may never end
        hub.sleep(0.2)
        try:
            self._app.close()
        finally:
            self.closed.set()


def _file_of(module: str) -> str:
    """Return the file of a module's name or path, for error messages."""
    if os.path.isfile(module):
        return str(Path(module).resolve())
    try:
        spec = None if module.endswith(".py") else find_spec(module)
    except (ImportError, ValueError) as error:
        raise InputError(f"--app {module}: {error}") from None
    if not spec:
        raise InputError(f"--app {module}: no such module or file")
    return spec.origin or module


def _check(module: str, app_class: type[App] | None) -> None:
    if app_class is None:
        raise InputError(f"--app {module}: defines no app for {framework.NAME}")
    if ofproto.OFP_VERSION not in (app_class.OFP_VERSIONS or [ofproto.OFP_VERSION]):
        raise InputError(f"--app {module}: {app_class.__name__} does not speak OpenFlow 1.3")
