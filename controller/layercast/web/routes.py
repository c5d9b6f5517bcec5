"""The REST API.

Request bodies have no Pydantic models. They go through the reader of the policy file instead, so
that the file, the flags and the API share one table of keys, accept the same spellings, and give
the same errors with line numbers. The OpenAPI schemas are made from that table.
"""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import StreamingResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from layercast.formats.document import parse_document
from layercast.formats.keys import SESSION_KEYS
from layercast.formats.value import Value
from layercast.model.errors import InputError
from layercast.model.status import Status
from layercast.web.encoding import to_json
from layercast.web.event_stream import EventStream
from layercast.web.openapi import answers, request_body, text_answers
from layercast.web.schemas import ReceiverKeys, ReceiverList, SessionKeys, SessionList
from layercast.web.served import Served

MAX_BODY_BYTES = 2**20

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


def controller_routes(runtime: Served) -> APIRouter:
    router, settings, stream = APIRouter(prefix=_PREFIX), runtime.settings, EventStream(runtime)
    session_keys = {name: key.help for name, key in SESSION_KEYS.items()}
    receiver_keys = {n: key.description or "" for n, key in ReceiverKeys.model_fields.items()}

    @router.get("/status", responses=answers(Status, 503))
    def status() -> Response:
        """Links, sessions and receivers, as `layercast status --json` prints them."""
        return Response(to_json(runtime.status()), media_type="application/json")

    @router.get(
        "/events", response_class=StreamingResponse, responses=text_answers("text/event-stream")
    )
    def events() -> Response:
        """Server-sent events: status, join, leave, layers, rates, link and heartbeat."""
        return StreamingResponse(stream.listen(), media_type="text/event-stream")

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
    def put_receiver(name: str, host: str, body: Body) -> dict[str, Any]:
        """Set a receiver's rate, or make it a static member. `host` is a name or an address."""
        with runtime.changing_settings():
            settings.put_receiver(name, host, body)
        return body.typed() or {}

    @router.get(
        "/sessions/{name:path}/receivers", response_model=None, responses=answers(ReceiverList, 404)
    )
    def list_receivers(name: str) -> dict[str, Any]:
        """What has been set for the receivers of a session, a line-up or a channel."""
        return {host: keys.typed() for host, keys in settings.receivers(name).items()}

    @router.delete(_RECEIVER, status_code=204, responses=answers(None, 404, 503))
    def delete_receiver(name: str, host: str) -> None:
        """Remove what was set for a receiver."""
        with runtime.changing_settings():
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
    def put_session(name: str, body: Body, response: Response) -> dict[str, Any]:
        """Create or replace a session. It stands in for the policy file's session of that name."""
        with runtime.changing_settings():
            response.status_code = 201 if settings.put_session(name, body) else 200
        return settings.session(name)

    @router.delete("/sessions/{name:path}", status_code=204, responses=answers(None, 404, 503))
    def delete_session(name: str) -> None:
        """End a session, even one of the policy file."""
        with runtime.changing_settings():
            settings.delete_session(name)

    @router.delete("/changes/{name:path}", status_code=204, responses=answers(None, 404, 503))
    def return_to_file(name: str) -> None:
        """Forget every stored change to a session, so that the policy file's entry applies."""
        with runtime.changing_settings():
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
