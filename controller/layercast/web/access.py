"""Access control for the HTTP server."""

import hmac
from ipaddress import ip_address
from urllib.parse import parse_qs, urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from layercast.web.proxy import PublicUrl

_HINT = "; behind a proxy, start the controller with --public-url"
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
    """The middleware that refuses requests without the token, and requests from other sites.

    If a token is set, everything but the dashboard's own files and /healthz needs it. Without one,
    the server listens on loopback, where the danger is another site's page in the user's browser.
    The Origin check stops that page's cross-site requests, and the Host check stops DNS rebinding.
    A reverse proxy may rewrite the Host header, so the public URL passes both checks as well.
    """

    def __init__(self, app: ASGIApp, token: str | None, public_url: PublicUrl | None) -> None:
        self._app, self._token, self._public_url = app, token, public_url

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
        if not self._token:
            error = {"error": f"this server answers only to localhost or a loopback address{_HINT}"}
            return None if is_own_name else JSONResponse(error, 403)
        # A page cannot set headers on an event stream or an image, so reading takes ?token= too.
        query = (
            parse_qs(scope["query_string"].decode("latin-1")) if scope["method"] == "GET" else {}
        )
        authorization = headers.get("authorization", "")
        scheme, _, credentials = authorization.partition(" ")
        given = query.get(
            "token", [credentials.strip() if scheme.lower() == "bearer" else authorization]
        )[0]
        if public or hmac.compare_digest(given.encode(), self._token.encode()):
            return None
        error = {"error": "this needs the token, as 'Authorization: Bearer TOKEN'"}
        return JSONResponse(error, 401, {"WWW-Authenticate": "Bearer"})
