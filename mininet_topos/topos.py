"""The shipped topologies for Mininet's own command:

    sudo mn --custom mininet_topos/topos.py --topo campus --link tc \\
        --switch ovs,protocols=OpenFlow13 --controller remote

`--topo file,NAME` takes anything that `layercast --topo` does. Run `mn` from the environment that
Layercast is installed in.
"""

from functools import partial

from layercast.experiments.lab.wiring import Wiring
from layercast.experiments.scenario import with_addresses
from layercast.formats.document import shipped_names
from layercast.formats.topology.reading import read_topology


def wiring(name: str) -> Wiring:
    return Wiring(with_addresses(read_topology(name)))


topos = {name: partial(wiring, name) for name in shipped_names("layercast.topologies")}
topos["file"] = wiring
