"""The limits on the size of a network, and a quick count that refuses a file before parsing."""

import re
from collections import Counter
from itertools import islice

from layercast.model.errors import InputError

MAX_NODES = 200_000
MAX_LINKS = 2_000_000

FILLED_LINE = r"\n[ \t]*[^\s#%]"  # any but the first that is neither blank nor a comment
_ENDS = re.compile(r"between[\"']? *:\s*\[\s*([^\s,]+),\s*([^\s\]]+)")


def check_size(nodes: int, links: int, place: str) -> None:
    for count, limit, things in ((nodes, MAX_NODES, "nodes"), (links, MAX_LINKS, "links")):
        if count > limit:
            raise _too_many(place, limit, things)


def check_text_size(text: str, name: str, node: str = "", link: str = "") -> None:
    """Check the size of a network, given patterns that match once for each node and each link."""
    for pattern, limit, things in ((node, MAX_NODES, "nodes"), (link, MAX_LINKS, "links")):
        if pattern:
            check_count(text, name, pattern, limit, things)


def check_document_size(text: str, name: str) -> None:
    """Check the size of a topology in YAML or JSON, in Layercast's format or as node-link data."""
    check_text_size(text, name, link=_key("between"))
    check_text_size(text, name, link=_key("target"))
    if "between" not in text:
        ids, targets = (len(re.findall(_key(key), text)) for key in ("id", "target"))
        check_size(ids - targets, 0, name)  # an edge has at most one id, and the others are nodes'
        return
    ends = Counter(end.strip("\"'") for pair in _ENDS.findall(text) for end in pair)
    # A host has one link and is listed by itself, so any other name is a switch's.
    check_size(sum(count > 1 for count in ends.values()), 0, name)
    if len(ends) > MAX_NODES:
        listed = set(re.findall(r"[^\s,\[\]{}\"']+", _ENDS.sub("", text)))
        check_size(sum({end, f"{end}:"}.isdisjoint(listed) for end in ends), 0, name)


def _key(word: str) -> str:
    return rf"{word}(?<!\w{word})[\"']? *:"


def check_count(text: str, name: str, pattern: str, limit: int, things: str) -> None:
    """Refuse a text in which the pattern matches more than `limit` times.

    The search is quick only if the pattern starts with a literal character.
    """
    if len(text) > limit and (
        excess := next(islice(re.finditer(pattern, text), limit, None), None)
    ):
        line = text.count("\n", 0, excess.end()) + 1
        raise _too_many(f"{name}:{line}", limit, things)


def _too_many(place: str, limit: int, things: str) -> InputError:
    return InputError(f"{place}: more than the limit of {limit:,} {things}")
