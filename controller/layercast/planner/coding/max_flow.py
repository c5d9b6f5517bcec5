"""The maximum flow between two nodes, by Edmonds and Karp's shortest augmenting paths.

Each path is searched from both ends at once. In a well-meshed network the two searches meet after
a small part of it, and the last one fails quickly, because the minimum cut is near an end.
"""

from collections.abc import Mapping

from layercast.model.network import Arc

_NEGLIGIBLE = 1e-12  # of the flow so far


class ResidualNetwork:
    """Arcs and their reverses, numbered so that `edge ^ 1` is the reverse of `edge`."""

    def __init__(self, capacities: Mapping[Arc, float]) -> None:
        self._arcs = list(capacities)
        self._capacities = [c for capacity in capacities.values() for c in (capacity, 0.0)]
        self._heads = [end for arc in self._arcs for end in (arc.head, arc.tail)]
        self._leaving: dict[str, list[int]] = {}
        for edge in range(len(self._heads)):
            self._leaving.setdefault(self._heads[edge ^ 1], []).append(edge)

    def max_flow(self, source: str, sink: str, at_most: float) -> tuple[float, dict[Arc, float]]:
        """Return the maximum flow's value, or `at_most` if that is lower, and the flow."""
        if source == sink:
            return at_most, {}
        spare, sent = list(self._capacities), 0.0
        used: dict[int, None] = {}
        while at_most - sent > (negligible := _NEGLIGIBLE * sent):
            path = self._augmenting_path(source, sink, spare, negligible)
            if not path:
                break
            step = min(at_most - sent, *(spare[edge] for edge in path))
            for edge in path:
                spare[edge] -= step
                spare[edge ^ 1] += step
                used[edge | 1] = None
            sent += step
        flow = {self._arcs[edge // 2]: spare[edge] for edge in used}
        return sent, {arc: rate for arc, rate in flow.items() if rate > _NEGLIGIBLE * sent}

    def _augmenting_path(
        self, source: str, sink: str, spare: list[float], negligible: float
    ) -> list[int]:
        """Return the edges of a shortest path with spare capacity, in no order, or none."""
        heads, leaving = self._heads, self._leaving
        # Side 0 searches forwards from the source, and side 1 backwards from the sink.
        found_by: list[dict[str, int]] = [{source: -1}, {sink: -1}]
        frontiers = [[source], [sink]]
        while all(frontiers):
            side = int(len(frontiers[1]) <= len(frontiers[0]))
            own, opposite, frontier = found_by[side], found_by[1 - side], []
            for node in frontiers[side]:
                for edge in leaving.get(node, ()):
                    if (far := heads[edge]) not in own and spare[edge ^ side] > negligible:
                        own[far] = edge
                        if far in opposite:
                            return self._path_through(far, found_by)
                        frontier.append(far)
            frontiers[side] = frontier
        return []

    def _path_through(self, meeting: str, found_by: list[dict[str, int]]) -> list[int]:
        path = []
        for side, edges in enumerate(found_by):
            node = meeting
            while (edge := edges[node]) >= 0:
                path.append(edge ^ side)
                node = self._heads[edge ^ 1]
        return path
