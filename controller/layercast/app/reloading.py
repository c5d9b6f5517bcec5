"""Reading the policy and the topology file again, as SIGHUP asks."""

from collections.abc import Callable
from logging import WARNING

from layercast.app.settings import Settings
from layercast.model.errors import LayercastError
from layercast.model.happening import Happening, Record
from layercast.model.network import Topology


class Reloader:
    """Takes both files or neither, and keeps the reason for the latest failure."""

    def __init__(
        self, settings: Settings, read_topology: Callable[[], Topology] | None, record: Record
    ) -> None:
        self.error = ""
        self._settings, self._read_topology, self._record = settings, read_topology, record

    def reload(self) -> None:
        """Update the settings. Their topology stays the same object if the file has not changed."""
        old = self._settings.topology
        try:
            new = self._read_topology() if self._read_topology else None
            # The order of the links gives their ports, and a comparison of mappings ignores it.
            has_changed = old and new and (old != new or old.ports != new.ports)
            self._settings.reload(new if has_changed else old)
        except LayercastError as error:
            self.error = f"nothing is reloaded: {error}"
            self._record(Happening("change", self.error, level=WARNING))
        else:
            self.error = ""
            also = "; the topology has changed too" if has_changed else "; the topology is the same"
            self._record(Happening("change", "the policy is reloaded" + also * bool(old)))
