"""The types of the API's answers other than the status, for `/openapi.json`.

The routes do not pass their answers through these models, or through those of `model/status`, which
would take seconds for a large status. The tests check the real answers against them instead.
"""

from typing import Any, Literal

from pydantic import BaseModel, Field, RootModel, create_model

from layercast.formats.keys import SESSION_KEYS
from layercast.model import status

# A setting is answered as it was put: 2, "2M", true, ["1M", "2M"], or a mapping for `receivers`.
Setting = str | float | bool | list[str | float] | dict[str, Any] | None


class Error(BaseModel):
    """Why a request was not carried out."""

    error: str


_REQUIRED = {"name": str, "source": str | list[str], "group": str}
_session_fields: dict[str, Any] = {
    name: (_REQUIRED[name], Field(description=key.help))
    if name in _REQUIRED
    else (Setting, Field(None, description=key.help))
    for name, key in SESSION_KEYS.items()
}
SessionKeys: Any = create_model(
    "SessionKeys", __doc__="A session's keys, as in the policy file.", **_session_fields
)


class SessionList(BaseModel):
    """Every session's keys."""

    sessions: list[SessionKeys]


class ReceiverKeys(BaseModel):
    """What is set for one receiver."""

    max_rate: str | float | None = Field(
        None, description="the most that it may be sent, such as 2M"
    )
    static: bool | str | float | None = Field(
        None, description="true: a member, whatever IGMP says"
    )


class ReceiverList(RootModel[dict[str, ReceiverKeys]]):
    """What is set for a session's receivers, by name or address."""


class DrainList(BaseModel):
    """Every drain."""

    drains: list[status.Drain]


class EventList(BaseModel):
    """Recent events, oldest first."""

    events: list[status.Event]


class Rights(BaseModel):
    """What a token may do, and the playlist's address relative to the dashboard's."""

    role: Literal["administrator", "reader"]
    playlist: str


class Health(BaseModel):
    """The sign that the controller is handling events."""

    status: Literal["ok"]


class Lab(BaseModel):
    """Whether the controller runs in a lab, and whether that is simulated."""

    running: bool
    simulated: bool


class EventsDone(BaseModel):
    """A description of each event that has happened."""

    done: list[str]
