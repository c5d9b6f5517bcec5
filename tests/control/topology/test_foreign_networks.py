"""Seeded runs among foreign switches, routers and VLANs, judged by where packets really go."""

from random import Random

import networkx as nx
import pytest

from harness import packets
from harness.hosts import Router
from harness.simulation import Simulation

PLAIN, ROUTED_SOURCE = "239.77.0.1", "10.7.0.1"
SESSIONS = [
    {"name": "untagged", "source": "10.0.0.1", "group": "239.1.1.1"},
    {"name": "tagged", "source": "10.0.0.1", "group": "239.1.1.1", "vlan": 7},
    {"name": "routed", "source": ROUTED_SOURCE, "group": "239.2.2.1"},
]


class Site:
    """Switches that trunks and bridges connect at random, with hosts on both."""

    def __init__(self, seed):
        self.random = random = Random(seed)
        names = [f"s{n}" for n in range(5)]
        pairs = [(random.choice(names[:n]), names[n]) for n in range(1, 5)]
        self.trunks = [*pairs, tuple(random.sample(names, 2))]
        links = [{"between": list(pair), "capacity": "100M"} for pair in self.trunks]
        links.append({"between": ["unused", "s0"]})
        policy = {"sessions": [keys | {"layer_rates": ["1M", "2M"]} for keys in SESSIONS]}
        topology = {"hosts": {"unused": "10.0.0.99"}, "links": links}
        self.net = Simulation(topology, policy, seed, tell_topology=False, prepare=self._equip)
        self.net.after_each_change.append(self.check_for_loops)
        self.restarted_at = 0
        self.down = self.doubled_at = None

    def _equip(self, net):
        random, names = self.random, list(net.dpids)
        places = [net.add_port(name) for name in names]
        for at in random.sample(sorted(at for at, far in net.peers.items() if at < far), 2):
            net.add_bridge([at, net.peers[at]], passes_lldp=random.random() < 0.5)
            places.append(at)
        ports = [net.add_port(random.choice(names)) for _ in range(3)]
        net.add_bridge(ports, passes_lldp=random.random() < 0.5)
        places.append(ports[0])
        self.spare = [net.add_port(name) for name in random.sample(names, 2)]
        self.late_bridge = None
        for vlan in (0, 7):
            for number in range(1, 6):
                net.add_host(
                    f"h{number}.{vlan}", random.choice(places), f"10.0.0.{number}", vlan=vlan
                )
        net.add_host("router", random.choice(places), "10.0.0.254", router=Router())
        self.hosts = [name for name in net.hosts if name.startswith("h")]

    def step(self):
        net, random, draw = self.net, self.random, self.random.random()
        if draw < 0.1:
            net.set_link(*(self.down or (ends := random.choice(self.trunks))), up=bool(self.down))
            self.down = None if self.down else ends
        elif draw < 0.15:
            self.check_at_rest()
            net.start_controller()
            self.restarted_at = net.now
        elif draw < 0.2:
            self._plug_or_unplug()
        elif draw < 0.4:
            sender, target = random.sample(self.hosts, 2)
            net.send(sender, net.unicast(sender, target))
        else:
            name = random.choice(self.hosts)
            groups = random.choice([(PLAIN,), *(s.groups for s in net.policy.sessions)])
            (net.unsubscribe if groups[0] in net.hosts[name].filters else net.subscribe)(
                name, groups
            )
        net.run(random.choice([0, 0.001, 0.03, 0.5]))

    def _plug_or_unplug(self):
        net = self.net
        if self.late_bridge:
            net.remove_bridge(self.late_bridge)
            self.late_bridge = None
        else:
            self.check_at_rest()
            self.late_bridge, net.may_loop = net.add_bridge(self.spare), True
            net.run(2)
            net.may_loop = False

    def streams(self):
        """Each sender with a group, and the address that it sends from."""
        for vlan in (0, 7):
            yield from ((f"h1.{vlan}", group, None) for group in ("239.1.1.1", "239.1.1.2"))
            yield f"h2.{vlan}", PLAIN, None
        for group in ("239.2.2.1", "239.2.2.2"):
            if group in self.net.hosts["router"].router.joined:
                yield "router", group, ROUTED_SOURCE

    def check_for_loops(self):
        """A stream may be doubled only while the switches take it from a segment to a trunk."""
        net, senders = self.net, ("h1.0", "h1.7")
        if not net.may_loop:
            assert {count for name in senders for count in net.broadcast(name).values()} <= {1}
            copies = (net.trace(name, "239.1.1.1").copies for name in senders)
            assert self.doubled_at is None or net.now < self.doubled_at + 0.05
            is_doubled = any(count > 1 for counts in copies for count in counts.values())
            self.doubled_at = (self.doubled_at or net.now) if is_doubled else None

    def check_at_rest(self):
        net = self.net
        net.run(max(0, self.restarted_at + 8 - net.now))  # for members that are slow to answer
        for host in net.hosts.values():
            net.send(host.name, packets.arp_frame(host.mac, host.address, "10.9.9.9"))
        for _ in range(7):  # the time for a segment's silence, and for a link that is held down
            for sender, group, source in self.streams():
                host = net.hosts[sender]
                net.send(sender, packets.datagram(host.mac, source or host.address, group))
            net.run(1.1 if self._is_as_discovered() else 6)
        net.settle()
        for sender, group, source in self.streams():
            copies = net.trace(sender, group, source).copies
            members = {n for n in self.reachable(sender) if group in net.hosts[n].filters}
            assert members <= copies.keys() and set(copies.values()) <= {1}, (sender, group)
            for name in copies.keys() - members:
                assert self._shares_a_wire(name), f"{name} gets {group} unasked"
            if "router" in self.reachable(sender):
                assert copies["router"] == 1
        for name in self.hosts:
            assert net.broadcast(name) == dict.fromkeys(self.reachable(name), 1)
            for other in self.reachable(name):
                assert net.trace_frame(name, net.unicast(name, other)).copies == {other: 1}
        wanted = any(
            "239.2.2.1" in net.hosts[n].filters
            for n in self.reachable("router")
            if net.hosts[n].vlan == 0
        )
        assert wanted <= ("239.2.2.1" in net.hosts["router"].router.joined)
        assert not [error for switch in net.switches.values() for error in switch.errors]

    def _is_as_discovered(self):
        trunks = self.net.controller.topology.discovery.trunks.values()
        return all(
            trunk.working or not all(map(self.net.fabric.passes, trunk.ends)) for trunk in trunks
        )

    def _shares_a_wire(self, name):
        net, at = self.net, self.net.hosts[name].at
        return (
            name == "router" or at in net.bridges or sum(h.at == at for h in net.hosts.values()) > 1
        )

    def reachable(self, name):
        """The other hosts of its VLAN that a plain learning switch would connect it with."""
        net, graph = self.net, nx.Graph()

        def wire(at):
            return id(net.bridges[at]) if at in net.bridges else min(at, net.peers.get(at, at))

        for dpid, switch in net.switches.items():
            graph.add_edges_from(
                (("switch", dpid), wire((dpid, n))) for n, up in switch.ports_up.items() if up
            )
        graph.add_edges_from((host.name, wire(host.at)) for host in net.hosts.values())
        own = net.hosts[name]
        return {
            other.name
            for other in net.hosts.values()
            if other is not own
            and other.vlan == own.vlan
            and nx.has_path(graph, name, other.name)
            and (other.at != own.at or own.at in net.bridges)
        }


@pytest.mark.parametrize("seed", range(8))
def test_what_a_learning_and_snooping_switch_would_deliver_arrives_once(seed):
    site = Site(seed)
    for _ in range(3):
        for _ in range(20):
            site.step()
        site.check_at_rest()
