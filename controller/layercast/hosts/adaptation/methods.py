"""Finding the adaptation that a scheme names."""

from functools import partial
from operator import index

from layercast.hosts.adaptation.rlm import rlm
from layercast.hosts.adaptation.viewer import Adaptation, Viewer
from layercast.model.errors import InputError
from layercast.model.methods import AddedMethods, UsersFunction
from layercast.model.schemes import RLM


def adaptation_named(scheme: str, added: AddedMethods) -> Adaptation:
    if scheme == RLM:
        return rlm
    if scheme not in added.get("scheme", {}):
        raise InputError(f"the session's scheme is '{scheme}'; name its file with --plugin")
    return partial(_call, added["scheme"][scheme])


def _call(users: UsersFunction, viewer: Viewer) -> int:
    with users.blamed():
        layers = users.function(viewer)
    try:
        return index(layers)
    except TypeError:
        raise users.error(f"returned {layers!r:.60}, and not a number of layers") from None
