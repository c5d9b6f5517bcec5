"""Finding what is connected with what, by union-find.

NetworkX's and SciPy's versions would each add 18 MB or more to the planning process, which needs
nothing else from them.
"""

from collections.abc import Hashable


class DisjointSets:
    """The sets of things, such as switches or ports, that are connected with each other so far."""

    def __init__(self) -> None:
        self._parents: dict[Hashable, Hashable] = {}

    def join(self, one: Hashable, other: Hashable) -> bool:
        """Connect two members, and return whether they were not connected before."""
        one, other = self.root(one), self.root(other)
        if one != other:
            self._parents[one] = other
        return one != other

    def root(self, member: Hashable) -> Hashable:
        """Return the member that stands for all those connected with this one."""
        while (parent := self._parents.get(member)) is not None:
            self._parents[member] = self._parents.get(parent, parent)
            member = parent
        return member
