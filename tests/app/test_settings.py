import shutil
from pathlib import Path

import pytest

from layercast import InputError
from layercast.app.settings import Settings
from layercast.app.state import FolderStore
from layercast.formats.topology import read_topology
from layercast.formats.value import Value
from layercast.model.errors import LayercastError

RELEASED = Path(__file__).parents[1] / "formats" / "released"


def opened(folder, policy=RELEASED / "policy.yaml"):
    return Settings(str(policy), read_topology(RELEASED / "topology.yaml"), FolderStore(folder))


def groups(settings):
    return {session.name: session.group for session in settings.current.policy.sessions}


def test_state_of_the_first_release_opens_whole(tmp_path):
    shutil.copy(RELEASED / "state.json", tmp_path)
    current = opened(tmp_path).current
    assert [(s.name, s.group, s.layer_rates_bps) for s in current.policy.sessions] == [
        ("radio", "239.10.1.1", (128e3,))
    ]
    assert current.overrides == {"radio": {"h1": (True, 2e6)}}


def test_sessions_keep_their_groups_through_changes_reloads_and_restarts(tmp_path):
    policy = tmp_path / "policy.yaml"
    policy.write_text("sessions: [{name: a, source: h1}, {name: b, source: h1}]")
    settings = opened(tmp_path, policy)
    settings.put_session("c", Value.of({"source": "h2"}, "request"))
    expected = groups(settings)
    settings.delete_session("a")
    del expected["a"]
    assert groups(settings) == groups(opened(tmp_path, policy)) == expected
    policy.write_text(
        "sessions: [{name: new, source: h1}, {name: b, source: h1}, {name: c, source: h1}]"
    )
    settings.reload_policy()
    assert groups(settings).items() > expected.items()
    assert settings.session("c")["source"] == "h2"


@pytest.mark.parametrize(
    "text",
    [
        "",
        '{"format": 1, "sessions": {',
        '{"format": 2}',
        "[]",
        '{"format": 1, "sessions": {"x": {"name": "x"}}, "receivers": {}}',
    ],
)
def test_damaged_state_is_reported_and_kept(tmp_path, text):
    (tmp_path / "state.json").write_text(text)
    with pytest.raises(InputError, match=r"state\.json:1"):
        opened(tmp_path)
    assert (tmp_path / "state.json").read_text() == text


def test_state_damaged_while_running_is_not_overwritten_and_the_change_is_refused(tmp_path):
    settings = opened(tmp_path)
    (tmp_path / "state.json").write_text("damaged")
    with pytest.raises(LayercastError, match="left as it is"):
        settings.delete_session("tv")
    assert (tmp_path / "state.json").read_text() == "damaged" and "tv" in groups(settings)
