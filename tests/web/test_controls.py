"""`layercast session`, PATCH, SIGHUP and the log, against a controller with emulated switches."""

import json
import signal
import socket
from contextlib import closing, suppress

import pytest

from harness.emulator import Emulator, running
from harness.server import running_controller
from layercast.cli import main
from layercast.experiments.lab.testbed import wait_for

RADIO = "/api/v1/sessions/radio"


@pytest.fixture(scope="module")
def api():
    with running_controller("--topo", "campus", "--policy", "campus") as client:
        yield client


@pytest.fixture
def session(api, capsys):
    def run(*words, status=0):
        assert main(["session", *words, f"--url={api.base_url}"]) == status
        return "".join(capsys.readouterr())

    return run


def test_a_session_is_made_changed_limited_and_ended(api, session):
    session("set", "radio", "source=lab1", "layer-rates=1M,2M", "receivers={lab2: {weight: 2}}")
    session("set", "radio", "protect=true", "layer_rates=")
    keys = {"source": "lab1", "receivers": {"lab2": {"weight": 2}}, "protect": True}
    assert api.get(RADIO).json() == keys | {"name": "radio", "group": "239.10.1.1"}
    assert "radio     lab1     239.10.1.1   off air" in session("list")

    api.put(f"{RADIO}/receivers/lab2", json={"static": True})
    session("limit", "radio", "lab2", "1.5M")
    viewers = json.loads(session("show", "radio", "--json"))["viewers"]
    assert viewers == {"lab2": {"static": True, "max_rate": "1.5M"}}
    session("limit", "radio", "lab2", "none")
    assert api.get(f"{RADIO}/receivers").json() == {"lab2": {"static": True}}

    session("delete", "radio")
    events = api.get("/api/v1/history", params={"session": "radio"}).json()["events"]
    assert len(events) == 6 and {event["kind"] for event in events} == {"change"}
    assert events[-1]["text"] == "session radio is ended (API, from 127.0.0.1)"


def test_a_patch_keeps_the_other_keys_of_the_files_session_until_it_is_reset(api, session):
    changed = api.patch("/api/v1/sessions/tv", json={"layers": 2}).json()
    assert (changed["layers"], changed["max_delay"]) == (2, "50ms")
    assert "layers: 3" in session("reset", "tv")


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("set tv layres=2", "did you mean 'layers'"),
        ("set tv layers", "expected KEY=VALUE"),
        ("set tv source=", "'source' is missing"),
        ("set tw layers=2", "no session 'tw'"),
        ("limit tv lab2 2", "add the unit"),
        ("limit tv nobody 2M", "no host 'nobody'"),
        ("limit tw lab2 none", "no session 'tw'"),
        ("delete a/b", "no session 'a/b'"),
    ],
)
def test_a_slip_is_explained_and_changes_nothing(api, session, words, complaint):
    before = [api.get(f"/api/v1/{path}").json() for path in ("sessions", "history")]
    assert complaint in session(*words.split(), status=2)
    assert [api.get(f"/api/v1/{path}").json() for path in ("sessions", "history")] == before


def test_only_a_peer_with_another_version_is_said_not_to_speak_openflow_13():
    def greet(version):
        with socket.create_connection(("127.0.0.1", client.openflow_port)) as peer:
            peer.sendall(bytes([version, 0, 0, 8, 0, 0, 0, 1]))
            peer.shutdown(socket.SHUT_WR)
            with suppress(ConnectionError):
                assert all(iter(lambda: peer.recv(1000), b""))
        return [w["code"] for w in client.get("/api/v1/status").json()["warning_details"]]

    with running_controller() as client:
        assert greet(4) == greet(6) == []
        assert greet(1) == ["not_openflow_13"]


def test_sighup_takes_a_changed_topology_and_keeps_it_if_the_next_is_wrong(tmp_path, capfd):
    def reload(text):
        count = len(api.get("/api/v1/history").json()["events"])
        path.write_text(text)
        api.process.send_signal(signal.SIGHUP)
        wait_for(lambda: api.get("/api/v1/history").json()["events"][count:], "the reload")

    def names():
        return [switch["name"] for switch in api.get("/api/v1/status").json()["switches"]]

    topology = "switches: {{{0}: 1}}\nhosts: [h]\nlinks: [{{between: [h, {0}]}}]"
    (path := tmp_path / "net.yaml").write_text(topology.format("attic"))
    with (
        running_controller("--topo", path, "--log-format=json") as api,
        closing(Emulator(2, api.openflow_port)) as emulator,
        running(emulator),
    ):
        wait_for(lambda: "attic" in names(), "the first name")
        reload(topology.format("cellar"))
        wait_for(lambda: "cellar" in names(), "the second name")
        reload(topology.format("roof").replace("between", "betwen"))
        wait_for(lambda: "reload_failed" in api.get("/metrics").text, "the warning")
        assert "cellar" in names()
    lines = [json.loads(line) for line in capfd.readouterr().err.splitlines()]
    changes = [line["text"] for line in lines if line.get("kind") == "change"]
    assert changes[0] == "the policy is reloaded; the topology has changed too"
    assert changes[1].startswith(f"nothing is reloaded: {path}:3: unknown key 'betwen'")
