"""The few calls to etcd that a cluster needs, with a login, and with failover between members."""

import base64
import json
import os
import ssl
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote, urlsplit

import requests
from etcd3gw.client import Etcd3Client
from etcd3gw.exceptions import Etcd3Exception
from etcd3gw.lease import Lease
from requests.adapters import HTTPAdapter

from layercast.model.errors import InputError, LayercastError

TIMEOUT_S = 1.0
PASSWORD_VARIABLE = "LAYERCAST_ETCD_PASSWORD"
_DEFAULT_PORT = 2379

T = TypeVar("T")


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


class _WithContext(HTTPAdapter):
    """Makes `requests` use our TLS context, and trust no authorities beside the context's own."""

    def __init__(self, context: ssl.SSLContext) -> None:
        super().__init__()
        self.poolmanager.connection_pool_kw["ssl_context"] = context

    def cert_verify(self, *arguments: Any, **keywords: Any) -> None:
        """Leave the context as it is."""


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
        self._members = [_client(host, port, context) for host, port in endpoints]
        self._lock = threading.Lock()

    def get(self, key: str) -> Stored | None:
        for value, found in self._call(lambda etcd: etcd.get(key.encode(), metadata=True)):
            text = value.decode(errors="replace")
            return Stored(text, int(found["create_revision"]), int(found.get("lease", 0)))
        return None

    def put_if(self, guard: str, revision: int, key: str, value: str, lease: int = 0) -> bool:
        """Write a key if `guard` was created at this revision, or for 0 if `guard` is absent."""
        condition = {
            "key": _encoded(guard),
            "target": "CREATE",
            "result": "EQUAL",
            "create_revision": revision,
        }
        put = {"key": _encoded(key), "value": _encoded(value), "lease": lease}
        transaction = {"compare": [condition], "success": [{"request_put": put}]}
        return bool(self._call(lambda etcd: etcd.transaction(transaction)).get("succeeded"))

    def grant_lease(self, seconds: int) -> int:
        return self._call(lambda etcd: etcd.lease(seconds)).id

    def renew_lease(self, lease: int) -> bool:
        """Return whether the lease was still alive."""
        return self._call(lambda etcd: Lease(lease, etcd).refresh()) > 0

    def revoke_lease(self, lease: int) -> None:
        self._call(lambda etcd: Lease(lease, etcd).revoke())

    def _call(self, request: Callable[[Etcd3Client], T]) -> T:
        """Try each member in turn, starting with the one that has answered last."""
        with self._lock:
            causes = []
            for member in list(self._members):
                try:
                    return self._with_login(member, request)
                except (Etcd3Exception, OSError, KeyError) as error:
                    causes.append(_cause(error))
                    member.session.headers.pop("Authorization", None)
                    self._members.append(self._members.pop(0))
            raise EtcdError("; ".join(sorted(set(causes))))

    def _with_login(self, member: Etcd3Client, request: Callable[[Etcd3Client], T]) -> T:
        headers = member.session.headers
        if "Authorization" in headers:
            try:
                return request(member)
            except Etcd3Exception as error:
                if error.args != ("Unauthorized",):  # Otherwise the token has expired.
                    raise
            del headers["Authorization"]
        if self._user:
            login = {"name": self._user, "password": self._password}
            answer = member.post(member.get_url("/auth/authenticate"), json=login)
            headers["Authorization"] = answer["token"]
        return request(member)


def _client(host: str, port: int, context: ssl.SSLContext | None) -> Etcd3Client:
    session = requests.Session()
    session.trust_env = False  # A web proxy of the environment must not get etcd's traffic.
    if context:
        session.mount("https://", _WithContext(context))
    return Etcd3Client(
        host, port, "https" if context else "http", timeout=TIMEOUT_S, session=session
    )


def _cause(error: BaseException) -> str:
    """Return etcd's own message, or else the system's, without the libraries' wrapping."""
    while error.__context__:
        error = error.__context__
    text = getattr(error, "detail_text", None) or getattr(error, "strerror", None) or str(error)
    return json.loads(text).get("message", text) if text.startswith("{") else text.strip()[:200]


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
