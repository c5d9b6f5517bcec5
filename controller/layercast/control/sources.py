"""Where the sessions' sources are, when the policy names them by address."""

from collections.abc import Callable, Iterable
from functools import partial

from layercast.control.events import PortId
from layercast.model.clock import Clock

CHALLENGE_S = 0.8


class Sources:
    """A source moves only once it is silent where it was, so its address cannot be taken."""

    def __init__(
        self,
        clock: Clock,
        challenge: Callable[[str, PortId], object],
        on_move: Callable[[], object],
    ) -> None:
        self.located: dict[str, PortId | None] = {}
        self._clock, self._challenge, self._on_move = clock, challenge, on_move
        self._heard_at: dict[str, float] = {}
        self._contested: set[str] = set()

    def watch(self, addresses: Iterable[str]) -> None:
        self.located = {address: self.located.get(address) for address in addresses}

    def heard(self, address: str, at: PortId) -> None:
        if address not in self.located:
            return
        known = self.located[address]
        if known is None:
            self._move(address, at)
        elif known == at:
            self._heard_at[address] = self._clock.now
        elif address not in self._contested:
            self._contested.add(address)
            self._challenge(address, known)
            self._clock.after(CHALLENGE_S, partial(self._decide, address, at, self._clock.now))

    def port_lost(self, at: PortId) -> None:
        for address, known in self.located.items():
            if known == at:
                self._move(address, None)

    def _decide(self, address: str, at: PortId, challenged_at: float) -> None:
        self._contested.discard(address)
        if address in self.located and self._heard_at.get(address, 0.0) < challenged_at:
            self._move(address, at)

    def _move(self, address: str, at: PortId | None) -> None:
        self.located[address] = at
        self._heard_at[address] = self._clock.now
        self._on_move()
