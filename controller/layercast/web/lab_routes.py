"""The routes that drive a lab or a simulation, when the controller runs in one."""

import asyncio
import base64
import os
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

from fastapi import APIRouter, Response
from fastapi.responses import StreamingResponse

from layercast.model.errors import NotFound
from layercast.web.event_stream import message
from layercast.web.openapi import answers, request_body, text_answers
from layercast.web.routes import Body
from layercast.web.schemas import EventsDone, Lab
from layercast.web.served import LabLink

MEASURE_PERIOD_S = 0.5
PICTURE_PERIOD_S = 1 / 16


def lab_routes(lab: LabLink | None) -> APIRouter:
    router = APIRouter(prefix="/api/v1/lab")

    def linked() -> LabLink:
        if not lab:
            raise NotFound("this controller does not run in a lab")
        return lab

    @lru_cache(maxsize=1)
    def receivers(_period: int) -> list[dict[str, Any]]:
        return linked().ask({})

    async def pictures_and_rates(enlarged: tuple[str, str] | None) -> AsyncIterator[bytes]:
        period, listed = 0, []
        sent: dict[str, int] = {}
        while True:
            if period != (period := int(time.monotonic() / MEASURE_PERIOD_S)):
                listed = await asyncio.to_thread(receivers, period)
                yield message("measured", list(map(_without_paths, listed)))
            pictures = []
            for receiver in (r for r in listed if r["preview"]):
                who = {key: receiver[key] for key in ("session", "host")}
                with suppress(FileNotFoundError):
                    path = receiver["preview"]
                    if enlarged == tuple(who.values()):
                        pictures.append(who | {"jpeg": _taken(receiver["snapshot"])})
                    elif not enlarged and sent.get(path) != (at := os.stat(path).st_mtime_ns):
                        sent[path] = at
                        pictures.append(who | {"jpeg": _encoded(path, at)})
            if pictures:
                yield message("pictures", pictures)
            await asyncio.sleep(PICTURE_PERIOD_S)

    @router.get("", response_model=None, responses=answers(Lab))
    def is_running() -> dict[str, bool]:
        """Whether this controller runs in a lab, and whether that is simulated."""
        return {"running": bool(lab), "simulated": bool(lab and lab.is_simulated)}

    @router.post(
        "/events",
        response_model=None,
        responses=answers(EventsDone, 404, 503),
        openapi_extra=request_body({}, []),
    )
    def make_happen(body: Body) -> dict[str, Any]:
        """Make one event happen now. It has the keys of an events file, without `at`."""
        return {"done": linked().ask({"event": body.plain()})}

    @router.get(
        "/stream",
        response_class=StreamingResponse,
        responses=text_answers("text/event-stream", 404),
    )
    def stream(session: str = "", host: str = "") -> Response:
        """Server-sent events: what each receiver has `measured`, and its decoded `pictures`.

        With `session` and `host`, the pictures are that receiver's alone, at their full size.
        """
        linked()
        enlarged = (session, host) if host else None
        return StreamingResponse(pictures_and_rates(enlarged), media_type="text/event-stream")

    return router


def _without_paths(receiver: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in receiver.items() if key != "snapshot"}
    return kept | {"preview": bool(receiver["preview"])}


def _taken(path: str) -> str:
    """Read a snapshot and remove it, which makes its receiver write the next."""
    encoded = base64.b64encode(Path(path).read_bytes()).decode()
    os.unlink(path)
    return encoded


@lru_cache(maxsize=32)
def _encoded(path: str, _written_at: int) -> str:
    return base64.b64encode(Path(path).read_bytes()).decode()
