"""Running a function in network, mount and process namespaces of its own.

When the function returns or its caller is killed, the kernel ends every process in the namespaces
and frees every interface and file. So nothing is left behind, and several labs can run at once.
A user other than root gets a user namespace too, and is root in there.
"""

import ctypes
import os
import pickle
import shutil
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from layercast.model.errors import LayercastError

T = TypeVar("T")

SCRATCH = Path("/run")  # a fresh tmpfs, in there

_PACKAGES = {
    "mnexec": "mininet",
    "ovs-vswitchd": "openvswitch-switch",
    "ethtool": "ethtool",
    "tc": "iproute2",
    "ifconfig": "net-tools",
}
_NEW_MOUNTS, _NEW_USERS, _NEW_PIDS, _NEW_NETWORK = 0x20000, 0x10000000, 0x20000000, 0x40000000
# These settings under /proc/sys keep user namespaces from all but root, if they have these values.
_BARS = {
    "user.max_user_namespaces": "0",
    "kernel.unprivileged_userns_clone": "0",
    "kernel.apparmor_restrict_unprivileged_userns": "1",
}
_SET_PARENT_DEATH_SIGNAL = 1
_SYSTEM_PATH = "/usr/local/sbin:/usr/sbin:/sbin"
_WITHOUT_ROOT = "use sudo, or `layercast simulate`"


def lab_obstacle() -> str | None:
    """Return the reason why the lab cannot run on this machine, or None if it can."""
    if sys.platform != "linux":
        return "the lab needs Linux; `layercast simulate` works anywhere"
    for name, barring in _BARS.items() if os.geteuid() else ():
        with suppress(OSError):
            if Path("/proc/sys", *name.split(".")).read_text().strip() == barring:
                return f"the sysctl {name}={barring} bars user namespaces; {_WITHOUT_ROOT}"
    path = f"{os.environ.get('PATH', '')}:{_SYSTEM_PATH}"
    missing = [
        package for program, package in _PACKAGES.items() if not shutil.which(program, path=path)
    ]
    return f"the lab needs more programs: apt install {' '.join(missing)}" if missing else None


def is_real_root() -> bool:
    """Return whether this process is the machine's root, and not only a user namespace's."""
    return not os.geteuid() and Path("/proc/self/uid_map").read_text().split()[2] != "1"


def run_in_namespaces(function: Callable[[], T]) -> T:
    """Call the function in new namespaces, and return its result or raise its exception.

    Ctrl-C reaches the function as a KeyboardInterrupt.
    """
    if obstacle := lab_obstacle():
        raise LayercastError(obstacle)
    sys.stdout.flush()
    sys.stderr.flush()
    reader, writer = os.pipe()
    if not (child := os.fork()):
        os.close(reader)
        _be_the_parent_of_init(function, writer)
    os.close(writer)
    previous = signal.signal(signal.SIGINT, lambda *_: _pass_on_interrupt(child))
    try:
        with os.fdopen(reader, "rb") as pipe:
            outcome = pipe.read()
    finally:
        signal.signal(signal.SIGINT, previous)
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
    if not outcome:
        raise LayercastError("the lab was killed")
    failed, value = pickle.loads(outcome)
    if failed:
        raise value
    return value


def _pass_on_interrupt(pid: int) -> None:
    with suppress(OSError), open("/dev/tty") as terminal:
        if os.tcgetpgrp(terminal.fileno()) == os.getpgrp() and sys.stdin.isatty():
            return  # the terminal has told the whole group
    with suppress(ProcessLookupError):
        os.kill(pid, signal.SIGINT)


def _be_the_parent_of_init(function: Callable[[], Any], writer: int) -> NoReturn:
    try:
        _call("prctl", _SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        with _naming_the_obstacle(is_root := not os.geteuid()):
            if not is_root:
                _become_root()
            _call("unshare", _NEW_PIDS | _NEW_MOUNTS | _NEW_NETWORK)
        if init := os.fork():
            signal.signal(signal.SIGINT, lambda *_: _pass_on_interrupt(init))
            os.waitpid(init, 0)
            os._exit(0)
        _call("prctl", _SET_PARENT_DEATH_SIGNAL, signal.SIGKILL)
        with _naming_the_obstacle(is_root):
            _furnish()
        outcome = pickle.dumps((False, function()))
    except BaseException as error:
        error.add_note("".join(traceback.format_exception(error)))
        try:
            outcome = pickle.dumps((True, error))
            pickle.loads(outcome)
        except Exception:
            outcome = pickle.dumps((True, RuntimeError(error.__notes__[-1])))
    try:
        sys.stdout.flush()
        sys.stderr.flush()
        with os.fdopen(writer, "wb") as pipe:
            pipe.write(outcome)
    finally:
        os._exit(0)


@contextmanager
def _naming_the_obstacle(is_root: bool) -> Iterator[None]:
    try:
        yield
    except (OSError, LayercastError) as error:
        remedy = "a container needs --privileged" if is_root else _WITHOUT_ROOT
        cause = getattr(error, "strerror", error)
        raise LayercastError(f"the lab cannot make its namespaces ({cause}); {remedy}") from None


def _become_root() -> None:
    maps = {"setgroups": "deny", "uid_map": f"0 {os.geteuid()} 1", "gid_map": f"0 {os.getegid()} 1"}
    _call("unshare", _NEW_USERS)
    for name, text in maps.items():
        Path("/proc/self", name).write_text(text)


def _call(name: str, *arguments: int) -> None:
    if getattr(ctypes.CDLL(None, use_errno=True), name)(*arguments):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def _furnish() -> None:
    os.environ["PATH"] = f"{os.environ.get('PATH', '')}:{_SYSTEM_PATH}"
    run("mount", "--make-rprivate", "/")
    for kind, place in (("proc", "/proc"), ("sysfs", "/sys"), ("tmpfs", SCRATCH)):
        run("mount", "-t", kind, kind, place)
    run("ip", "link", "set", "lo", "up")
    with suppress(OSError):  # or the switches' own ends of the links would chatter
        Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").write_text("1")


def has_netem() -> bool:
    """Return whether the kernel can emulate delays. Call this only inside the namespaces."""
    try:
        run("tc", "qdisc", "add", "dev", "lo", "root", "netem")
    except LayercastError:
        return False
    run("tc", "qdisc", "del", "dev", "lo", "root")
    return True


def run(*command: object, script: str | None = None) -> str:
    done = subprocess.run(
        list(map(str, command)),
        input=script,
        capture_output=True,
        text=True,
        start_new_session=True,
    )
    if done.returncode:
        raise LayercastError(f"{' '.join(map(str, command))[:200]} failed: {done.stderr.strip()}")
    return done.stdout
