"""Ending a process that plans for another one, once that other one is gone."""

import os
import threading
import time

_POLL_S = 0.5


def end_with_parent(parent_id: int) -> None:
    """End this process soon after its parent, even if that is killed in the middle of a plan."""

    def watch() -> None:
        while os.getppid() == parent_id:
            time.sleep(_POLL_S)
        os._exit(1)

    threading.Thread(target=watch, name="lifetime", daemon=True).start()
