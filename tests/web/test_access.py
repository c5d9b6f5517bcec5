"""The three tokens."""

import pytest

from harness.server import running_controller
from layercast.cli import main

ADMINISTRATOR, READER = "pässword-Ж", "just looking"
TV = "/api/v1/sessions/tv"


@pytest.fixture(scope="module")
def api():
    flags = (
        f"--token= {ADMINISTRATOR}\n",
        f"--read-token={READER}",
        "--policy=fixed",
        "--topo=campus",
    )
    with running_controller(*flags) as client:
        yield client


def bearing(token, scheme="Bearer"):
    return {"Authorization": f"{scheme} {token}".encode()}


def test_each_token_opens_what_it_is_for_and_no_more(api):
    playlist = api.get("/api/v1/access", headers=bearing(READER)).json()["playlist"]
    viewer = playlist.partition("?token=")[2]
    requests = [("GET", path) for path in ("/", "/playlist.m3u", "/metrics", "/api/v1/status")]
    requests += [("HEAD", "/api/v1/history"), ("PATCH", TV), ("PUT", "/api/v1/drains/s9")]
    for token, codes in {
        ADMINISTRATOR: [200, 200, 200, 200, 200, 200, 404],
        READER: [200, 200, 200, 200, 200, 403, 403],
        viewer: [200, 200, 403, 403, 403, 403, 403],
        "wrong": [200, 401, 401, 401, 401, 401, 401],
    }.items():
        assert [api.request(*r, headers=bearing(token)).status_code for r in requests] == codes
    assert api.get(f"/{playlist}").text == "#EXTM3U\n#EXTINF:-1,tv\nudp://@239.10.0.1:5004\n"
    assert api.get("/metrics", headers=bearing(READER, "BEARER")).is_success


def test_the_administrators_token_is_of_no_use_in_a_url(api):
    for method, path in (("GET", "/playlist.m3u"), ("GET", "/api/v1/status"), ("DELETE", TV)):
        answer = api.request(method, path, params={"token": ADMINISTRATOR})
        assert answer.status_code == 401 and "not taken in a URL" in answer.json()["error"]
    assert api.get("/api/v1/status", params={"token": READER}).is_success
    assert api.delete(TV, params={"token": READER}).status_code == 403


def test_the_commands_say_what_is_wrong_with_a_token(api, capsys, monkeypatch):
    def run(*words):
        return main([*words, f"--url={api.base_url}"]), "".join(capsys.readouterr())

    assert "needs a token" in run("status")[1]
    assert "that token is wrong" in run("status", "--token=Ω")[1]
    monkeypatch.setenv("LAYERCAST_READ_TOKEN", READER)
    assert run("status")[0] == 0 and "can only read" in run("session", "delete", "tv")[1]
    status, url = run("session", "playlist", f"--token={ADMINISTRATOR} ")
    assert status == 0 and api.get(url.strip()).is_success


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [("--read-token=a", "set LAYERCAST_TOKEN too"), ("--read-token=a --token=a", "must differ")],
)
def test_a_read_only_token_that_would_protect_nothing_is_refused(flags, complaint, capsys):
    assert main(["run", *flags.split()]) == 2 and complaint in capsys.readouterr().err
