import json
import signal
import socket
import subprocess
import sys

import pytest
from prometheus_client.parser import text_string_to_metric_families

import layercast
from harness.server import free_port, running_controller

RADIO = "/api/v1/sessions/radio"


@pytest.fixture(scope="module")
def api():
    with running_controller("--topo", "campus", "--policy", "campus") as client:
        yield client


def test_a_session_is_listed_before_its_source_is_seen(api):
    assert (
        api.get("/api/v1/status").json()["sessions"][0].items()
        >= {"name": "tv", "source": "studio", "receivers": []}.items()
    )
    printed = subprocess.check_output(
        [sys.executable, "-m", "layercast", "status", "--url", str(api.base_url)], text=True
    )
    assert "tv from studio" in printed


def test_sessions_are_put_read_back_and_deleted(api):
    assert api.put(RADIO, json={"source": "lab1", "layers": 2, "protect": True}).status_code == 201
    stored = api.get(RADIO).json()
    assert stored == {
        "name": "radio",
        "source": "lab1",
        "layers": 2,
        "protect": True,
        "group": "239.10.1.1",
    }
    assert api.put(RADIO, json=stored).status_code == 200
    assert [session["name"] for session in api.get("/api/v1/status").json()["sessions"]] == [
        "tv",
        "radio",
    ]
    assert [
        api.delete(RADIO).status_code,
        api.get(RADIO).status_code,
        api.delete(RADIO).status_code,
    ] == [204, 404, 404]


@pytest.mark.parametrize(
    ("body", "complaint"),
    [
        ('{"source": "lab1", "layres": 2}', "did you mean 'layers'"),
        ('{"source": "lab1", "name": "other"}', "as in the URL"),
        ('{"source": "lab1", "group": "239.10.0.2"}', "overlaps session 'tv'"),
        ('{"source": "nobody"}', "no host 'nobody'"),
        ("[1]", "expected keys and values"),
        ('{"source": ', "request:"),
        (b"\xff\xfe", "not UTF-8"),
        (" " * 2**21, "larger than"),
    ],
    ids=range(8),
)
def test_a_bad_body_is_explained_and_changes_nothing(api, body, complaint):
    response = api.put(RADIO, content=body)
    assert response.status_code == 400 and complaint in response.json()["error"]
    assert api.get(RADIO).status_code == 404


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Host": "rebound.example"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_another_sites_page_can_neither_read_nor_write(api, headers):
    assert api.get("/api/v1/status", headers=headers).status_code == 403
    assert api.put(RADIO, json={"source": "lab1"}, headers=headers).status_code == 403


def test_the_event_stream_starts_with_the_status_and_follows_changes(api):
    with api.stream("GET", "/api/v1/events") as response:
        documents = (
            json.loads(line[6:])
            for line in response.iter_lines()
            if line.startswith('data: {"hosts"')
        )
        assert len(next(documents)["sessions"]) == 1
        api.put(RADIO, json={"source": "lab1"})
        assert any(len(document["sessions"]) == 2 for document in documents)
    api.delete(RADIO)


def test_metrics_and_the_schema(api):
    names = {family.name for family in text_string_to_metric_families(api.get("/metrics").text)}
    assert {"layercast_switches", "layercast_session_fairness"} <= names
    assert all(name.startswith("layercast_") for name in names)
    body = api.get("/openapi.json").json()["paths"]["/api/v1/sessions/{name}"]["put"]["requestBody"]
    assert "layer_rates" in body["content"]["application/json"]["schema"]["properties"]


def test_a_peer_that_is_no_switch_does_no_harm(api):
    with socket.create_connection(("127.0.0.1", api.openflow_port)) as peer:
        peer.sendall(b"\x01\x00\x00\x08\x00\x00\x00\x01")
        assert all(iter(lambda: peer.recv(1000), b""))
    assert api.get("/healthz").json() == {"status": "ok"}


def test_a_source_that_cannot_be_found_by_name_is_pointed_out():
    with running_controller("--policy", "campus") as client:
        assert "names need --topo" in client.get("/api/v1/status").json()["warnings"][0]
        assert client.put("/api/v1/sessions/a%2Fb", json={"source": "::1"}).json()["name"] == "a/b"


def test_status_watch_prints_each_change_and_outlives_the_controller():
    with running_controller() as client:
        command = sys.executable, "-m", "layercast", "status", "--watch", f"--url={client.base_url}"
        client.put(RADIO, json={"source": "10.0.0.1"})
        watcher = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
        assert any("radio" in line for line in watcher.stdout)
        client.put("/api/v1/sessions/lecture", json={"source": "10.0.0.2"})
        assert any("lecture" in line for line in watcher.stdout)
    assert any("no controller answers" in line for line in watcher.stdout)
    watcher.send_signal(signal.SIGINT)
    assert watcher.wait(10) == 0


