"""Running a command as the user `nobody`."""

import shlex
import sys
from pathlib import Path

import layercast

NOBODY = 65534


def as_nobody(*command, first=":"):
    """Returns a command that runs this one without root, after the shell command `first`.

    Python or the project may lie in a folder that only root can enter. The command then gets a
    mount namespace in which that folder holds nothing else.
    """
    needed = sys.base_prefix, sys.prefix, Path(layercast.__file__).parents[2]
    shown, covered, shut = [], [], set()
    for number, folder in enumerate(Path(folder).resolve() for folder in needed):
        if closed := [above for above in folder.parents if not above.stat().st_mode & 0o001]:
            kept, place = f"/run/{number}", shlex.quote(str(folder))
            shut.add(shlex.quote(str(closed[-1])))
            shown.append(f"mkdir {kept}; mount --rbind {place} {kept}")
            covered.append(f"mkdir -p {place}; mount --rbind {kept} {place}")
    covers = (f"mount -t tmpfs -o mode=755 tmpfs {folder}" for folder in sorted(shut))
    steps = "mount -t tmpfs tmpfs /run", *shown, *covers, *covered, "cd /run", first, 'exec "$@"'
    user = f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"
    folders = (f"{name}=/run" for name in ("HOME", "XDG_CACHE_HOME", "MPLCONFIGDIR"))
    return [
        *("unshare", "--mount", "sh", "-ec", "; ".join(steps), "sh"),
        *("setpriv", *user, "env", "-u", "STATE_DIRECTORY", *folders, *map(str, command)),
    ]
