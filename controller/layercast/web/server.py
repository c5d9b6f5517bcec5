"""The HTTP server, which runs on a thread of its own."""

import socket
import threading
from pathlib import Path

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST

from layercast import __version__
from layercast.app.runtime import Runtime
from layercast.app.settings import NotFound
from layercast.model.errors import InputError, LayercastError
from layercast.web.access import Access
from layercast.web.lab_routes import lab_routes
from layercast.web.metrics import Metrics
from layercast.web.routes import controller_routes

_STATIC = Path(__file__).parent / "static"


def build_app(runtime: Runtime, token: str | None, lab: str | None = None) -> Access:
    app = FastAPI(title="Layercast", version=__version__, docs_url=None, redoc_url=None)
    app.include_router(controller_routes(runtime))
    app.include_router(lab_routes(lab))
    app.mount("/static", StaticFiles(directory=_STATIC))
    metrics = Metrics(runtime)

    @app.exception_handler(LayercastError)
    def explain(_: Request, error: LayercastError) -> Response:
        code = 404 if isinstance(error, NotFound) else 400 if isinstance(error, InputError) else 503
        return JSONResponse({"error": str(error)}, code)

    @app.get("/", include_in_schema=False)
    def dashboard() -> Response:
        return FileResponse(_STATIC / "index.html")

    @app.get("/healthz")
    def health() -> dict[str, str]:
        """Answers once the event thread has."""
        return runtime.call(lambda: {"status": "ok"})

    @app.get("/metrics", response_class=Response)
    def prometheus() -> Response:
        """Metrics for Prometheus."""
        return Response(metrics.text(), media_type=CONTENT_TYPE_LATEST)

    return Access(app, token)


def serve(app: Access, sockets: list[socket.socket]) -> None:
    config = uvicorn.Config(
        app,
        log_config=None,
        log_level="error",
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
    )
    threading.Thread(
        target=uvicorn.Server(config).run, args=(sockets,), name="http", daemon=True
    ).start()
