"""The `layercast session` command, which makes, changes and ends a controller's sessions."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from typing import Any

from layercast.cli import client
from layercast.cli.client import Client, route
from layercast.model.errors import InputError, NotFound
from layercast.model.units import format_rate

Action = Callable[[Client, Namespace], tuple[Any, Any]]  # returns what --json prints, and the text


def configure(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(metavar="ACTION", required=True)

    def add(
        name: str, action: Action, summary: str, is_of_one: bool = True
    ) -> Callable[..., object]:
        subparser = actions.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
        subparser.set_defaults(action=action)
        if is_of_one:
            subparser.add_argument("name", metavar="NAME", help="the session")
        client.add_flags(subparser)
        return subparser.add_argument

    add("list", _list, "list the sessions and line-ups, and what each delivers", is_of_one=False)
    add("show", _show, "print a session's keys, and what is set for its viewers")
    add("set", _set, "make a session, or change some of its keys")(
        "keys",
        metavar="KEY=VALUE",
        nargs="+",
        help="as in a policy, such as source=10.0.0.1 layer_rates=1M,2M; KEY= removes a key",
    )
    add("delete", _delete, "end a session")
    add("reset", _reset, "return a session to what the policy file says")
    add_to_limit = add("limit", _limit, "limit the rate that one viewer is sent")
    add_to_limit("host", metavar="HOST", help="the viewer's name or address")
    add_to_limit("rate", metavar="RATE", help="such as 2M, or 'none' to lift the limit")
    add("playlist", _playlist, "print the playlist's address, to give to viewers", is_of_one=False)


def run(arguments: Namespace) -> None:
    from layercast.cli.display import console, print_json

    document, text = arguments.action(Client(arguments), arguments)
    if arguments.json:
        print_json(document)
    else:
        console().print(text, soft_wrap=isinstance(text, str))


def _list(controller: Client, _: Namespace) -> tuple[Any, Any]:
    from layercast.cli.display import table

    status = controller.get("status", "sessions")
    rows = list(_summaries(controller.get("sessions", "sessions")["sessions"], status))
    cells = (
        (
            row["name"],
            row["source"],
            row["group"],
            row["state"],
            row["receivers"],
            format_rate(row["planned_bps"]),
            format_rate(row["measured_bps"]),
        )
        for row in rows
    )
    columns = "session", "source", "group", "state", "viewers", "planned", "measured"
    return {"sessions": rows}, table(columns, cells, left=range(4)) if rows else "no sessions"


def _summaries(entries: list[dict[str, Any]], status: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield a row for each session, and for each line-up one that sums its channels."""
    running = {session["name"]: session for session in status["sessions"]}
    channel_counts = {line_up["name"]: line_up["channels"] for line_up in status["line_ups"]}
    for keys in entries:
        name, source, count = keys["name"], keys["source"], channel_counts.get(keys["name"], 0)
        names = [f"{name}-{number}" for number in range(1, count + 1)] or [name]
        sessions = [running[name] for name in names if name in running]
        off_air = sum(not session["on_air"] for session in sessions)
        state = "off air" if off_air else "on air"
        if count:
            state = f"{len(sessions)} of {count} channels open" + f", {off_air} off air" * bool(
                off_air
            )
        yield {
            "name": name,
            "source": source if isinstance(source, str) else ", ".join(source),
            "group": keys["group"],
            "state": state,
            "receivers": sum(len(session["receivers"]) for session in sessions),
            "planned_bps": sum(session["planned_bps"] for session in sessions),
            "measured_bps": sum(session["measured_bps"] or 0 for session in sessions),
        }


def _show(controller: Client, arguments: Namespace) -> tuple[Any, Any]:
    keys = controller.get(route("sessions", arguments.name), "name")
    viewers = controller.send("GET", route("sessions", arguments.name, "receivers"))
    document = {"session": keys, "viewers": viewers}
    return document, _as_yaml(document if viewers else {"session": keys})


def _set(controller: Client, arguments: Namespace) -> tuple[Any, Any]:
    from layercast.formats.document import parse_document

    keys: dict[str, Any] = {}
    for pair in arguments.keys:
        key, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"expected KEY=VALUE, as in layers=2, not '{pair}'")
        is_nested = text.lstrip().startswith(("[", "{"))
        keys[key.replace("-", "_")] = (
            parse_document(text, key).plain() if is_nested else text or None
        )
    path = route("sessions", arguments.name)
    try:
        stored = controller.send("PATCH", path, keys)
    except NotFound as error:
        if not keys.get("source"):
            raise NotFound(f"{error}; to make it, give it a source=HOST") from None
        stored = controller.send("PUT", path, keys)
    return stored, _as_yaml(stored)


def _delete(controller: Client, arguments: Namespace) -> tuple[Any, Any]:
    controller.send("DELETE", route("sessions", arguments.name))
    return {"deleted": arguments.name}, f"{arguments.name} has ended"


def _reset(controller: Client, arguments: Namespace) -> tuple[Any, Any]:
    controller.send("DELETE", route("changes", arguments.name))
    return _show(controller, arguments)


def _limit(controller: Client, arguments: Namespace) -> tuple[Any, Any]:
    name, host = arguments.name, arguments.host
    rate = None if arguments.rate.lower() == "none" else arguments.rate
    keys = controller.send("PATCH", route("sessions", name, "receivers", host), {"max_rate": rate})
    return keys, f"{host} is {f'limited to {rate}' if rate else 'not limited'} in {name}"


def _playlist(controller: Client, _: Namespace) -> tuple[Any, Any]:
    url = f"{controller.base}/{controller.get('access', 'playlist')['playlist']}"
    return {"playlist": url}, url


def _as_yaml(document: Any) -> str:
    import yaml

    return yaml.safe_dump(document, sort_keys=False, allow_unicode=True).rstrip()
