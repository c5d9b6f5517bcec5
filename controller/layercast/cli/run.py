"""The `layercast run` command, which starts the controller."""

import gc
import logging
import socket
from argparse import SUPPRESS, ArgumentParser, Namespace
from functools import partial

from layercast.cli import flags
from layercast.model.errors import InputError

_LEVELS = "debug", "info", "warning", "error"


def configure(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--policy", metavar="P", help="a file or a shipped name; SIGHUP reloads it")
    add("--topo", metavar="T", help="names, costs and capacities; SIGHUP reloads it too")
    for name, port, meaning in (
        ("listen", 6653, "switches and their databases"),
        ("http", 8080, "the API and dashboard"),
    ):
        described = f"for {meaning} (default %(default)s)"
        add(f"--{name}", metavar="HOST:PORT", default=f"127.0.0.1:{port}", help=described)
    flags.add_undirected(parser)
    flags.add_plugin(parser)
    flags.add_app(parser)
    flags.add_token(parser)
    add("--read-token", metavar="TOKEN", help="one that only reads; or set LAYERCAST_READ_TOKEN")
    flags.add_public_url(parser)
    add("--state", metavar="DIR", help="for the API's changes (default: the user's state folder)")
    add("--cluster", metavar="URL", help="etcd://[USER@]HOST:PORT[,...], or etcds:// for TLS")
    add("--etcd-ca", metavar="FILE", help="the authority that has signed etcd's certificate")
    add("--etcd-cert", metavar="FILE", help="a client certificate for etcd,")
    add("--etcd-key", metavar="FILE", help="and its key")
    add("--no-probe", action="store_true", help="never measure a link with packet trains")
    add("--log-format", choices=("text", "json"), default="text", help="(default %(default)s)")
    add("--log-level", choices=_LEVELS, default="info", help="the lowest (default %(default)s)")
    flags.add_tls(parser, "switches")
    add("--also-serve", type=int, help=SUPPRESS)  # a listening socket that the lab hands down
    add("--lab", help=SUPPRESS)


def run(arguments: Namespace) -> None:
    gc.disable()  # Starting makes no garbage, and `launch` then collects only at quiet moments.
    from layercast.app.settings import Settings
    from layercast.app.state import FolderStore, default_folder
    from layercast.experiments.plugins import Plugins
    from layercast.formats.topology.foreign import Assumptions
    from layercast.formats.topology.reading import read_topology
    from layercast.web.proxy import PublicUrl

    tls, tokens = flags.tls(arguments), flags.tokens(arguments)
    if arguments.cluster and arguments.state:
        raise InputError("with --cluster the state lives in etcd; leave out --state")
    etcd_files = arguments.etcd_ca, arguments.etcd_cert, arguments.etcd_key
    if any(etcd_files) and not arguments.cluster:
        raise InputError("--etcd-ca, --etcd-cert and --etcd-key need --cluster")
    public_url = PublicUrl.parse(arguments.public_url) if arguments.public_url else None
    address = flags.address(flags.flag(arguments, "listen"))
    assumed = Assumptions(undirected=arguments.undirected)
    topology_file = partial(read_topology, arguments.topo, assumed) if arguments.topo else None
    topology = topology_file() if topology_file else None
    cluster = None
    if arguments.cluster:
        from layercast.app.cluster import Cluster
        from layercast.app.etcd import EtcdTls

        cluster = Cluster(arguments.cluster, EtcdTls(*etcd_files))
    methods = Plugins(arguments.plugin).load_now()
    sockets = [flags.http_socket(flags.flag(arguments, "http"), tokens.administrator)]
    if arguments.also_serve is not None:
        sockets.append(socket.socket(fileno=arguments.also_serve))

    from layercast.app.launcher import launch
    from layercast.app.listener import Listener
    from layercast.app.log import log_to_stderr
    from layercast.app.runtime import Runtime
    from layercast.experiments.lab.remote import ask_lab
    from layercast.web.served import LabLink
    from layercast.web.server import build_app, serve

    log_to_stderr(arguments.log_format == "json", arguments.log_level)
    log = logging.getLogger("layercast")
    for note in topology.notes if topology else ():
        log.info("note: %s", note)
    listener = Listener(address, tls)
    # The address is bound first, so that a second controller cannot write the first one's state.
    store = cluster or FolderStore(arguments.state or default_folder(arguments.policy, address))
    settings = Settings(arguments.policy, topology, store, methods)
    runtime = Runtime(settings, topology_file, not arguments.no_probe, cluster)
    lab = LabLink(partial(ask_lab, arguments.lab)) if arguments.lab else None
    serve(build_app(runtime, tokens, lab, public_url), sockets)
    log.info(
        "switches connect to %s:%d; the dashboard is at %s", *address, flags.url_of(sockets[0])
    )
    launch(runtime, listener, arguments.app)
