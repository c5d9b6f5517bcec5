"""Scripts that build a network with Mininet's own calls are read, and start nothing."""

import pytest

from layercast import InputError
from layercast.formats.topology.reading import read_topology

IMPORTS = """
import atexit, os, subprocess, time
from functools import partial
from mininet.clean import cleanup
from mininet.cli import CLI
from mininet.link import Intf, TCLink
from mininet.log import info, setLogLevel
from mininet.net import Mininet
from mininet.node import Controller, Host, OVSKernelSwitch, RemoteController
from mininet.topo import Topo
from mininet.topolib import TreeTopo
"""
HALF = """
class Half(Topo):
    def build(self):
        self.addLink(self.addHost("h1"), self.addSwitch("s1"))
"""
# Each is h1 - s1 - s2 - h2, with 6 Mb/s and 2 ms between the switches.
SCRIPTS = {
    "exported": """
def myNetwork():
    net = Mininet(topo=None, build=False, ipBase="10.0.0.0/8")
    info("*** Adding controller\\n")
    c0 = net.addController(name="c0", controller=RemoteController, ip="127.0.0.1", port=6633)
    s1, s2 = (net.addSwitch(name, cls=OVSKernelSwitch) for name in ("s1", "s2"))
    Intf("eth9", node=s1)
    h1 = net.addHost("h1", cls=Host, ip="10.0.0.1", defaultRoute=None)
    h2 = net.addHost("h2", cls=Host, ip="10.0.0.2", defaultRoute=None)
    net.addLink(h1, s1)
    net.addLink(s1, s2, cls=TCLink, **{"bw": 6, "delay": "2ms"})
    net.addLink(s2, h2)
    net.build()
    for controller in net.controllers:
        controller.start()
    net.get("s1").start([c0])
    CLI(net)

if __name__ == "__main__":
    setLogLevel("info")
    myNetwork()
""",
    "unguarded": """
net = Mininet(link=TCLink)
net.addController(RemoteController("c0", ip="127.0.0.1"))
for n in (1, 2):
    net.addLink(net.addHost(f"h{n}"), net.addSwitch(f"s{n}"))
net.addLink("s1", "s2", bw=6, delay="2ms")
net.start()
while True:
    pass
""",
    "link classes": """
net = Mininet()
h1, h2, s1, s2 = net.addHost("h1", ip=None), net.addHost("h2"), *map(net.addSwitch, ("s1", "s2"))
TCLink(h1, s1), TCLink(h2, s2)
h1.setIP("10.0.0.1/24")
net.delLink(net.addLink(s1, s2))
net.addLink(s1, s2, cls=partial(TCLink, bw=6), delay="2ms")
""",
    "added to a Topo": HALF
    + """
if __name__ == "__main__":
    net = Mininet(topo=Half())
    net.addLink(net.addHost("h2"), net.addSwitch("s2"))
    net.addLink(net["s1"], net["s2"], bw=6, delay="2ms")
    net.pingAll()
""",
}


def read(tmp_path, script, choice=""):
    (tmp_path / "net.py").write_text(IMPORTS + script)
    return read_topology(f"{tmp_path}/net.py{choice}")


@pytest.mark.parametrize("style", SCRIPTS)
def test_each_style_of_script_gives_its_network(tmp_path, style):
    topology = read(tmp_path, SCRIPTS[style])
    network = topology.network
    assert topology.addresses == {"h1": "10.0.0.1", "h2": "10.0.0.2"}
    assert (network.switches, network.switch_of) == (("s1", "s2"), {"h1": "s1", "h2": "s2"})
    trunks = [link[:2] for arc, link in network.links.items() if "h" not in arc.id]
    assert trunks == [(6e6, 0.002)] * 2


def test_a_script_runs_no_program_and_writes_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results.txt").write_text("yesterday's")
    script = """
cleanup()
os.system("touch by-system")
subprocess.call(["touch", "by-call"])
subprocess.check_output("touch by-output", shell=True)
os.popen("touch by-popen").read()
atexit.register(os.mkdir, "at-exit")
open("results.txt", "w").write("today's")
time.sleep(3600)
try:
    net = Mininet(topo=TreeTopo(2, 2))
    net.hosts[0].cmd("touch by-host")
    net.start()
finally:
    os.mkdir("finally")
"""
    assert len(read(tmp_path, script).network.hosts) == 4
    assert sorted(path.name for path in tmp_path.iterdir()) == ["net.py", "results.txt"]
    assert (tmp_path / "results.txt").read_text() == "yesterday's"


def test_a_script_that_clears_up_first_deletes_nothing_and_ends_no_process(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    kept = [tmp_path / "results" / name for name in "abcdefgh"]
    (tmp_path / "results").mkdir()
    for path in kept:
        path.write_text("yesterday's")
    script = """
import pathlib, shutil, signal
os.remove("results/a")
pathlib.Path("results/b").unlink()
os.rename("results/c", "c")
pathlib.Path("results/d").replace("d")
shutil.move("results/e", "e")
os.truncate("results/f", 0)
shutil.copyfile("net.py", "results/g")
shutil.rmtree("results")
os.mkdir("results")
os.makedirs("results/new")
os.kill(os.getpid(), signal.SIGKILL)
Mininet(topo=TreeTopo(2, 2)).start()
"""
    assert len(read(tmp_path, script).network.hosts) == 4
    assert sorted(tmp_path.rglob("*")) == [tmp_path / "net.py", tmp_path / "results", *kept]
    assert {path.read_text() for path in kept} == {"yesterday's"}


def test_a_topo_is_still_read_by_itself_where_the_script_adds_nothing_or_it_is_named(tmp_path):
    fails = 'if __name__ == "__main__":\n    Mininet(topo=Half(*os.sys.argv[1]))'
    assert read(tmp_path, HALF + fails).network.hosts == ("h1",)
    assert read(tmp_path, SCRIPTS["added to a Topo"], ":Half").network.hosts == ("h1",)


@pytest.mark.parametrize(
    ("script", "complaint"),
    [
        ("net = Mininet()\nnet.addHost('h1')\nnet.addLink('h1', s1)", r"net\.py:14: NameError"),
        ("def never_called():\n    Mininet()", "and builds no network"),
        ("os.execvp('true', ['true'])", r"net\.py:12: PermissionError: no program is started"),
        ("os._exit(3)", "has ended its process"),
    ],
)
def test_a_script_that_gives_no_network_is_refused_with_its_line(tmp_path, script, complaint):
    with pytest.raises(InputError, match=complaint):
        read(tmp_path, script)
