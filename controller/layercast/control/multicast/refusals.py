"""The hosts that want a session, but that its `allow` key keeps out."""

from layercast.control.changes import Post, StatusChanged
from layercast.control.edge.addresses import AddressProber
from layercast.control.edge.host_table import Host
from layercast.control.edge.membership import GroupMembership
from layercast.control.multicast.sessions import SessionTable
from layercast.model.clock import Clock
from layercast.model.session import Session

ASK_AGAIN_S = 5.0


class RefusedHosts:
    """Lists the refused hosts, and asks each whether it has an allowed address after all."""

    def __init__(
        self,
        sessions: SessionTable,
        membership: GroupMembership,
        prober: AddressProber,
        post: Post,
        clock: Clock,
    ) -> None:
        self._sessions, self._membership, self._prober = sessions, membership, prober
        self._post, self._clock = post, clock
        self._refused_at: dict[tuple[str, Host], float] = {}  # by session and host
        clock.every(ASK_AGAIN_S, self._review)

    def note(self, session: Session, host: Host) -> None:
        """Record that a host has just been refused."""
        if (session.name, host) not in self._refused_at:
            self._post(StatusChanged())
            self._prober.ask_for_addresses(host, session.audience.allow)
        self._refused_at[session.name, host] = self._clock.now

    def by_session(self) -> dict[str, list[Host]]:
        refused: dict[str, list[Host]] = {}
        for name, host in self._refused_at:
            if self._is_still_refused(name, host):
                refused.setdefault(name, []).append(host)
        return refused

    def _review(self) -> None:
        for name, host in list(self._refused_at):
            if (session := self._sessions.named(name)) and self._is_still_refused(name, host):
                self._prober.ask_for_addresses(host, session.audience.allow)
            else:
                self._post(StatusChanged())
                del self._refused_at[name, host]

    def _is_still_refused(self, name: str, host: Host) -> bool:
        session = self._sessions.named(name)
        if session is None or session.allows(host.addresses):
            return False
        # A refused agent joins no group, so only its recent hellos show that it is still there.
        is_recent = self._clock.now - self._refused_at[name, host] < ASK_AGAIN_S
        groups = session.joinable_groups
        return is_recent or any(self._membership.host_wants(host, group, "") for group in groups)
