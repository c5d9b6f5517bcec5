"""The public surface as sets of names, to compare with what the first release offered."""

from pathlib import Path

import yaml

RELEASED = yaml.safe_load((Path(__file__).parents[1] / "released" / "surface.yaml").read_text())


def key_paths(data, prefix=""):
    """Return every key of a JSON document with its parents, such as "sessions.layers.group"."""
    if isinstance(data, list):
        return {path for item in data for path in key_paths(item, prefix)}
    if not isinstance(data, dict):
        return set()
    nested = (key_paths(value, f"{prefix}{key}.") for key, value in data.items())
    return {prefix + key for key in data}.union(*nested)


def assert_keeps(part, names):
    """Fail if a name that the release had in this part of its surface is not among `names`."""
    missing = sorted(set(RELEASED[part]) - set(names))
    assert not missing, f"{part}: {missing} were released, and are gone"