def test_changes_survive_a_kill(tmp_path):
    with running_controller("--state", tmp_path) as client:
        client.put(RADIO, json={"source": "10.0.0.1", "layer_rates": ["1M"]})
        assert client.put(
            f"{RADIO}/receivers/10.0.0.2", json={"static": True, "max_rate": "2M"}
        ).is_success
    with running_controller("--state", tmp_path) as client:
        assert client.get(RADIO).json()["layer_rates"] == ["1M"]
        assert client.get(f"{RADIO}/receivers").json() == {
            "10.0.0.2": {"static": True, "max_rate": "2M"}
        }
        client.process.send_signal(signal.SIGINT)
        assert client.process.wait(10) == 0


def test_changes_are_stored_by_default_shown_and_returned_to_the_file(tmp_path, monkeypatch, capfd):
    monkeypatch.delenv("STATE_DIRECTORY")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    policy, port, news = tmp_path / "policy.yaml", free_port(), "/api/v1/sessions/news"
    policy.write_text("sessions: [{name: news, source: 10.0.0.1}, {name: sport, source: 10.0.0.1}]")
    with running_controller("--policy", policy, openflow_port=port) as client:
        client.put(news, json={"source": "10.0.0.1", "allow": "10.0.0.2"})
        client.put(f"{news}/receivers/10.0.0.2", json={"max_rate": "1M"})
        client.delete("/api/v1/sessions/sport")
    capfd.readouterr()
    with running_controller("--policy", policy, openflow_port=port) as client:
        (place,), log = tmp_path.glob("layercast/*/state.json"), capfd.readouterr().err
        assert client.get(news).json()["allow"] == "10.0.0.2"
        stored = client.get("/api/v1/status").json()["stored"]
        assert stored == {"place": str(place), "replaced": ["news"], "deleted": ["sport"]}
        assert f"are stored in {place}" in log
        assert "replaces the policy file's session 'news'" in log
        assert "deletes the policy file's session 'sport'" in log
        codes = [client.delete(f"/api/v1/changes/{n}").status_code for n in ("news", "sport", "x")]
        assert codes == [204, 204, 404]
        assert client.get(f"{news}/receivers").json() == {}
        assert client.get("/api/v1/sessions").json()["sessions"] == [
            {"name": "news", "source": "10.0.0.1", "group": "239.10.0.1"},
            {"name": "sport", "source": "10.0.0.1", "group": "239.10.1.1"},
        ]


def test_a_controller_that_cannot_store_runs_and_refuses_changes(monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", "/dev/null/state")
    with running_controller("--policy", "campus", openflow_port=free_port()) as client:
        status = client.get("/api/v1/status").json()
        assert status["warnings"][-1].startswith("changes are refused: cannot write /dev/null/")
        assert client.delete("/api/v1/sessions/tv").status_code == 503
        assert client.get("/api/v1/sessions/tv").is_success


def test_a_slip_in_the_url_makes_no_session_of_its_own(api):
    body, channel = {"source": "lab1", "channels": 2}, f"{RADIO}-2/receivers"
    assert api.put(f"{RADIO}/", json=body).json()["name"] == "radio"
    for slip in ("//", "%2F", "/receivers", "/receivers/"):
        assert api.put(f"{RADIO}{slip}", json=body).status_code == 400
    assert api.put(f"{channel}/lab2/", json={"max_rate": "1M"}).is_success
    assert api.get(f"{channel}/").json() == {"lab2": {"max_rate": "1M"}}
    assert [api.delete(f"{channel}/lab2").status_code, api.get(channel).json()] == [204, {}]
    assert api.delete(f"{RADIO}/").status_code == 204
    assert [keys["name"] for keys in api.get("/api/v1/sessions/").json()["sessions"]] == ["tv"]


def test_the_status_and_the_metrics_give_the_version(api):
    assert api.get("/api/v1/status").json()["version"] == layercast.__version__
    assert (
        f'layercast_build_info{{version="{layercast.__version__}"}} 1' in api.get("/metrics").text
    )


@pytest.mark.parametrize("path", ["/", "/healthz", "/metrics", "/api/v1/events", RADIO])
def test_head_has_the_status_and_type_of_get(api, path):
    with api.stream("GET", path) as expected:
        head = api.head(path)
    assert (head.status_code, head.content) == (expected.status_code, b"")
    assert head.headers["content-type"] == expected.headers["content-type"]
