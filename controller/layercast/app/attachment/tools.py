"""Open vSwitch's own commands, and `ip`."""

import json
import shutil
import subprocess
from collections.abc import Iterable, Sequence
from typing import Any

from layercast.model.errors import LayercastError

Command = Sequence[str]  # one of the commands that `ovs-vsctl` takes, separated by "--"

_ALL_VERSIONS = ",".join(f"OpenFlow1{minor}" for minor in range(6))


def run(program: str, *arguments: str, script: str | None = None) -> str:
    path = shutil.which(program) or shutil.which(program, path="/usr/sbin:/sbin")
    if path is None:
        raise LayercastError(f"{program} is not installed; run this on the switch's machine")
    # A session of its own keeps it running if the terminal is lost with the bridge's traffic.
    done = subprocess.run(
        [path, *arguments], input=script, capture_output=True, text=True, start_new_session=True
    )
    if done.returncode:
        raise LayercastError(done.stderr.strip() or f"{program} has failed")
    return done.stdout


def vsctl(*commands: Command) -> list[str]:
    """Run the commands as one transaction, and return the lines that they print."""
    words = (word for command in commands for word in ("--", *command))
    return run("ovs-vsctl", "--timeout=20", *words).splitlines()


def ofctl(*arguments: str, script: str | None = None) -> str:
    return run("ovs-ofctl", f"--protocols={_ALL_VERSIONS}", *arguments, script=script)


def ip(*arguments: str) -> Any:
    return json.loads(run("ip", "-json", *arguments))


def references(table: str, record: str, column: str) -> list[str]:
    """Return the UUIDs of the rows that a column refers to."""
    (listed,) = vsctl(["get", table, record, column])
    return listed.strip("[]").replace(",", " ").split()


def assignments(table: str, record: str, columns: Iterable[str]) -> list[str]:
    """Return the words with which `set` or `create` gives these columns their present values."""
    values = vsctl(["get", table, record, *(columns := list(columns))])
    return [f"{column}={value}" for column, value in zip(columns, values, strict=True)]


def text_of(table: str, record: str, column: str) -> str:
    """Return the text in a column, or under a key as in "other_config:hwaddr", or else ""."""
    text = "".join(vsctl(["--if-exists", "get", table, record, column]))
    return json.loads(text) if text.startswith('"') else text
