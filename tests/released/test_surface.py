"""Programs written against the first release keep working: none of its names may disappear."""

import inspect
import json
import socket
import subprocess
import sys
from argparse import ArgumentParser
from dataclasses import fields
from importlib import import_module

import pytest
from prometheus_client.parser import text_string_to_metric_families

import layercast
from harness.server import free_port, running_controller
from harness.simulation import Simulation
from harness.surface import RELEASED, assert_keeps, key_paths
from layercast.app.cluster import Cluster
from layercast.app.history import History
from layercast.cli import COMMANDS
from layercast.control.chronicle import Chronicle
from layercast.control.events import ShaperRead
from layercast.experiments.scenario import SETTINGS
from layercast.hosts.relay import Relay
from layercast.planner.methods import choices
from layercast.wire.agent import Announcement, Hello, encode

ON_LOOPBACK = "tv --interface lo --group 239.99.0.1 --layer-rates 100k --seconds 0.1 --port {port}"
REPORTING_COMMANDS = {
    "plan": "--topo butterfly --routing coded",
    "partition": "- --layers 2",
    "compare": "--topo ring --layers 2 --partition exact --routing lvmsr",
    "check": "campus",
    "send": ON_LOOPBACK,
    "receive": ON_LOOPBACK,
}


def test_exported_names():
    assert_keeps("exports", (name for name in layercast.__all__ if getattr(layercast, name)))
    assert_keeps("fields of Partition", (field.name for field in fields(layercast.Partition)))
    assert_keeps("settings of plan()", SETTINGS)
    assert issubclass(layercast.InputError, ValueError)


@pytest.mark.parametrize("function", ["plan", "partition"])
def test_arguments_keep_their_names_places_and_defaults(function):
    described = []
    parameters = inspect.signature(getattr(layercast, function)).parameters
    for place, parameter in enumerate(parameters.values()):
        prefix = f"{place}:" if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else ""
        default = "" if parameter.default is parameter.empty else f"={parameter.default}"
        described.append(prefix + parameter.name + default)
    assert_keeps(f"arguments of {function}()", described)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_commands_and_their_flags(command):
    assert command in COMMANDS
    parser = ArgumentParser()
    import_module(f"layercast.cli.{command}").configure(parser)
    flags = (name for action in parser._actions for name in action.option_strings or [action.dest])
    assert_keeps(f"flags of {command}", flags)


def test_method_names():
    assert_keeps("methods", (f"{key}={name}" for key, names in choices().items() for name in names))


@pytest.mark.parametrize("command", REPORTING_COMMANDS)
def test_json_keys_of_the_commands(command):
    arguments = REPORTING_COMMANDS[command].format(port=free_port()).split()
    printed = subprocess.check_output(
        [sys.executable, "-m", "layercast", command, *arguments, "--json"], input=b"1\n2\n4\n"
    )
    assert_keeps(f"keys of {command}", key_paths(json.loads(printed)))


def test_json_keys_of_a_relay_and_a_cluster():
    assert_keeps("keys of relay", Relay(socket.if_nametoindex("lo")).summary())
    assert_keeps("keys of cluster", Cluster(f"etcd://127.0.0.1:{free_port()}").describe())


def test_json_keys_of_the_status_and_its_events():
    ring = Simulation("ring", tell_topology=False, source="10.0.0.1", protect=True)
    history = History()
    Chronicle(history.add, ring.agenda.after).follow(ring.controller)
    ring.join("h1", "h2")
    ring.run(1)
    ring.leave("h1")
    ring.tell_controller(ShaperRead(*ring.hosts["h3"].at, 1e6))
    ring.set_link("s1", "s2", up=False)
    ring.join("h3", layers=1)
    ring.subscribe("h1", ["239.20.0.1"])
    ring.unsubscribe("h2", ring.policy.sessions[0].groups[1:])
    ring.settle()
    assert_keeps("keys of status", key_paths(ring.status()))
    assert_keeps("keys of events", key_paths({event["kind"]: event for event in history.events()}))


def test_json_keys_between_agents_and_the_controller():
    for message in (Hello, Announcement):
        with_every_field = message(*range(1, len(message._fields) + 1))
        assert_keeps(f"keys of {message.__name__}", json.loads(encode(with_every_field)))


def test_routes_and_metrics():
    with running_controller() as client:
        paths = client.get("/openapi.json").json()["paths"]
        routes = [f"{method.upper()} {path}" for path in paths for method in paths[path]]
        routes += [f"GET {path}" for path in ("/", "/openapi.json") if client.get(path).is_success]
        metrics = text_string_to_metric_families(client.get("/metrics").text)
    assert_keeps("routes", routes)
    assert_keeps("metrics", (family.name for family in metrics))
