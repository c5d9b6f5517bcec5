"""The parts of `/openapi.json` that FastAPI cannot work out from the routes."""

from collections.abc import Mapping
from typing import Any

from layercast.web.schemas import Error

Responses = dict[int | str, dict[str, Any]]

_ERRORS = {
    400: "The request is malformed, or its keys are wrong",
    401: "The token is missing or wrong",
    403: "The token may not do this, or the request is from another site or names another host",
    404: "There is no such session, receiver, link, switch or lab",
    503: "The change cannot be stored, or the controller or the lab does not answer",
}


def answers(model: type | None, *errors: int, codes: tuple[int, ...] = (200,)) -> Responses:
    """Return a route's responses: its model, its own errors, and those of every route."""
    listed: Responses = {code: {"model": model} for code in codes if model}
    for code in sorted({400, 401, 403, *errors}):
        listed[code] = {"model": Error, "description": _ERRORS[code]}
    return listed


def text_answers(media_type: str, *errors: int) -> Responses:
    """Like `answers`, for a route whose answer is not JSON."""
    listed: Responses = {200: {"content": {media_type: {"schema": {"type": "string"}}}}}
    as_json = {"application/json": {"schema": {"$ref": "#/components/schemas/Error"}}}
    for code, response in answers(None, *errors).items():
        listed[code] = {"description": response["description"], "content": as_json}
    return listed


def request_body(keys: Mapping[str, str], required: list[str]) -> dict[str, Any]:
    """Describe a body with these keys. Their values take all the spellings that files do."""
    properties = {key: {"description": meaning} for key, meaning in keys.items()}
    schema = {
        "type": "object",
        "properties": properties,
        "required": required,
        "additionalProperties": not keys,
    }
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}


def complete(document: dict[str, Any], needs_token: bool) -> None:
    """Add the security scheme, and remove the validation errors that no route returns."""
    components = document["components"]
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}] + ([] if needs_token else [{}])
    document["paths"]["/healthz"]["get"]["security"] = []
    for operations in document["paths"].values():
        for operation in operations.values():
            operation["responses"].pop("422", None)
    for unused in ("HTTPValidationError", "ValidationError"):
        components["schemas"].pop(unused, None)
