"""Access control for the HTTP server."""

from ipaddress import ip_address
from urllib.parse import parse_qs, urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from layercast.web.proxy import PublicUrl
from layercast.web.tokens import Role, Tokens

_HINT = "; behind a proxy, start the controller with --public-url"
_NOT_IN_A_URL = (
    "the administrator's token is not taken in a URL, which proxies log; use the read-only token, "
    "or the address that `layercast session playlist` prints"
)
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; "
    "style-src 'self' 'unsafe-inline'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
    "X-Accel-Buffering": "no",  # or nginx would hold the events back
}


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


class Access:
    """The middleware that refuses requests without the right token, and those from other sites.

    If a token is set, everything but the dashboard's own files and /healthz needs one. Without it,
    the server listens on loopback, where the danger is another site's page in the user's browser.
    The Origin check stops that page's cross-site requests, and the Host check stops DNS rebinding.
    A reverse proxy may rewrite the Host header, so the public URL passes both checks as well.
    """

    def __init__(self, app: ASGIApp, tokens: Tokens, public_url: PublicUrl | None) -> None:
        self._app, self._tokens, self._public_url = app, tokens, public_url

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> JSONResponse | None:
        headers, path = Headers(scope=scope), scope["path"]
        host, origin = headers.get("host", ""), headers.get("origin")
        public = path in ("/", "/healthz") or path.startswith("/static/")
        try:
            name, origin_host = urlsplit(f"//{host}").hostname or "", urlsplit(origin or "").netloc
        except ValueError:
            return JSONResponse({"error": "the Host or Origin header is malformed"}, 400)
        cross_site = headers.get("sec-fetch-site") in ("cross-site", "same-site") and not public
        is_own_origin = origin is None or origin_host == host
        is_own_name = is_loopback(name)
        if self._public_url:
            is_own_origin |= origin == self._public_url.origin
            is_own_name |= name == self._public_url.hostname
        # The page's own scripts are no secret, and with them it can say what is wrong.
        if cross_site or not (is_own_origin or public):
            return JSONResponse({"error": f"requests from other sites are refused{_HINT}"}, 403)
        if not self._tokens.administrator:
            scope.setdefault("state", {})["role"] = Role.ADMINISTRATOR
            error = {"error": f"this server answers only to localhost or a loopback address{_HINT}"}
            return None if is_own_name else JSONResponse(error, 403)
        return None if public else self._token_refusal(scope, headers.get("authorization", ""))

    def _token_refusal(self, scope: Scope, authorization: str) -> JSONResponse | None:
        scheme, _, credentials = authorization.partition(" ")
        in_header = credentials if scheme.lower() == "bearer" else authorization
        # Players, and a page's EventSource, cannot set a header.
        in_url = parse_qs(scope["query_string"].decode("latin-1"), encoding="latin-1").get("token")
        given = (in_url[0] if in_url else in_header).encode("latin-1").strip()
        role = scope.setdefault("state", {})["role"] = self._tokens.role_of(given)
        if not given:
            return _unauthorized("this needs a token, as 'Authorization: Bearer TOKEN'")
        if role is Role.NOBODY:
            return _unauthorized("that token is wrong")
        if in_url and role is Role.ADMINISTRATOR:
            return _unauthorized(_NOT_IN_A_URL)
        if role < _role_needed(scope):
            error = "can only read" if role is Role.READER else "opens only the playlist"
            return JSONResponse({"error": f"that token {error}"}, 403)
        return None


def _role_needed(scope: Scope) -> Role:
    if scope["method"] != "GET":
        return Role.ADMINISTRATOR
    return Role.VIEWER if scope["path"] == "/playlist.m3u" else Role.READER


def _unauthorized(error: str) -> JSONResponse:
    return JSONResponse({"error": error}, 401, {"WWW-Authenticate": "Bearer"})
