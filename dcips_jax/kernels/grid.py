"""A function in every cell of a grid of parameters, in as few traces as it allows."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from dcips_jax.backend import batching
from dcips_jax.errors import InputError
from dcips_jax.estimators.definition import Given

T = TypeVar("T")

Axes = dict[str, np.ndarray]  # The values of each parameter, by its keyword.
Combination = tuple[tuple[str, object], ...]  # A value for each of some parameters.

_MOST_UNTRACED = 256  # Combinations that each compile code of their own.

# Cells read their log from the processor's cache, so a batch of cells can be this many times a batch of new logs.
_CELLS_PER_DRAW = 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class TracedGrid:
    """One trace serves all the values of a traced axis. Each combination of the other axes is traced by itself."""

    traced: dict[str, np.ndarray]  # Each has an entry for every combination of the traced axes.
    untraced: tuple[Combination, ...] = dataclasses.field(metadata={"static": True})
    order: np.ndarray  # Where each cell of the grid is, among the (untraced, traced) combinations.

    @classmethod
    def of(cls, axes: Axes, traced: list[str]) -> Self:
        untraced = [name for name in axes if name not in traced]
        count = math.prod(len(axes[name]) for name in untraced)
        if count > _MOST_UNTRACED:
            raise InputError(
                f"{', '.join(untraced)} cannot be traced by JAX, so each of {count:,} combinations would compile "
                f"apart, and the limit is {_MOST_UNTRACED}. Use jnp.where in place of `if`, or fewer values."
            )

        combinations = []
        for values in itertools.product(*(axes[name].tolist() for name in untraced)):
            combinations.append(tuple(zip(untraced, values, strict=True)))
        traced_values = np.meshgrid(*(axes[name] for name in traced), indexing="ij")

        # Cells are computed with the untraced axes outermost, and then put back in the grid's order.
        computed = [*untraced, *traced]
        shape = [len(axes[name]) for name in computed]
        places = np.arange(math.prod(shape)).reshape(shape)
        places_in_grid = places.transpose([computed.index(name) for name in axes])
        return cls(
            traced={name: values.ravel() for name, values in zip(traced, traced_values, strict=True)},
            untraced=tuple(combinations),
            order=places_in_grid.ravel(),
        )

    def map(self, function: Callable[[Given], T], dtype: DTypeLike, rows: int) -> T:
        """`function` of each cell's parameters, stacked. A call reads so many rows, and takes floats of this type."""

        def in_cell(combination: Combination, index: Array) -> T:
            return function(self._parameters(combination, index, dtype))

        rounds = max(rows // _CELLS_PER_DRAW, 1)
        by_combination = [
            batching.map_in_batches(functools.partial(in_cell, combination), self._traced_count, rounds)
            for combination in self.untraced
        ]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[self.order], *by_combination)

    def middle(self, dtype: DTypeLike) -> Given:
        """The parameters of the middle cell, where none is at an extreme."""
        return self._parameters(self.untraced[len(self.untraced) // 2], self._traced_count // 2, dtype)

    @property
    def _traced_count(self) -> int:
        return len(self.order) // len(self.untraced)

    def _parameters(self, combination: Combination, index: Array | int, dtype: DTypeLike) -> Given:
        """An untraced combination, and the traced one at `index`."""
        parameters = dict(combination)
        for name, axis in self.traced.items():
            value = jnp.asarray(axis)[index]
            if jnp.issubdtype(value.dtype, jnp.floating):
                value = value.astype(dtype)
            parameters[name] = value
        return parameters


def with_most_traced(axes: Axes, attempt: Callable[[TracedGrid], T]) -> T:
    """Trace as many axes as `attempt` allows. A function may branch on a number in Python, or use one as a shape."""
    numeric = [name for name, values in axes.items() if values.dtype.kind in "fi"]
    fractional = [name for name, values in axes.items() if values.dtype.kind == "f"]

    # JAX has no one error for a value that cannot be traced. A real fault is raised again by the last attempt.
    for traced in (numeric, fractional):
        try:
            return attempt(TracedGrid.of(axes, traced))
        except InputError:
            raise
        except (TypeError, IndexError, ValueError):
            continue
    return attempt(TracedGrid.of(axes, traced=[]))
