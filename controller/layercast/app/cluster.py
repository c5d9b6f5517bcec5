"""A cluster of controllers, in which etcd holds the state and a lease elects the leader.

The etcd revision at which the leader's key was created is the leader's OpenFlow generation id.
Switches refuse any controller with an older id, so even a leader that does not know that it has
been replaced can change nothing.
"""

import logging
import os
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from layercast.app.etcd import Etcd, EtcdError, EtcdTls
from layercast.app.state import State, parse_state
from layercast.model import status
from layercast.model.errors import InputError, LayercastError

LEASE_S = 2
POLL_S = 0.1
RENEW_S = 0.4

log = logging.getLogger(__name__)


class Cluster:
    """This controller's part in the leader election. It is also the `Store` for the state."""

    def __init__(self, url: str, tls: EtcdTls | None = None) -> None:
        self._etcd = Etcd(url, tls or EtcdTls())
        prefix = self._etcd.prefix or "/layercast"
        self._leader_key, self._state_key = f"{prefix}/leader", f"{prefix}/state"
        self.place = f"etcd key {self._state_key}"
        self._name = f"{socket.gethostname()}:{os.getpid()}"
        self._lease: int | None = None
        self._renewed_at = 0.0
        self.generation: int | None = None  # set while this controller leads
        self.leader: str | None = None
        self.error = ""

    @property
    def is_standby(self) -> bool:
        return self.generation is None

    def describe(self) -> status.Cluster:
        return {
            "role": "standby" if self.is_standby else "leader",
            "leader": self.leader,
            "generation": self.generation,
            "etcd": self.error or "up",
        }

    def load(self) -> State:
        if self.leader is None:
            return State()  # etcd has not been reached yet, and an election reads the state again
        stored = self._etcd.get(self._state_key)
        return parse_state(stored.value, self.place) if stored else State()

    def save(self, state: State) -> None:
        if self.generation is None:
            raise LayercastError(
                f"this controller is a standby; the leader is {self.leader or 'not known'}"
            )
        try:
            written = self._etcd.put_if(
                self._leader_key, self.generation, self._state_key, state.text()
            )
        except EtcdError as error:
            raise LayercastError(
                f"etcd is down, so the change cannot be stored ({error})"
            ) from None
        if not written:
            raise LayercastError("this controller is no longer the leader")

    def campaign(self, on_elected: Callable[[], object], on_change: Callable[[], object]) -> None:
        """Start a thread that stands for election and renews the lease.

        The thread calls `on_elected` just before this controller becomes the leader, and
        `on_change` after every change to what `describe` returns.
        """

        def loop() -> None:
            while True:
                before = self.describe()
                try:
                    self._step(on_elected)
                    self.error = ""
                except InputError as error:
                    self.resign()
                    self.error = (
                        f"its state is damaged or does not fit the policy, and is left as it is: "
                        f"{error}"
                    )
                    time.sleep(LEASE_S)
                except Exception as error:
                    # A leader carries on: if another is elected, the switches will say so.
                    self.error = f"down ({error})"
                if self.describe() != before:
                    log.info("cluster: %s", self.describe())
                    on_change()
                time.sleep(POLL_S)

        threading.Thread(target=loop, name="cluster", daemon=True).start()

    def resign(self) -> None:
        """Give up the lease, so that a standby can take over at once."""
        lease, self._lease, self.generation = self._lease, None, None
        if lease:
            with suppress(EtcdError):
                self._etcd.revoke_lease(lease)

    def fenced(self) -> None:
        """Stop leading, because a switch obeys a newer leader. The lease is left to expire."""
        self._lease = self.generation = None

    def _step(self, on_elected: Callable[[], object]) -> None:
        """Renew the lease or try to take a vacant one, and note who leads."""
        if self.generation is not None and time.monotonic() - self._renewed_at < RENEW_S:
            return
        if self._lease and not self._etcd.renew_lease(self._lease):
            self._lease = None
        self._renewed_at = time.monotonic()
        if (held := self._etcd.get(self._leader_key)) is None:
            self._lease = lease = self._etcd.grant_lease(LEASE_S)
            self._etcd.put_if(self._leader_key, 0, self._leader_key, self._name, lease)
            held = self._etcd.get(self._leader_key)
        self.leader = held.value if held else None
        if held is None or held.lease != self._lease:
            self._lease = self.generation = None
        elif self.generation != held.create_revision:
            on_elected()
            self.generation = held.create_revision
