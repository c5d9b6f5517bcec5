"""The setting `sessions`, which replaces a policy's sessions by so many random ones."""

from collections.abc import Mapping, Sequence
from random import Random

from layercast.formats.value import Value

MAX_SESSIONS = 4096
_NOT_COPIED = ("name", "source", "group", "adaptive_group", "channels")


def with_random_sessions(policy: Value, count: Value, hosts: Sequence[str], seed: int) -> Value:
    """Return the policy with copies of its first session, each from a random source.

    A greater count keeps the sessions of a smaller one, so that a sweep only adds load.
    """
    fields: Mapping[str, Value] = policy.mapping()
    listed = fields["sessions"].items() if "sessions" in fields else []
    keys = {
        k: v for k, v in (listed[0].mapping() if listed else {}).items() if k not in _NOT_COPIED
    }
    if not hosts:
        raise count.error("the topology has no hosts")
    random, sessions = Random(f"sources {seed}"), []
    for number in range(1, count.whole(1, MAX_SESSIONS) + 1):
        own = Value.of({"name": f"tv{number}", "source": random.choice(hosts)}, count.place)
        sessions.append(Value(keys | own.mapping(), count.place))
    return Value({**fields, "sessions": Value(sessions, count.place)}, policy.place)
