"""The routes that drain a link or a switch, and undo that."""

from typing import Any

from fastapi import APIRouter, Request

from layercast.model import status
from layercast.web.openapi import answers, request_body
from layercast.web.routes import Body, changing
from layercast.web.schemas import DrainList
from layercast.web.served import Served

_KEYS = {"force": "true: go ahead even if a viewer then gets nothing"}


def drain_routes(runtime: Served) -> APIRouter:
    router = APIRouter(prefix="/api/v1/drains")

    @router.get("", response_model=None, responses=answers(DrainList, 503))
    def list_drains() -> dict[str, Any]:
        """Every drain, and whether it is safe to unplug."""
        return {"drains": runtime.consult(lambda controller: controller.recovery.drains.describe())}

    @router.put(
        "/{name:path}",
        response_model=None,
        responses=answers(status.Drain, 404, 503),
        openapi_extra=request_body(_KEYS, []),
    )
    def put_drain(name: str, body: Body, request: Request) -> status.Drain:
        """Move all traffic off a link, or a switch. `name` may also be a datapath id."""
        force = body.fields(_KEYS).get("force")
        drain = runtime.consult(lambda controller: controller.recovery.drains.named(name))
        drain = drain._replace(is_forced=bool(force and force.boolean()))
        with changing(runtime, request, f"{drain.name} is to be drained", body):
            runtime.settings.set_drained(drain, True)
        return runtime.consult(lambda controller: controller.recovery.drains.status_of(drain))

    @router.delete("/{name:path}", status_code=204, responses=answers(None, 404, 503))
    def delete_drain(name: str, request: Request) -> None:
        """Let traffic use the link or the switch again."""
        drain = runtime.consult(lambda controller: controller.recovery.drains.in_force(name))
        with changing(runtime, request, f"{name} is no longer drained"):
            runtime.settings.set_drained(drain, False)

    return router
