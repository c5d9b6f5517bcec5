"""Where the sessions' sources are."""

from collections.abc import Callable, Iterable
from functools import partial

from layercast.control.events import PortId
from layercast.control.site import Site
from layercast.model.session import Session
from layercast.wire.frames import arp_probe

CHALLENGE_S = 0.8


class Sources:
    """A source moves only once it is silent where it was, so its address cannot be taken."""

    def __init__(self, site: Site, on_move: Callable[[], object]) -> None:
        self.located: dict[str, PortId | None] = {}  # those that the policy names by address
        self._site, self._clock, self._on_move = site, site.clock, on_move
        self._declared = {address: host for host, address in site.topology.addresses.items()}
        self._heard_at: dict[str, float] = {}
        self._contested: set[str] = set()

    def watch(self, addresses: Iterable[str]) -> None:
        self.located = {address: self.located.get(address) for address in addresses}

    def find(self, session: Session) -> tuple[str | None, str]:
        """The source's node, and the address that it sends from, where these are known."""
        fabric = self._site.fabric
        host = self._declared.get(session.source, session.source)
        node = host if host in fabric.port_of else None
        address = self._site.topology.addresses.get(host, "")
        if node is None and session.source in self.located:
            at, address = self.located[session.source], session.source
            node = fabric.node_at.get(at) if at else None
        same_family = (":" in address) == (":" in session.group)
        return node, address if same_family else ""

    def complaints(self, sessions: Iterable[Session]) -> list[str]:
        return [
            f"the source of {s.name}, '{s.source}', is no address, and names need --topo"
            for s in sessions
            if s.source not in self.located and not self._site.topology.network.hosts
        ]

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

    def _challenge(self, address: str, at: PortId) -> None:
        if ":" in address:
            self._site.membership.ask_everyone(at[0], [at[1]])
        else:
            self._site.outbox.emit(at[0], [at[1]], arp_probe(address))

    def _decide(self, address: str, at: PortId, challenged_at: float) -> None:
        self._contested.discard(address)
        if address in self.located and self._heard_at.get(address, 0.0) < challenged_at:
            self._move(address, at)

    def _move(self, address: str, at: PortId | None) -> None:
        self.located[address] = at
        self._heard_at[address] = self._clock.now
        self._on_move()
