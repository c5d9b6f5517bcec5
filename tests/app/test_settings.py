import json
import shutil
from pathlib import Path
from random import Random

import pytest

from layercast import InputError
from layercast.app.settings import Settings
from layercast.app.state import FolderStore, default_folder
from layercast.formats.topology.reading import read_topology
from layercast.formats.value import Value
from layercast.model.errors import LayercastError, NotFound

RELEASED = Path(__file__).parents[1] / "formats" / "released"


def opened(folder, policy=RELEASED / "policy.yaml"):
    return Settings(str(policy), read_topology(RELEASED / "topology.yaml"), FolderStore(folder))


def groups(settings):
    return {session.name: session.addressing.group for session in settings.current.policy.sessions}


def test_state_of_the_first_release_opens_whole(tmp_path):
    shutil.copy(RELEASED / "state.json", tmp_path)
    current = opened(tmp_path).current
    assert [(s.name, s.addressing.group, s.rates.fixed_bps) for s in current.policy.sessions] == [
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
        '{"format": 4, "sessions": {}, "receivers": {}, "groups": {}, "drains": {}}',
        '{"format": 3, "sessions": {}, "receivers": {}, "groups": {}, "drains": '
        '[{"name": "s1", "dpids": ["1"], "ports": [2], "force": false}]}',
        '{"format": 2, "sessions": {}, "receivers": {}, "groups": {"x": {"first": "10.0.0.1"}}}',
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


class Site:
    """A policy file that is edited, and the settings of a controller that is restarted."""

    def __init__(self, folder, *names, state="state", **keys_of):
        self.policy, self.state = folder / "policy.yaml", folder / state
        self.write(*names, **keys_of)
        self.restart()

    def write(self, *names, **keys_of):
        sessions = [{"name": name, "source": "h1"} | keys_of.get(name, {}) for name in names]
        self.policy.write_text(json.dumps({"sessions": sessions}))

    def reload(self, *names, **keys_of):
        self.write(*names, **keys_of)
        self.settings.reload_policy()

    def restart(self):
        self.settings = opened(self.state, self.policy)

    def put(self, name, **keys):
        self.settings.put_session(name, Value.of({"source": "h1"} | keys, "request"))

    def limit(self, name, host, rate="1M"):
        self.settings.put_receiver(name, host, Value.of({"max_rate": rate}, "request"))

    def limits(self, name):
        return {
            host: keys.plain()["max_rate"] for host, keys in self.settings.receivers(name).items()
        }

    @property
    def groups(self):
        return groups(self.settings)


def test_a_session_that_is_put_first_takes_no_ones_groups(tmp_path):
    site = Site(tmp_path, "news", "sport")
    expected = {"news": "239.10.0.1", "sport": "239.10.1.1", "arts": "239.10.2.1"}
    site.reload("arts", "news", "sport")
    assert site.groups == expected
    site.restart()
    assert site.groups == expected
    site.write("film", "sport", "arts")  # while the controller is down
    site.restart()
    assert site.groups == {"film": "239.10.3.1", "sport": "239.10.1.1", "arts": "239.10.2.1"}
    site.reload("news", "sport")
    assert site.groups == {"news": "239.10.0.1", "sport": "239.10.1.1"}
    site.write("another")
    site.restart()
    assert site.groups == {"another": "239.10.0.1"}


@pytest.mark.parametrize("seed", range(10))
def test_no_change_moves_a_session_or_gives_its_groups_to_another(tmp_path, seed):
    random, names, site, known = Random(seed), list("abcdefg"), Site(tmp_path, "z"), {}
    for _ in range(30):
        name, listed = random.choice(names), [*random.sample(names, random.randint(0, 4)), "z"]
        match random.randrange(6):
            case 0:
                site.reload(*listed)
            case 1:
                site.write(*listed)
                site.restart()
            case 2:
                site.put(name, layers=random.randint(1, 5))
            case 3 if name in site.groups:
                site.settings.delete_session(name)
            case 4 if name in site.settings.current.replaced + site.settings.current.deleted:
                site.settings.return_to_file(name)
            case _:
                site.restart()
        known = site.groups | known
        assert site.groups.items() <= known.items() and len(set(known.values())) == len(known)


def test_a_put_that_names_no_group_keeps_the_one_that_the_file_named(tmp_path):
    site = Site(tmp_path, "tv", tv={"group": "ff15::7"})
    site.put("tv", mode="replicated", adaptive_group="ff15::100")
    with pytest.raises(InputError, match="must be IPv6 if 'group' is"):
        site.put("tv", mode="replicated", adaptive_group="239.9.9.9")
    site.restart()
    assert site.groups == {"tv": "ff15::7"}


@pytest.mark.parametrize(
    ("keys_of", "complaint"),
    [
        ({"arts": {"group": "239.10.0.2"}}, "'news' overlaps session 'arts' at 239.10.0.2"),
        ({"news": {"channels": 100}}, "'sport' overlaps session 'news' at 239.10.1.1"),
        ({"sport": {"channels": 4, "layers": 2}}, "would move to other groups with 2"),
    ],
)
def test_a_session_that_cannot_keep_its_groups_is_an_error(tmp_path, keys_of, complaint):
    site = Site(tmp_path, "news", "sport", sport={"channels": 4})
    before = site.settings.current
    with pytest.raises(InputError, match=rf"policy\.yaml:1: .*{complaint}"):
        site.reload("arts", "news", "sport", **keys_of)
    assert site.settings.current is before
    with pytest.raises(InputError, match=complaint):
        site.restart()


def test_a_controller_that_cannot_store_refuses_what_a_restart_would_undo(tmp_path):
    (tmp_path / "file").touch()
    site = Site(tmp_path, "news", "sport", state="file/state")
    assert "cannot write" in site.settings.store_error
    with pytest.raises(LayercastError, match="cannot write"):
        site.put("news", allow="10.0.0.2")
    site.reload("news", "sport", "arts")
    with pytest.raises(InputError, match="a restart would give its sessions other groups"):
        site.reload("arts", "news", "sport")
    (tmp_path / "file").unlink()
    site.reload("arts", "news", "sport")
    site.restart()
    assert site.groups["arts"] == "239.10.2.1" and not site.settings.store_error


def test_the_first_releases_state_keeps_its_groups_and_what_is_no_longer_accepted(tmp_path):
    slip = {"name": "sport/", "source": "10.0.0.256", "group": "239.10.2.1"}
    hosts = {"239.1.1.1": {"static": "true"}, "FD00::1": {"max_rate": "1M"}}
    state = {"format": 1, "sessions": {"a": None, "sport/": slip}, "receivers": {"b": hosts}}
    (tmp_path / "state").mkdir()
    (tmp_path / "state/state.json").write_text(json.dumps(state))
    site = Site(tmp_path, "a", "b")
    site.restart()
    assert site.groups == {"b": "239.10.1.1", "sport/": "239.10.2.1"}
    assert list(site.settings.receivers("b")) == ["239.1.1.1", "fd00::1"]
    site.settings.delete_receiver("b", "239.1.1.1")
    site.settings.delete_session("sport/")
    site.settings.return_to_file("a")
    assert site.groups == {"a": "239.10.0.1", "b": "239.10.1.1"}


@pytest.mark.parametrize("ending", ["deleted", "shortened", "taken out of the file"])
def test_a_channels_limit_is_read_back_and_ends_with_the_channel(tmp_path, ending):
    site = Site(tmp_path, "tv", tv={"channels": 3})
    site.limit("tv-3", "h2")
    site.restart()
    assert (site.limits("tv-3"), site.limits("tv-2"), site.limits("tv")) == ({"h2": "1M"}, {}, {})
    if ending == "deleted":
        site.settings.delete_session("tv")
    elif ending == "shortened":
        site.put("tv", channels=2)
    else:
        site.reload("other")
    with pytest.raises(NotFound):
        site.limits("tv-3")
    site.put("tv", channels=3)
    assert site.limits("tv-3") == site.settings.current.overrides == {}


def test_each_name_and_spelling_of_a_host_is_one_receiver(tmp_path):
    site, name, address = Site(tmp_path, "tv"), "h1", "10.0.0.9"
    topology = read_topology({"hosts": {name: address}, "links": [{"between": [name, "s1"]}]})
    site.settings = Settings(str(site.policy), topology, FolderStore(site.state))
    for host, rate in (("FD00:0::1", "1M"), ("fd00::1", "2M"), (name, "3M"), (address, "4M")):
        site.limit("tv", host, rate)
    assert site.limits("tv") == {"fd00::1": "2M", address: "4M"}
    site.settings.delete_receiver("tv", "fd00::0:1")
    site.settings.delete_receiver("tv", name)
    assert site.limits("tv") == {}
    with pytest.raises(InputError, match="FD00::1: is the same receiver as 'fd00::1'"):
        site.reload("tv", tv={"receivers": {"fd00::1": {}, "FD00::1": {}}})


@pytest.mark.parametrize(
    "text",
    [
        *["10.0.0.256", "10.0.0", "010.0.0.1", "10.0.0.1:5004", "10.0.0.0/24", "fd00:::1", "[::1]"],
        *["239.1.1.1", "ff15::1", "0.0.0.0", "::", "255.255.255.255", "fe80::1%eth0"],
        "::ffff:10.0.0.1",
    ],
)
def test_what_cannot_be_a_hosts_address_is_refused_everywhere(tmp_path, text):
    policy = tmp_path / "policy.yaml"
    policy.write_text("sessions: [{name: tv, source: 10.0.0.1}]")
    settings = Settings(str(policy), None, FolderStore(tmp_path))
    with pytest.raises(InputError):
        settings.put_receiver("tv", text, Value.of({"static": True}, "request"))
    for keys in ({"source": text}, {"source": "10.0.0.1", "receivers": {text: {}}}):
        with pytest.raises(InputError, match=r"^request: (source|receivers): "):
            settings.put_session("tv", Value.of(keys, "request"))
        policy.write_text(json.dumps({"sessions": [{"name": "tv"} | keys]}))
        with pytest.raises(InputError, match=r"policy\.yaml:1: (source|receivers): "):
            settings.reload_policy()


def test_each_policy_file_and_address_has_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in (Path("a"), Path("b")):
        folder.mkdir()
        (folder / "p.yaml").touch()
    here, there = ("127.0.0.1", 6653), ("0.0.0.0", 6653)
    monkeypatch.setenv("STATE_DIRECTORY", "/srv/one:/srv/two")
    folders = {default_folder(p, a) for p in ("a/p.yaml", "b/p.yaml", None) for a in (here, there)}
    assert len(folders) == 6 and {str(folder.parent) for folder in folders} == {"/srv/one"}
    assert default_folder(str(tmp_path / "a/p.yaml"), here) == default_folder("a/./p.yaml", here)
    monkeypatch.delenv("STATE_DIRECTORY")
    monkeypatch.setenv("XDG_STATE_HOME", "")
    monkeypatch.setenv("HOME", "/home/operator")
    assert str(default_folder(None, here).parent) == "/home/operator/.local/state/layercast"
