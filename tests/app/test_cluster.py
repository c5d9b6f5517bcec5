"""`--cluster` against real etcd servers."""

import json
import subprocess
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest

from harness.certificates import Authority
from harness.server import free_port, running_controller
from layercast.app.etcd import PASSWORD_VARIABLE, Etcd, EtcdError, EtcdTls
from layercast.experiments.lab.testbed import wait_for
from layercast.model.errors import InputError

needs_etcd = pytest.mark.needs("etcd", "etcdctl", "openssl")
RADIO = "/api/v1/sessions/radio"


@pytest.fixture
def start_etcd(tmp_path):
    """Starts a cluster on loopback, and returns each member's process by its address."""

    def start(size, scheme="http", *options):
        peers = {f"m{n}": f"http://127.0.0.1:{free_port()}" for n in range(size)}
        members = {}
        for name, peer in peers.items():
            address = f"127.0.0.1:{free_port()}"
            settings = {
                "name": name,
                "data-dir": tmp_path / name,
                "listen-client-urls": f"{scheme}://{address}",
                "advertise-client-urls": f"{scheme}://{address}",
                "listen-peer-urls": peer,
                "initial-advertise-peer-urls": peer,
                "initial-cluster": ",".join(map("=".join, peers.items())),
                "bcrypt-cost": 4,
            }
            flags = (f"--{key}={value}" for key, value in settings.items())
            process = subprocess.Popen(["etcd", *flags, *options], stderr=subprocess.DEVNULL)
            members[address] = stack.enter_context(process)
            stack.callback(process.kill)
        return members

    with ExitStack() as stack:
        yield start


def etcdctl(*arguments):
    done = subprocess.run(["env", "ETCDCTL_API=3", "etcdctl", *arguments], capture_output=True)
    return done.returncode == 0 and (done.stdout or True)


def put_radio(client, layers):
    body = {"source": "10.0.0.1", "layers": layers}
    wait_for(lambda: client.put(RADIO, json=body).is_success, "the change to be stored", 40, 0.2)


@needs_etcd
def test_the_controller_carries_on_with_the_other_members(start_etcd):
    members = start_etcd(3)
    first, *others = members
    with running_controller("--cluster", f"etcd://{','.join(members)}/studio") as client:
        put_radio(client, layers=1)
        members[first].kill()
        put_radio(client, layers=2)
    stored = etcdctl(f"--endpoints={others[0]}", "get", "--print-value-only", "/studio/state")
    assert json.loads(stored)["sessions"]["radio"]["layers"] == "2"


@needs_etcd
def test_sessions_keep_their_groups_through_a_take_over(start_etcd, tmp_path):
    (address,), policy = start_etcd(1), tmp_path / "policy.yaml"
    flags = "--cluster", f"etcd://{address}", "--policy", policy

    def write(*names):
        policy.write_text(json.dumps({"sessions": [{"name": n, "source": "::1"} for n in names]}))

    def groups(client):
        return {s["name"]: s["group"] for s in client.get("/api/v1/sessions").json()["sessions"]}

    def leads(client):
        return client.get("/api/v1/status").json()["cluster"]["role"] == "leader"

    write("news", "sport")
    with running_controller(*flags) as first:
        stored = f"--endpoints={address}", "get", "--print-value-only", "/layercast/state"
        wait_for(lambda: isinstance(etcdctl(*stored), bytes), "the groups to be stored", 40, 0.2)
        write("arts", "news", "sport")
        with running_controller(*flags) as second:
            first.process.kill()
            wait_for(lambda: leads(second), "the take-over", 40, 0.2)
            expected = {"news": "239.10.0.1", "sport": "239.10.1.1", "arts": "239.10.2.1"}
            assert groups(second) == expected


