"""Which panels share an axis. Two whose ranges have nothing in common never do."""

import itertools
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from dcips_jax.plots.panels import Place


class Extent(NamedTuple):
    """What a panel holds along one axis."""

    quantity: str = ""
    ends: tuple[float, float] | None = None  # Of its numbers.
    names: frozenset[object] | None = None

    @classmethod
    def of_numbers(cls, values: np.ndarray, quantity: str = "") -> "Extent":
        finite = values[np.isfinite(values)]
        return cls(quantity=quantity, ends=(finite.min(), finite.max()) if len(finite) else None)

    def meets(self, other: "Extent") -> bool:
        """Whether they have anything in common. A panel with nothing to show goes with any other."""
        if self.quantity != other.quantity:
            return False
        if self.ends is not None and other.ends is not None:
            return self.ends[0] <= other.ends[1] and other.ends[0] <= self.ends[1]
        if self.names is not None and other.names is not None:
            return not self.names.isdisjoint(other.names)
        return True


def groups(extents: Mapping[Place, Extent], axis: Literal["x", "y"]) -> list[list[Place]]:
    """The panels of each shared axis. Those of one column have the first claim to an x axis, and of one row to a y."""
    neighbours: dict[int, list[list[Place]]] = {}
    for row, column in extents:
        neighbours.setdefault(column if axis == "x" else row, []).append([(row, column)])
    return _merged([group for each in neighbours.values() for group in _merged(each, extents)], extents)


def _merged(parts: list[list[Place]], extents: Mapping[Place, Extent]) -> list[list[Place]]:
    """Each part joins the first group in which all its panels meet all the others."""
    merged: list[list[Place]] = []
    for part in parts:
        for group in merged:
            if all(extents[one].meets(extents[other]) for one, other in itertools.product(group, part)):
                group.extend(part)
                break
        else:
            merged.append(list(part))
    return merged


def labelled(shared: list[list[Place]], axis: Literal["x", "y"]) -> list[Place]:
    """The panels that show an axis's numbers: all but those that share it with the next one below, or on the left."""
    down, right = (1, 0) if axis == "x" else (0, -1)
    return [(row, column) for group in shared for row, column in group if (row + down, column + right) not in group]
