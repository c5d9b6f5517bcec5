"""Scripts for a host of the lab that behaves badly towards the session `tv`, for up to a minute."""

_START = """
import socket, time
from layercast.cli import main
from layercast.hosts.sockets import find_interface, joined_socket, sending_socket
from layercast.wire.agent import AGENT_GROUP, AGENT_PORT, Hello, encode

interface = find_interface(None)
control = sending_socket(AGENT_GROUP, interface)

def hello(**fields):
    control.sendto(encode(Hello("receive", "tv", **fields)), (AGENT_GROUP, AGENT_PORT))

def joined():
    return joined_socket("239.10.0.1", 5004, interface)
"""

CALM = _START + "main(['receive', 'tv', '--seconds=60'])"
NEIGHBOURS = {
    "reports 2 kb/s": _START + "main(['receive', 'tv', '--max-rate=2k', '--seconds=60'])",
    "joins twice a second": _START
    + """
for _ in range(120):
    hello()
    with joined():
        time.sleep(0.05)
        hello(wants_key=True)
        time.sleep(0.2)
    time.sleep(0.25)
""",
    "asks for key frames": _START
    + """
with joined():
    for _ in range(3000):
        hello(wants_key=True)
        time.sleep(0.02)
""",
}