@needs_etcd
def test_tls_a_client_certificate_and_a_password(start_etcd, tmp_path, monkeypatch):
    authority = Authority(tmp_path)
    key, cert = authority.sign("etcd")
    tls = f"--cert-file={cert}", f"--key-file={key}", f"--trusted-ca-file={authority.cert}"
    (address,) = start_etcd(1, "https", *tls, "--client-cert-auth")
    key, cert = authority.sign("controller")
    reach = f"--endpoints={address}", f"--cacert={authority.cert}", f"--cert={cert}", f"--key={key}"
    wait_for(lambda: etcdctl(*reach, "user", "add", "root:p@ss/word"), "etcd")
    assert etcdctl(*reach, "auth", "enable")

    trusted = EtcdTls(authority.cert, cert, key)
    assert Etcd(f"etcds://root:p%40ss%2Fword@{address}", trusted).get("absent") is None
    for login, files, cause in (
        ("root:wrong@", trusted, "invalid user ID or password"),
        ("", trusted, "permission denied|user name is empty"),
        ("", trusted._replace(authority=None), "certificate verify failed"),
    ):
        with pytest.raises(EtcdError, match=cause):
            Etcd(f"etcds://{login}{address}", files).get("absent")

    monkeypatch.setenv(PASSWORD_VARIABLE, "p@ss/word")
    flags = "--etcd-ca", authority.cert, "--etcd-cert", cert, "--etcd-key", key
    with running_controller("--cluster", f"etcds://root@{address}", *flags) as client:
        put_radio(client, layers=1)


@needs_etcd
def test_a_token_that_etcd_no_longer_accepts_is_renewed(start_etcd):
    (address,) = start_etcd(1)
    at, as_root = f"--endpoints={address}", "--user=root:secret"
    wait_for(lambda: etcdctl(at, "user", "add", "root:secret"), "etcd")
    assert etcdctl(at, "auth", "enable")
    etcd = Etcd(f"etcd://root:secret@{address}", EtcdTls())
    assert etcd.put_if("key", 0, "key", "välue ☃")
    assert etcdctl(at, as_root, "auth", "disable") and etcdctl(at, "auth", "enable")
    assert etcd.get("key").value == "välue ☃"


def test_an_etcd_that_is_down_is_explained_in_few_words():
    with pytest.raises(EtcdError, match=r"^Connection refused$"):
        Etcd(f"etcd://127.0.0.1:{free_port()}", EtcdTls()).get("key")


@needs_etcd
def test_an_older_etcds_api_path_is_found(start_etcd):
    (address,) = start_etcd(1)
    wait_for(lambda: etcdctl(f"--endpoints={address}", "put", "key", "value"), "etcd")

    class OnlyBeta(BaseHTTPRequestHandler):
        """Serves the real etcd's API where version 3.3 does, and nowhere else."""

        def do_GET(self):
            self.send_response(200 if self.path == "/version" else 404)
            self.end_headers()
            self.wfile.write(b'{"etcdserver": "3.3.25", "etcdcluster": "3.3.0"}')

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if not self.path.startswith("/v3beta/"):
                return self.send_error(404)
            url = f"http://{address}{self.path.replace('beta', '')}"
            answer = httpx.post(url, json=body, trust_env=False)
            self.send_response(answer.status_code)
            self.end_headers()
            return self.wfile.write(answer.content)

    with HTTPServer(("127.0.0.1", 0), OnlyBeta) as older:
        threading.Thread(target=older.serve_forever, daemon=True).start()
        etcd = Etcd(f"etcd://127.0.0.1:{older.server_port}", EtcdTls())
        assert etcd.get("key").value == "value"
        older.shutdown()


@pytest.mark.parametrize(
    ("url", "tls", "complaint"),
    [
        ("http://root:secret@a:1", EtcdTls(), "expected etcd://"),
        ("etcd://root:secret@a:1,,b", EtcdTls(), "expected etcd://"),
        ("etcd://a:port", EtcdTls(), "expected etcd://"),
        ("etcd://a", EtcdTls("ca.pem"), "starts etcds://"),
        ("etcds://a", EtcdTls("missing.pem"), "missing.pem: not a PEM certificate"),
        ("etcds://a", EtcdTls(key="a.key"), "give both"),
    ],
)
def test_a_bad_address_is_explained_without_its_password(url, tls, complaint):
    with pytest.raises(InputError, match=complaint) as raised:
        Etcd(url, tls)
    assert "secret" not in str(raised.value)
