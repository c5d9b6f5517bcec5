"""The REST API.

Request bodies have no Pydantic models. They go through the reader of the policy file instead, so
that the file, the flags and the API share one table of keys, accept the same spellings, and give
the same errors with line numbers. The OpenAPI schemas are made from that table.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from textwrap import shorten
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import StreamingResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from layercast.app.history import KEPT_OF_VIEWERS
from layercast.formats.document import parse_document
from layercast.formats.keys import SESSION_KEYS
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.happening import Happening
from layercast.model.status import Status
from layercast.web.dashboard import DASHBOARD
from layercast.web.encoding import to_json
from layercast.web.event_stream import DOCUMENTED, EventStream
from layercast.web.openapi import answers, request_body, text_answers
from layercast.web.schemas import EventList, ReceiverKeys, ReceiverList, SessionKeys, SessionList
from layercast.web.served import Served

MAX_BODY_BYTES = 2**20

_LOGGED_CHARACTERS = 1000  # of a request's body
_PREFIX = "/api/v1"
_RECEIVER = "/sessions/{name:path}/receivers/{host}"


async def _body(request: Request) -> Value:
    """Read a request's body as JSON or YAML, by the same rules as a file."""
    data = b""
    async for chunk in request.stream():
        data += chunk
        if len(data) > MAX_BODY_BYTES:
            raise InputError(f"the request is larger than the limit of {MAX_BODY_BYTES >> 20} MB")
    try:
        return parse_document(data.decode("utf-8-sig"), "request")
    except UnicodeError:
        raise InputError("the request is not UTF-8") from None


Body = Annotated[Value, Depends(_body)]


@contextmanager
def changing(
    runtime: Served, request: Request, what: str, body: Value | None = None, **concerned: str
) -> Iterator[None]:
    """Let the block change the settings. If it succeeds, apply them, and record `what` it did."""
    with runtime.changing_settings():
        yield
    keys = json.dumps(body.typed(), ensure_ascii=False) if body and body.content else ""
    client = request.client.host if request.client else None
    text = what + f": {shorten(keys, _LOGGED_CHARACTERS)}" * bool(keys) + f" (API, from {client})"
    runtime.history.add(Happening("change", text, {**concerned, "client": client}))


