"""An observer of a simulation, which checks the promises after every change to any switch."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import accumulate
from math import inf

from harness.promises import CLOSE, check_promises, widest_rates_bps
from harness.streams import repair_reaching, trace_layers

# The bounds of promise 1 on an overload while a change is being installed. The model's switches
# answer at once, and each step of a task takes 1 ms.
MAX_OVERLOAD_FACTOR = 2
MAX_OVERLOAD_S = 0.05

# Promise 5 does not cover a receiver while a plan from before its join may still be rolled out, nor
# anyone between a link's failure and the plan that answers it. In the model either takes this long.
PLAN_AND_ROLLOUT_S = 0.1
# What the manual allows for measuring: a plain group's new rate, and a hidden bottleneck's loss.
NEW_RATE_S, NARROWING_S = 3, 5
TAKE_OVER_S, RETURN_S = 1.5, 5  # for a backup, and for the preferred source
UNNOTICED = 1.04  # A link may be overloaded by this factor without being lowered.
CALM_S, REPAIR_HOLD_S = 10.1, 17  # for a restless viewer, and for repair after the last loss
RELAY_CHANGE_S = 0.001  # after the rollout, for the last announcements to arrive


class Witness:
    """Traces a packet of every layer, and compares where it goes with what the hosts are owed.

    A subscription is a tuple of a session's name, a layer's index and a host's name.
    """

    def __init__(self, simulation):
        self.simulation = simulation
        self.overloads = []  # how long each has lasted
        self._overloaded_since = {}  # by port
        self._reached = set()  # the subscriptions that packets reached at the last look
        self._served = set()  # those of them that were also in the controller's plan
        self._unbroken = set()  # those that packets have reached all through `one_change`
        self._last_told = {}
        self._relays_change_until = {}  # by session and layer
        self._failed_links = frozenset()
        self._failed_at = -inf
        self._contact_lost_at = inf
        self._narrowest_bps = {}  # by arc, the least that a hidden bottleneck has ever passed
        self._rates_known_at = -inf
        self._congested_since = {}  # by port
        self._lossy_until = {}  # by session and host
        self._owed_layers = cache(self._count_owed_layers)
        simulation.after_each_change.append(self.look)

    def look(self):
        reached, loads = self._trace()
        planned = self._planned()
        if self._contact_lost_at == inf:
            self._check_loads(loads)
        reached |= self._excused_by_relays()
        lost = self._reached - reached
        assert not lost & self._served & planned, "a receiver loses a layer of its plan"
        if lost and not self._is_repairing():
            joined_by = min(self.simulation.now, self._contact_lost_at) - PLAN_AND_ROLLOUT_S
            owed = self._owed(joined_by)
            assert not lost & owed, "a receiver loses a layer that it is owed"
        self._reached, self._served = reached, reached & planned
        self._unbroken &= reached

    @contextmanager
    def one_change(self):
        """Check that whoever has a layer both before and after a change has it all the while."""
        self.check_at_rest()
        before, self._unbroken = self._reached, set(self._reached)
        yield
        self.check_at_rest()
        assert before & self._reached <= self._unbroken, "a receiver misses a layer that it keeps"

    @contextmanager
    def out_of_contact(self):
        """Excuse overloads, and what new members lack, since a silent switch prolongs a change."""
        self.check_at_rest()
        self._contact_lost_at = self.simulation.now
        yield
        self.simulation.settle()
        self._contact_lost_at = inf
        self.check_at_rest()

    def set_link(self, ends, up):
        """Fail or restore all links between two switches. Receivers below a failure are excused."""
        self.simulation.set_link(*ends, up=up)
        if not up:
            self._failed_links |= {frozenset(ends)}
            self._failed_at = self.simulation.now
        self._reached &= self._trace()[0]
        self.look()

    def drain(self, name):
        """Drain a link or a switch. No one may lose the picture, or miss a layer that it keeps."""
        simulation = self.simulation
        with self.one_change():
            watching = {(session, host) for session, _, host in self._reached}
            simulation.drain(name)
            self._failed_links |= {frozenset(arc[1:]) for arc in self._out_of_use()}
            ((state, _),) = simulation.await_drains()
        assert watching <= {(session, host) for session, _, host in self._reached}
        if state == "safe":
            unplugged = (at for at, arc in simulation.arc_from.items() if name in arc)
            assert set(unplugged).isdisjoint(self._trace()[1]), "a stream crosses a safe drain"
        return state

    def _out_of_use(self):
        controller = self.simulation.controller
        ends = (trunk.ends[0] for trunk in controller.recovery.drains.trunks_out_of_use())
        return list(map(controller.topology.network_map.arc_from, ends))

    def narrow(self, arc, rate_bps):
        """Hide a bottleneck in a link between switches, or change its rate."""
        at = next(at for at, other in self.simulation.arc_from.items() if other == arc)
        self.simulation.narrow_at(at, rate_bps)
        self._congested_since.pop(at, None)
        self._narrowest_bps[arc] = min(rate_bps, self._narrowest_bps.get(arc, inf))
        self._owed_layers.cache_clear()

    def send(self, host, group, rate_bps):
        """Have a host send to a plain group at another rate."""
        self.simulation.hosts[host].stock_bps[group] = rate_bps
        self._rates_known_at = self.simulation.now + NEW_RATE_S
        self._owed_layers.cache_clear()

    def lose(self, host, session, share):
        """Have a host's agent report this share of lost packets, which may be none."""
        key, now = (session, host), self.simulation.now
        self.simulation.hello(host, "receive", session, needs_repair=share > 0, loss=share)
        if share or self._lossy_until.get(key) == inf:
            self._lossy_until[key] = inf if share else now + REPAIR_HOLD_S

    def set_streaming(self, name, streams):
        """Stop or start a preferred source. Nobody gets it and its backup at once meanwhile."""
        simulation, looks = self.simulation, self.simulation.after_each_change

        def no_one_gets_both():
            for session in (session for session in simulation.sessions if session.backups):
                sources = simulation.sources_of(session)
                first, backup = (
                    {h for g in session.groups for h in simulation.trace(s, g).copies}
                    for s in sources
                )
                assert not first & backup, "a host gets two sources at once"

        self.check_at_rest()
        simulation.hosts[name].streams = streams
        looks[looks.index(self.look)] = no_one_gets_both
        simulation.run(RETURN_S if streams else TAKE_OVER_S)
        looks[looks.index(no_one_gets_both)] = self.look
        self._owed_layers.cache_clear()
        self._reached = self._served = self._trace()[0]
        assert {s for s in self._owed() if s[1] == 0} <= self._reached, (
            "a source takes over too late"
        )
        self.check_at_rest()

    def watch_flows(self, seconds):
        """Run, and check promise 1 against all that flows and the links' real capacities."""
        simulation = self.simulation
        for _ in range(round(seconds / 0.25)):
            simulation.run(0.25)
            self._check_flows()

    def _check_flows(self):
        simulation, congested = self.simulation, set()
        of_sessions = {g.address for s in simulation.sessions for g in s.joinable_groups}
        for port, arc in simulation.arc_from.items():
            offered = list(simulation.traffic.offered_bps(simulation.fabric.links[port]))
            load_bps = sum(rate_bps for _, rate_bps in offered)
            # Plain groups that are alone on a link need leave no headroom.
            has_session = any(header.destination in of_sessions for header, _ in offered)
            headroom = simulation.policy.headroom * has_session
            usable_bps = simulation.network.capacity_bps(arc) * (1 - headroom)
            if simulation.now >= self._rates_known_at and simulation.controller.is_settled:
                assert load_bps <= 1.02 * usable_bps, f"what flows overloads {arc}"
            if (
                port in simulation.bottlenecks
                and load_bps > UNNOTICED * simulation.bottlenecks[port].rate_bps
            ):
                congested.add(port)
                since = max(
                    self._congested_since.setdefault(port, simulation.now), self._rates_known_at
                )
                assert simulation.now - since <= NARROWING_S, (
                    f"a hidden bottleneck in {arc} stays overloaded"
                )
        self._congested_since = {port: self._congested_since[port] for port in congested}

    def check_at_rest(self):
        simulation = self.simulation
        hellos = (hello for host in simulation.hosts.values() for hello in host.hellos.values())
        if any(hello.curve or hello.loss for hello in hellos):
            simulation.run(CALM_S)
        simulation.settle()
        self.look()
        status = simulation.status()
        drained = {arc.id for arc in self._out_of_use()}
        for link in status["links"]:
            link["up"] &= link["id"] not in drained
        # A restored link counts only once it is in use again, which flap damping may put off.
        in_use = {link["id"] for link in status["links"] if link["up"]}
        unused = (arc for arc in simulation.network.links if arc.id not in in_use)
        self._failed_links &= {frozenset((arc.tail, arc.head)) for arc in unused}
        by_name = {session.name: session for session in simulation.sessions}
        listed = {s["name"]: {r["host"] for r in s["receivers"]} for s in status["sessions"]}
        policy = replace(simulation.policy, sessions=tuple(map(by_name.get, listed)))
        lossy = {key for key, until in self._lossy_until.items() if simulation.now < until}
        check_promises(status, policy, self._damped(), lossy)
        self._check_repair(lossy)
        assert not self._overloaded_since, "a link stays overloaded"
        assert self._owed() <= self._reached, "a receiver lacks a layer that it is owed"
        assert self._reached == self._planned()
        for name, session in by_name.items():
            is_closed_channel = name not in listed and session not in simulation.policy.sessions
            assert (set() if is_closed_channel else listed[name]) == self._members(session)
        assert not [error for switch in simulation.switches.values() for error in switch.errors]

    def _check_repair(self, lossy):
        """Repair that a sender may send reaches some lossy receivers once, and no other host."""
        simulation, repaired = self.simulation, set()
        for session in simulation.sessions:
            source = simulation.hosts[simulation.source_of(session)]
            told = source.announcements.get(("send", session.name))
            for layer in (
                k for k, rate_bps in enumerate(told.repair_bps if told else ()) if rate_bps
            ):
                copies = repair_reaching(simulation, session, layer).copies
                assert set(copies.values()) == {1}, "repair reaches no one, or someone twice"
                for host in copies:
                    assert (session.name, host) in lossy, "a host without loss gets repair"
                    assert (session.name, layer, host) in self._reached
                repaired |= {(session.name, layer, host) for host in copies}
            if not (session.rates.fixed_bps or session.is_coded):  # or there may be no room
                losing = {key for key, until in self._lossy_until.items() if until == inf}
                owed = {s for s in self._reached if s[0] == session.name and s[::2] in losing}
                assert not owed or owed & repaired, "no lossy receiver gets repair"

    def _is_repairing(self):
        return self.simulation.now < self._failed_at + PLAN_AND_ROLLOUT_S

    def _damped(self):
        """Return the sessions and hosts of the adaptive receivers that are held after a fall."""
        states = self.simulation.controller.multicast.live.states()
        members = ((s.session.name, r.member) for s in states for r in s.receivers.values())
        return {(name, member.node) for name, member in members if member.is_damped}

    def _excused_by_relays(self):
        """A new plan for a layer that needs a relay may cost a generation, as the manual says."""
        multicast, now = self.simulation.controller.multicast, self.simulation.now
        if not multicast.rollout.is_idle:
            told = [key for key, offer in self._last_told.items() if offer.generation]
            planned = [
                (state.session.name, k)
                for state in multicast.live.states()
                for k, layer in enumerate(state.layers)
                if layer.generation
            ]
            self._relays_change_until |= dict.fromkeys(told + planned, now + RELAY_CHANGE_S)
        return {s for s in self._reached if now < self._relays_change_until.get(s[:2], -inf)}

    def _trace(self):
        """Return the subscriptions that packets reach, and the senders' load on each port."""
        simulation, reached, loads = self.simulation, set(), Counter()
        for session in simulation.sessions:
            adaptive_group, tuned_in = session.addressing.adaptive_group, Counter()
            for layer, addresses in trace_layers(simulation, session, loads, self._last_told):
                for name, address in addresses.items():
                    host = simulation.hosts[name]
                    if not (host.router or host.is_relay):
                        reached.add((session.name, layer, name))
                        tuned_in[name] += address == adaptive_group
                        assert address in host.joined_at, "a host gets a group that it never joined"
            assert set(tuned_in.values()) <= {0, 1}, "a host gets two streams at one address"
        return reached, {port: loads[port] for port in loads if port in simulation.arc_from}

    def _check_loads(self, loads):
        simulation, overloaded = self.simulation, set()
        for port, load_bps in loads.items():
            capacity_bps = simulation.network.capacity_bps(simulation.arc_from[port])
            usable_bps = capacity_bps * (1 - simulation.policy.headroom) * CLOSE
            assert load_bps <= MAX_OVERLOAD_FACTOR * usable_bps, "too large a load"
            if load_bps > usable_bps:
                overloaded.add(port)
                self._overloaded_since.setdefault(port, simulation.now)
        for port, since in list(self._overloaded_since.items()):
            assert simulation.now - since <= MAX_OVERLOAD_S, "too long an overload"
            if port not in overloaded:
                self.overloads.append(simulation.now - self._overloaded_since.pop(port))

    def _members(self, session, joined_by=inf):
        groups = session.groups[0], session.addressing.adaptive_group
        return {
            name
            for name, host in self.simulation.hosts.items()
            if host.vlan == session.addressing.vlan
            and not host.is_relay
            and any(
                group in host.filters and host.joined_at[group] <= joined_by for group in groups
            )
        }

    def _owed(self, joined_by=inf):
        """Return the subscriptions that follow from the joins, the topology and the policy."""
        return {
            (session.name, layer, host)
            for index, session in enumerate(self.simulation.sessions)
            if session.mode.needs_lower_layers  # or else a receiver may be moved to any others
            for host in self._members(session, joined_by)
            for layer in range(self._owed_layers(index, host, self._failed_links))
        }

    def _count_owed_layers(self, index, host, failed_links):
        """Max-min sharing gives a session at least an equal part of a receiver's widest path."""
        simulation = self.simulation
        policy, session = simulation.policy, simulation.sessions[index]
        links = [
            {
                "from": arc.tail,
                "to": arc.head,
                "capacity_bps": min(
                    link.capacity_bps, self._narrowest_bps.get(arc, inf) / UNNOTICED
                ),
                "delay_ms": link.delay_s * 1e3,
                "up": {arc.tail, arc.head} not in failed_links,
            }
            for arc, link in simulation.network.links.items()
        ]
        source, bound_ms = simulation.source_of(session), session.audience.max_delay_s * 1e3
        width_bps = widest_rates_bps({"links": links}, source, bound_ms, policy.headroom).get(
            host, 0.0
        )
        groups = sum(len(host.stock_bps) for host in simulation.hosts.values())
        share_bps = width_bps / (len(simulation.sessions) + groups)
        if session.rates.fixed_bps:
            return sum(total <= share_bps * CLOSE for total in accumulate(session.rates.fixed_bps))
        return 1 if share_bps else 0  # chosen rates always have a base layer that suits everyone

    def _planned(self):
        controller = self.simulation.controller
        if controller.recovery.restart.is_relearning:
            return self._served
        return {
            (state.session.name, layer, receiver.member.node)
            for state in controller.multicast.live.states()
            for receiver in state.receivers.values()
            for layer in receiver.layers
        }
