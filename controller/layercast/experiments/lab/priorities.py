"""Giving a lab's busiest programs their share of the processor, against its many receivers."""

import os
from contextlib import suppress
from pathlib import Path

ENCODER_NICENESS = -7
# A real switch has a processor of its own. One that has had to wait passes its backlog on as a
# burst, which meters drop.
SWITCH_NICENESS = -15


def favour(pid: int, niceness: int) -> None:
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, niceness)
        # Most kernels weigh whole sessions against each other first.
        Path(f"/proc/{pid}/autogroup").write_text(str(niceness))
