"""The HTTP server, which runs on a thread of its own."""

import asyncio
import socket
import threading
from functools import cache
from pathlib import Path
from typing import Any

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from layercast import __version__
from layercast.control.playlist import programmes
from layercast.model.errors import InputError, LayercastError, NotFound
from layercast.web.access import Access
from layercast.web.drain_routes import drain_routes
from layercast.web.lab_routes import lab_routes
from layercast.web.metrics import Metrics
from layercast.web.openapi import answers, complete, text_answers
from layercast.web.playlist import MEDIA_TYPE, playlist
from layercast.web.proxy import HeadAsGet, PublicUrl, SubPath
from layercast.web.routes import WithoutFinalSlash, controller_routes
from layercast.web.schemas import Health, Rights
from layercast.web.served import LabLink, Served
from layercast.web.tokens import Tokens

_STATIC = Path(__file__).parent / "static"


def build_app(
    runtime: Served,
    tokens: Tokens,
    lab: LabLink | None = None,
    public_url: PublicUrl | None = None,
) -> ASGIApp:
    app = FastAPI(
        title="Layercast",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        servers=[{"url": public_url.origin + public_url.path}] if public_url else None,
    )
    app.include_router(controller_routes(runtime))
    app.include_router(drain_routes(runtime))
    app.include_router(lab_routes(lab))
    app.mount("/static", StaticFiles(directory=_STATIC))
    metrics = Metrics(runtime)

    @app.exception_handler(LayercastError)
    def explain(_: Request, error: LayercastError) -> Response:
        code = 404 if isinstance(error, NotFound) else 400 if isinstance(error, InputError) else 503
        return JSONResponse({"error": str(error)}, code)

    @app.exception_handler(TimeoutError)
    def explain_timeout(_: Request, __: TimeoutError) -> Response:
        return JSONResponse({"error": "the controller is not handling events"}, 503)

    @app.exception_handler(HTTPException)
    def explain_routing(_: Request, error: HTTPException) -> Response:
        body = {"error": error.detail, "detail": error.detail}
        return JSONResponse(body, error.status_code, error.headers)

    @app.get("/", include_in_schema=False)
    def dashboard() -> Response:
        return FileResponse(_STATIC / "index.html")

    @app.get("/healthz", response_model=None, responses=answers(Health, 503))
    def health() -> dict[str, str]:
        """Answers once the event thread has."""
        return runtime.call(lambda: {"status": "ok"})

    @app.get("/metrics", response_class=Response, responses=text_answers("text/plain", 503))
    def prometheus() -> Response:
        """Metrics for Prometheus."""
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    @app.get("/playlist.m3u", response_class=Response, responses=text_answers(MEDIA_TYPE, 503))
    def stock_playlist() -> Response:
        """The sessions that stock players can open."""
        listed = playlist(runtime.consult(programmes))
        return Response(listed, media_type=f"{MEDIA_TYPE}; charset=utf-8")

    @app.get("/api/v1/access", response_model=None, responses=answers(Rights))
    def rights(request: Request) -> dict[str, Any]:
        """What the request's token may do, and the playlist's address for viewers."""
        query = f"?token={tokens.viewer}" if tokens.administrator else ""
        return {"role": request.state.role.name.lower(), "playlist": f"playlist.m3u{query}"}

    @cache
    def described() -> dict[str, Any]:
        document = FastAPI.openapi(app)
        complete(document, needs_token=bool(tokens.administrator))
        return document

    app.openapi = described  # type: ignore[method-assign]  # FastAPI's own way to change it
    guarded = Access(WithoutFinalSlash(app), tokens, public_url)
    return HeadAsGet(SubPath(guarded, public_url.path if public_url else ""))


class _Server(uvicorn.Server):
    """Wakes once a second and not ten times, which would be a twentieth of the load at rest."""

    async def main_loop(self) -> None:
        while not await self.on_tick(0):
            await asyncio.sleep(1)


def serve(app: ASGIApp, sockets: list[socket.socket]) -> None:
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
    )
    threading.Thread(target=_Server(config).run, args=(sockets,), name="http", daemon=True).start()