def controller_routes(runtime: Served) -> APIRouter:
    router, settings = APIRouter(prefix=_PREFIX), runtime.settings
    stream, dashboard_stream = EventStream(runtime, DOCUMENTED), EventStream(runtime, DASHBOARD)
    session_keys = {name: key.help for name, key in SESSION_KEYS.items()}
    receiver_keys = {n: key.description or "" for n, key in ReceiverKeys.model_fields.items()}

    @router.get("/status", responses=answers(Status, 503))
    def status() -> Response:
        """Links, sessions and receivers, as `layercast status --json` prints them."""
        return Response(to_json(runtime.status(), runtime.paced), media_type="application/json")

    @router.get(
        "/events", response_class=StreamingResponse, responses=text_answers("text/event-stream")
    )
    def events() -> Response:
        """Server-sent events: the status, each event of the history, and a heartbeat."""
        return StreamingResponse(stream.listen(), media_type="text/event-stream")

    @router.get("/dashboard", include_in_schema=False)
    def dashboard_events() -> Response:
        return StreamingResponse(dashboard_stream.listen(), media_type="text/event-stream")

    @router.get("/history", response_model=None, responses=answers(EventList))
    def history(session: str = "", host: str = "", limit: str = "1000") -> dict[str, Any]:
        """The recent events, of all or of one session, line-up or viewer."""
        most = Value(limit, "the request", "limit").whole(1, KEPT_OF_VIEWERS)
        entries = (entry for entry in settings.current.policy.sessions if entry.name == session)
        names = {session, *(channel.name for entry in entries for channel in entry.expanded())}
        return {"events": runtime.history.events(0, most, frozenset(names - {""}), host or None)}

    @router.get("/sessions", response_model=None, responses=answers(SessionList))
    def list_sessions() -> dict[str, Any]:
        """Every session's keys."""
        return {"sessions": [settings.session(name) for name in settings.current.entries]}

    @router.put(
        _RECEIVER,
        response_model=None,
        responses=answers(ReceiverKeys, 404, 503),
        openapi_extra=request_body(receiver_keys, []),
    )
    def put_receiver(name: str, host: str, body: Body, request: Request) -> dict[str, Any]:
        """Set a receiver's rate, or make it a static member. `host` is a name or an address."""
        with changing(runtime, request, f"{host} is set in {name}", body, session=name, host=host):
            settings.put_receiver(name, host, body)
        return body.typed() or {}

    @router.patch(
        _RECEIVER,
        response_model=None,
        responses=answers(ReceiverKeys, 404, 503),
        openapi_extra=request_body(receiver_keys, []),
    )
    def patch_receiver(name: str, host: str, body: Body, request: Request) -> dict[str, Any]:
        """Change some of what is set for a receiver. A key with the value null is removed."""
        with changing(
            runtime, request, f"{host} is changed in {name}", body, session=name, host=host
        ):
            return settings.patch_receiver(name, host, body)

    @router.get(
        "/sessions/{name:path}/receivers", response_model=None, responses=answers(ReceiverList, 404)
    )
    def list_receivers(name: str) -> dict[str, Any]:
        """What has been set for the receivers of a session, a line-up or a channel."""
        return {host: keys.typed() for host, keys in settings.receivers(name).items()}

    @router.delete(_RECEIVER, status_code=204, responses=answers(None, 404, 503))
    def delete_receiver(name: str, host: str, request: Request) -> None:
        """Remove what was set for a receiver."""
        with changing(runtime, request, f"{host} is unset in {name}", session=name, host=host):
            settings.delete_receiver(name, host)

    @router.get("/sessions/{name:path}", response_model=None, responses=answers(SessionKeys, 404))
    def get_session(name: str) -> dict[str, Any]:
        """The session's keys, in a form that PUT takes back."""
        return settings.session(name)

    @router.put(
        "/sessions/{name:path}",
        response_model=None,
        responses=answers(SessionKeys, 404, 503, codes=(200, 201)),
        openapi_extra=request_body(session_keys, ["source"]),
    )
    def put_session(name: str, body: Body, request: Request, response: Response) -> dict[str, Any]:
        """Create or replace a session. It stands in for the policy file's session of that name."""
        with changing(runtime, request, f"session {name} is set", body, session=name):
            response.status_code = 201 if settings.put_session(name, body) else 200
        return settings.session(name)

    @router.patch(
        "/sessions/{name:path}",
        response_model=None,
        responses=answers(SessionKeys, 404, 503),
        openapi_extra=request_body(session_keys, []),
    )
    def patch_session(name: str, body: Body, request: Request) -> dict[str, Any]:
        """Change some of a session's keys. A key with the value null returns to its default."""
        with changing(runtime, request, f"session {name} is changed", body, session=name):
            settings.patch_session(name, body)
        return settings.session(name)

    @router.delete("/sessions/{name:path}", status_code=204, responses=answers(None, 404, 503))
    def delete_session(name: str, request: Request) -> None:
        """End a session, even one of the policy file."""
        with changing(runtime, request, f"session {name} is ended", session=name):
            settings.delete_session(name)

    @router.delete("/changes/{name:path}", status_code=204, responses=answers(None, 404, 503))
    def return_to_file(name: str, request: Request) -> None:
        """Forget every stored change to a session, so that the policy file's entry applies."""
        with changing(runtime, request, f"session {name} returns to the file", session=name):
            settings.return_to_file(name)

    return router


class WithoutFinalSlash:
    """The middleware that takes a slash off the end of an API path, lest it end up in a name."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # A slash that is part of a name is written as %2F, which only the raw path shows.
        if scope["path"].startswith(_PREFIX) and scope["raw_path"].endswith(b"/"):
            scope = {**scope, "path": scope["path"].removesuffix("/")}
        await self._app(scope, receive, send)
