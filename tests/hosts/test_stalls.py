"""A receiver that is held up, as on a busy machine, loses nothing that has reached its sockets."""

import signal
import socket
import time

from harness.server import free_port
from layercast.hosts import coded
from layercast.hosts.receiver import Receiver
from layercast.hosts.sockets import sending_socket
from layercast.wire import data
from layercast.wire.agent import Announcement, Hello, LayerOffer, SubstreamOffer

OFFER = LayerOffer("239.10.0.1", 1e6, (SubstreamOffer(7000, 1),))


def two_generations():
    encoder = coded.LayerEncoder(layer=0, run=1)
    encoder.configure(OFFER, redundancy=0.0)
    packets = [data.build_packet(data.Packet(data.FILLER, 0, 1, n, 0, b""), 200) for n in range(32)]
    return [datagram for k in (0, 16) for _, datagram in encoder.encode(packets[k : k + 16])]


def test_a_stall_in_the_middle_of_a_generation_does_not_end_it(monkeypatch):
    clock, datagrams = [100.0], two_generations()
    loopback, port = socket.if_nametoindex("lo"), free_port()
    # For each turn of the event loop: the packets that come, and for how long it is held up.
    turns = [(datagrams[:10], 0), ([], 0), (datagrams[10:26], 0), (datagrams[26:], 1), ([], 0)]

    class SlowToLoad(coded.LayerDecoder):
        def __init__(self):
            super().__init__()
            clock[0] += 1

    class HeldUp(Receiver):
        def work(self, now):
            coming, stall_s = turns.pop(0)
            for datagram in coming:
                sock.sendto(datagram, (OFFER.group, port))
            clock[0] += stall_s
            self.finished = not turns
            return super().work(clock[0])

    monkeypatch.setattr(coded, "LayerDecoder", SlowToLoad)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])
    fixed = Announcement("tv", port, (OFFER,), granted=(0,))
    receiver = HeldUp(Hello("receive", "tv"), loopback, fixed=fixed)
    with sending_socket(OFFER.group, loopback) as sock:
        receiver.run()
    assert receiver.summary()["packets"] == 32
