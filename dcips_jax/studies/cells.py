"""What a sweep computes on each log: the hard clip by its fast path, or any estimator on any grid."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import batching
from dcips_jax.backend.identity import Pinned, pin
from dcips_jax.engine import repetitions
from dcips_jax.environments.base import Draw
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError, check_choice, check_number
from dcips_jax.estimators import catalog
from dcips_jax.estimators.clipping import grid_sums
from dcips_jax.grids import DEFAULT_GRID, check_cells, parse_axis, parse_grid
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.tuning import RANGES
from dcips_jax.studies import applying, moments

_MOST_UNTRACED = 256  # Cells that each compile code of their own.


class ClipCells(NamedTuple):
    """A log's row is its capped part for every U, then its lifted part for every L."""

    upper: np.ndarray
    lower: np.ndarray

    @property
    def width(self) -> int:
        return len(self.upper) + len(self.lower)

    def rows(self, logs: Sampler, start: Array, stop: Array, count: int, with_reward: bool) -> Array:
        def block(drawn: Draw) -> Array:
            upper, lower = (jnp.asarray(grid, drawn.weights.dtype) for grid in self)
            parts = grid_sums(drawn.rewards, drawn.weights, upper, lower)
            return jnp.append(parts, drawn.rewards.sum()) if with_reward else parts

        return repetitions.block_sums(logs, block, start, stop, count) / logs.rounds

    def estimates(self, rows: Any) -> Any:
        return (rows[:, : len(self.upper), None] + rows[:, None, len(self.upper) :]).reshape(len(rows), -1)

    def sums(self, centred: Array) -> dict[str, Array]:
        return moments.power_sums(centred[:, : len(self.upper)], centred[:, len(self.upper) :])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FunctionCells:
    """A log's row is its estimate in every cell. Numbers are traced, and other values each compile apart."""

    estimator: Pinned
    traced: dict[str, np.ndarray]  # One entry for each combination of the traced axes.
    untraced: tuple[tuple[tuple[str, Any], ...], ...] = dataclasses.field(metadata={"static": True})
    order: np.ndarray  # Where each cell of the grid is, among the (untraced, traced) combinations.

    @property
    def width(self) -> int:
        return len(self.order)

    def pinned(self, logs: Sampler, occasion: str | None = None) -> "FunctionCells":
        """These cells, with their estimator known by what it computes now on such logs."""
        arguments = self, applying.blank_log(logs), logs
        estimator = pin(self.estimator.value, FunctionCells.row, *arguments, occasion=occasion)
        return dataclasses.replace(self, estimator=estimator)

    def in_middle_cell(self, log: Draw) -> Estimate:
        """All that a function returns, in a cell away from the grid's ends."""
        constants = dict(self.untraced[len(self.untraced) // 2])
        index = len(self.order) // len(self.untraced) // 2
        return applying.call_function(self.estimator.value, log, constants | self._traced_at(index, log))

    def _traced_at(self, index: Array | int, log: Draw) -> dict[str, Array]:
        return {name: _like(jnp.asarray(axis)[index], log.weights) for name, axis in self.traced.items()}

    def row(self, log: Draw, logs: Sampler) -> Array:
        def estimate(constants: dict[str, Any], index: Array) -> Array:
            parameters = constants | self._traced_at(index, log)
            return applying.estimate_one(self.estimator.value, logs.environment, log, parameters)

        count = len(self.order) // len(self.untraced)
        # A step of a few cells reuses the log from the cache, so it can hold more rounds than a step of draws.
        rounds = max(log.weights.size // 8, 1)
        pieces = [batching.map_in_batches(functools.partial(estimate, dict(x)), count, rounds) for x in self.untraced]
        return jnp.concatenate(pieces)[self.order]

    def rows(self, logs: Sampler, start: Array, stop: Array, count: int, with_reward: bool) -> Array:
        def row(log: Draw) -> Array:
            estimates = self.row(log, logs)
            return jnp.append(estimates, log.rewards.sum() / logs.rounds) if with_reward else estimates

        return repetitions.map_logs(logs, row, start, stop, count)

    def estimates(self, rows: Any) -> Any:
        return rows

    def sums(self, centred: Array) -> dict[str, Array]:
        return {"powers": moments.powers(centred)}


def parse_axes(estimator: Any, grid: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The grid's values by parameter, checked against what the estimator takes."""
    built_in = isinstance(estimator, str)
    if built_in and estimator not in catalog.FUNCTIONS:
        check_choice("estimator", estimator, catalog.ESTIMATORS | catalog.FUNCTIONS)
        required, known = list[str](), list(catalog.ESTIMATORS[estimator].parameters)
    else:
        required, listed = catalog.parameters_of(catalog.FUNCTIONS[estimator] if built_in else estimator)
        known = list(grid) if listed is None else listed

    name = getattr(estimator, "__name__", estimator)
    for key in grid:
        if not known:
            raise InputError(f"The grid has {key}, but {name} takes no parameter; leave it out.")
        check_choice(f"parameter of {name}:", key, known)
    clips = [key for key in ("upper", "lower") if built_in and key in known]
    given = {key: DEFAULT_GRID for key in clips if key in required} | dict(grid)
    if missing := [key for key in required if key not in given]:
        raise InputError(f"{name} needs {missing[0]}; give its values in the grid.")

    axes = {key: (parse_grid if key in clips else parse_axis)(key, values) for key, values in given.items()}
    check_cells(axes.values())
    for key in axes.keys() & RANGES.keys() if built_in else ():
        axes[key] = np.array([check_number(key, value, *RANGES[key]) for value in axes[key].tolist()])
    return axes


def function_cells(
    estimator: str | Callable[..., Any], axes: dict[str, np.ndarray], logs: Sampler, occasion: str | None = None
) -> FunctionCells:
    """A function that branches on a number in Python, or uses it as a shape, has its values compiled apart."""
    numeric = [name for name, values in axes.items() if values.dtype.kind in "fi"]
    fractional = [name for name in numeric if axes[name].dtype.kind == "f"]
    for traced in (numeric, fractional):
        try:
            return _cells(estimator, axes, traced).pinned(logs, occasion)
        except (TypeError, IndexError, ValueError) as error:
            if isinstance(error, InputError):
                raise
    return _cells(estimator, axes, []).pinned(logs, occasion)


def _cells(estimator: Any, axes: dict[str, np.ndarray], traced: list[str]) -> FunctionCells:
    others = [name for name in axes if name not in traced]
    if (count := math.prod(len(axes[name]) for name in others)) > _MOST_UNTRACED:
        raise InputError(
            f"{', '.join(others)} cannot be traced by JAX, so each of {count:,} combinations would compile apart, and "
            f"the limit is {_MOST_UNTRACED}. Use jnp.where in place of `if`, or fewer values."
        )
    untraced = itertools.product(*([(name, value) for value in axes[name].tolist()] for name in others))
    columns = np.meshgrid(*(axes[name] for name in traced), indexing="ij")
    computed = [*others, *traced]
    order = np.arange(math.prod(map(len, axes.values()))).reshape([len(axes[name]) for name in computed])
    return FunctionCells(
        Pinned(estimator, key=None),
        {name: column.ravel() for name, column in zip(traced, columns, strict=True)},
        tuple(untraced),
        order.transpose([computed.index(name) for name in axes]).ravel(),
    )


def _like(value: Array, weights: Array) -> Array:
    return value.astype(weights.dtype) if jnp.issubdtype(value.dtype, jnp.floating) else value
