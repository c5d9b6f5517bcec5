"""A client for etcd's JSON gateway, which fails over between the members of an etcd cluster."""

import base64
import json
import os
import ssl
import threading
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from layercast.model.errors import InputError, LayercastError

TIMEOUT_S = 1.0
API_PATHS = ("/v3/", "/v3beta/", "/v3alpha/")  # of etcd 3.4 and later, of 3.3, and of 3.2
PASSWORD_VARIABLE = "LAYERCAST_ETCD_PASSWORD"
_DEFAULT_PORT = 2379


class EtcdError(LayercastError):
    """No member of the etcd cluster has carried out a request."""


class EtcdTls(NamedTuple):
    """The paths of the PEM files for TLS to etcd."""

    authority: str | None = None  # by default, the system's authorities
    certificate: str | None = None  # for an etcd that asks its clients for one
    key: str | None = None


class Stored(NamedTuple):
    """A key's value, with the revision that created it and the lease that it lives by."""

    value: str
    create_revision: int
    lease: int


class _Member:
    """One etcd server, with the connection and the login that are kept for it."""

    def __init__(self, connection: HTTPConnection) -> None:
        self.connection, self.api_path, self.token = connection, "", ""

    def post(self, path: str, body: dict[str, Any]) -> tuple[int, dict[str, Any]]:
        headers = {"Authorization": self.token} if self.token else {}
        self.connection.request("POST", path, json.dumps(body), headers)
        response = self.connection.getresponse()
        text = response.read().decode(errors="replace")
        answer = json.loads(text) if text.startswith("{") else {"error": text.strip()[:200]}
        return response.status, answer


class Etcd:
    """The few calls that a leader election needs. Any thread may make them."""

    def __init__(self, url: str, tls: EtcdTls) -> None:
        """`url` is etcd://[USER[:PASSWORD]@]HOST[:PORT][,HOST...][/PREFIX], or etcds:// for TLS."""
        scheme, _, rest = url.partition("://")
        login, _, rest = rest.rpartition("@")
        hosts, _, prefix = rest.partition("/")
        try:
            parts = [urlsplit(f"//{host.strip()}") for host in hosts.split(",")]
            endpoints = [(part.hostname or "", part.port or _DEFAULT_PORT) for part in parts]
        except ValueError:
            endpoints = [("", 0)]
        if (
            scheme not in ("etcd", "etcds")
            or not all(host for host, _ in endpoints)
            or "://" in rest
        ):
            shown = f"{scheme}://{rest}" if "://" in url else url.rpartition("@")[2]
            raise InputError(
                f"--cluster: expected etcd://HOST:PORT[,HOST:PORT...], or etcds://, not '{shown}'"
            )
        if scheme == "etcd" and any(tls):
            raise InputError("--cluster: the certificates for etcd need a URL that starts etcds://")
        self.prefix = f"/{prefix}".rstrip("/")
        user, _, password = login.partition(":")
        self._user = unquote(user)
        self._password = unquote(password) or os.environ.get(PASSWORD_VARIABLE, "")
        context = _tls_context(tls) if scheme == "etcds" else None
        self._members = [
            _Member(
                HTTPSConnection(host, port, timeout=TIMEOUT_S, context=context)
                if context
                else HTTPConnection(host, port, timeout=TIMEOUT_S)
            )
            for host, port in endpoints
        ]
        self._lock = threading.Lock()

    def get(self, key: str) -> Stored | None:
        for found in self._call("kv/range", {"key": _encoded(key)}).get("kvs", ()):
            value = base64.b64decode(found.get("value", "")).decode(errors="replace")
            return Stored(value, int(found["create_revision"]), int(found.get("lease", 0)))
        return None

    def put_if(self, guard: str, revision: int, key: str, value: str, lease: int = 0) -> bool:
        """Write a key if `guard` was created at this revision (0: is absent). Return whether so."""
        condition = {
            "key": _encoded(guard),
            "target": "CREATE",
            "result": "EQUAL",
            "create_revision": revision,
        }
        put = {"key": _encoded(key), "value": _encoded(value), "lease": lease}
        answer = self._call("kv/txn", {"compare": [condition], "success": [{"request_put": put}]})
        return bool(answer.get("succeeded"))

    def grant_lease(self, seconds: int) -> int:
        return int(self._call("lease/grant", {"TTL": seconds})["ID"])

    def renew_lease(self, lease: int) -> bool:
        """Return whether the lease was still alive."""
        return int(self._call("lease/keepalive", {"ID": lease})["result"].get("TTL", 0)) > 0

    def revoke_lease(self, lease: int) -> None:
        self._call("kv/lease/revoke", {"ID": lease})

    def _call(self, method: str, body: dict[str, Any]) -> dict[str, Any]:
        """Try each member in turn, starting with the one that has answered last."""
        with self._lock:
            causes = []
            for member in list(self._members):
                try:
                    return self._ask(member, method, body)
                except (OSError, HTTPException, ValueError, EtcdError) as error:
                    causes.append(getattr(error, "strerror", None) or str(error) or repr(error))
                    member.connection.close()
                    member.api_path = member.token = ""
                    self._members.append(self._members.pop(0))
            raise EtcdError("; ".join(sorted(set(causes))))

    def _ask(self, member: _Member, method: str, body: dict[str, Any]) -> dict[str, Any]:
        if not member.api_path:
            served = (p for p in API_PATHS if member.post(f"{p}maintenance/status", {})[0] != 404)
            if (api_path := next(served, None)) is None:
                raise EtcdError("what answers has none of etcd's API paths")
            member.api_path = api_path
            self._log_in(member)
        status, answer = member.post(member.api_path + method, body)
        if status == 401 and self._user:  # the token has expired
            self._log_in(member)
            status, answer = member.post(member.api_path + method, body)
        return _checked(status, answer)

    def _log_in(self, member: _Member) -> None:
        if self._user:
            member.token, login = "", {"name": self._user, "password": self._password}
            answer = _checked(*member.post(f"{member.api_path}auth/authenticate", login))
            member.token = answer["token"]


def _checked(status: int, answer: dict[str, Any]) -> dict[str, Any]:
    if status != 200 or "error" in answer:
        raise EtcdError(str(answer.get("message") or answer.get("error") or status))
    return answer


def _encoded(text: str) -> str:
    return base64.b64encode(text.encode()).decode()


def _tls_context(tls: EtcdTls) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=tls.authority)
    except OSError as error:
        raise InputError(f"{tls.authority}: not a PEM certificate ({error})") from None
    # From Python 3.13 on, this flag would refuse the plain authorities that etcd itself accepts.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if bool(tls.certificate) != bool(tls.key):
        raise InputError("give both --etcd-cert and --etcd-key")
    try:
        if tls.certificate:
            context.load_cert_chain(tls.certificate, tls.key)
    except OSError as error:
        raise InputError(
            f"{tls.certificate}, {tls.key}: not a PEM certificate and its key ({error})"
        ) from None
    return context
