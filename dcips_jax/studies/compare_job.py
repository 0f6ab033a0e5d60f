"""The sums behind a comparison: every estimator's error and interval on each simulated log."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import batching, compiling, hardware
from dcips_jax.backend.identity import Digests, Pinned, pin
from dcips_jax.decision import lift
from dcips_jax.decision.overlap import DESIGN_EFFECT, overlap
from dcips_jax.engine import repetitions
from dcips_jax.environments.base import Draw
from dcips_jax.environments.streams import Sampler
from dcips_jax.estimators import catalog
from dcips_jax.inference.dense import BufferedBlocks, DenseBlocks
from dcips_jax.inference.fitting import fit
from dcips_jax.inference.student import student_quantile
from dcips_jax.inference.tuning import Tuning
from dcips_jax.studies import applying
from dcips_jax.theory.values import Truth

# The built-in estimators take seconds to compile. On a CPU, logs of all ordinary lengths are therefore cut into
# tiles and packed into buffers of one shape, so that a whole study compiles them once.
_TILE, _LANES, _BUFFER_TILES = 128, 16, 128
_MOST_TILED_POSITIONS = 8


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Wanted:
    names: tuple[str, ...]  # Of the estimators that are made of means.
    lift: bool


@dataclasses.dataclass(frozen=True)
class CompareJob:
    logs: Sampler
    estimators: tuple[Any, ...]  # Names, and pinned functions, in the table's order.
    with_interval: np.ndarray  # Whether each estimator gives one.
    with_lift: bool
    truth: Truth
    positions: int

    @property
    def rounds(self) -> int:
        return self.logs.rounds

    @property
    def fixed(self) -> dict[str, np.ndarray]:
        return {"truth": np.array(self.truth)}

    def with_fixed(self, fixed: dict[str, np.ndarray]) -> Self:
        return dataclasses.replace(self, truth=Truth(*fixed["truth"]))

    def own_code(self) -> Digests:
        digests = self.logs.own_code()
        for number, estimator in enumerate(self.estimators, 1):
            if isinstance(estimator, Pinned) and callable(estimator.value):
                digests[f"estimator {number}"] = pin_function(estimator.value, self.logs).digest
        return digests

    @property
    def tiled(self) -> bool:
        ordinary = self.rounds <= _TILE * _BUFFER_TILES and self.positions <= _MOST_TILED_POSITIONS
        return hardware.on_cpu() and ordinary and self.logs.environment.rounds_are_independent()

    def capacity(self) -> int:
        if self.tiled:
            return _BUFFER_TILES // _tiles(self.rounds) * _LANES
        return repetitions.capacity(self.rounds, 3 * len(self.estimators) + 6)

    def held_cells(self) -> int:
        return self.rounds * self.positions

    def results(self, start: int, stop: int) -> np.ndarray:
        """For each log, rows of three: each estimator's value, low and high, then the rows of `_built_in`'s notes."""
        names = tuple(x for x in self.estimators if isinstance(x, str))
        functions = tuple(x for x in self.estimators if not isinstance(x, str))
        wanted, tuning = Wanted(names, self.with_lift), Tuning.for_units(self.rounds)
        if self.tiled:
            groups = -(-(stop - start) // _LANES)
            buffer, own = _draw_tiles(self.logs, functions, start, groups)
            built_in = np.asarray(_estimate_tiles(buffer, wanted, tuning, self.rounds, groups))
            table = np.concatenate([np.asarray(own), built_in[: len(own)]], axis=2)
            table = table.reshape(-1, *table.shape[2:])
        else:
            table = np.asarray(_estimate_logs(self.logs, functions, wanted, tuning, start, stop, rows=self.capacity()))
        own_rows, named_rows = iter(range(len(functions))), iter(range(len(functions), table.shape[1]))
        order = [next(named_rows if isinstance(x, str) else own_rows) for x in self.estimators]
        return table[: stop - start, [*order, *named_rows]]

    def sums(self, start: int, stop: int) -> dict[str, np.ndarray]:
        table, count, truth = self.results(start, stop), len(self.estimators), self.truth
        value, low, high = np.moveaxis(table[:, :count], -1, 0)
        warned, verdict, plain_width = table[:, count].T
        with np.errstate(all="ignore"):
            error = value - truth.target_value
            lacks_interval = self.with_interval & (np.isnan(low) | np.isnan(high))
            columns = {
                "error": error,
                "square": error**2,
                "covered": _covers(low, high, truth.target_value, truth),
                "width": high - low,
                "width_square": (high - low) ** 2,
                "warned": np.broadcast_to(warned[:, None], error.shape),
                "failures": ~np.isfinite(error) | lacks_interval,
            }
            if self.with_lift:
                _, low, high = table[:, count + 1].T
                columns["lift_covered"] = _covers(low, high, truth.target_value - truth.logging_value, truth)
                columns["lift_width"] = np.stack([high - low, (high - low) ** 2, plain_width], 1)
                columns["verdicts"] = verdict[:, None] == np.arange(len(lift.VERDICTS))
            return {name: column.sum(0) for name, column in columns.items()} | {"crossed": (error**2).T @ error**2}


def pin_function(estimator: str | Callable[..., Any], logs: Sampler, occasion: str | None = None) -> Pinned:
    """A function of whole arrays, known by what it computes now on such logs."""
    functions = (Pinned(estimator, key=None),)
    return pin(estimator, functools.partial(_own, functions), applying.blank_log(logs), occasion=occasion)


def _covers(low: np.ndarray, high: np.ndarray, value: float, truth: Truth) -> np.ndarray:
    """Whether each interval holds `value`.

    Rounding grows with the rewards' origin, so it is allowed for only where it alone decides: for an interval
    that is one point, and for a value that is zero, where a lift's interval may end.
    """
    rounding = 1e-6 * abs(truth.target_value)
    slack = np.where((high - low <= rounding) | (abs(value) <= rounding), rounding, 0)
    return (low - slack <= value) & (value <= high + slack)


def _tiles(rounds: Any) -> Any:
    return -(-rounds // _TILE)


def _own(functions: tuple[Pinned, ...], log: Draw) -> Array:
    estimates = [applying.in_full_precision(function.value, {})(log) for function in functions]
    return jnp.array([estimate[:3] for estimate in estimates], float).reshape(-1, 3)


def _beyond_rounding(log: Draw) -> Array:
    """Whether any weight differs from 1 by more than rounding can explain."""
    return (jnp.abs(log.weights - 1) > (lift.ROUNDING if log.rounding is None else log.rounding)).any()


def _built_in(source: DenseBlocks, wanted: Wanted, tuning: Tuning, differs: Array) -> Array:
    """A row for each estimator; then the overlap warning, the verdict and the plain paired width; then the lift."""
    if source.units is not None:
        tuning = tuning._replace(z=student_quantile(tuning.z, jnp.maximum(source.scale.units - 1, 1)))
    clustered = source.units is not None
    found = catalog.estimate(source, wanted.names, tuning, [DESIGN_EFFECT] * clustered)
    rows = [found[name][:3] for name in wanted.names]
    judged = overlap(source.scale, found[DESIGN_EFFECT].value if clustered else 1.0)
    if not wanted.lift:
        return jnp.array([*rows, (judged.poor, 0, 0)], float)

    differences = source.with_weights(source.rows.weights - 1)
    paired, plain = fit(differences, [lift.LIFT, lift.PLAIN], tuning)
    low, high = lift.allow_for_rounding(paired, differs)
    verdict = lift.verdict(low, high, judged.doubtful | lift.is_thin(source.scale))
    return jnp.array([*rows, (judged.poor, verdict, plain.high - plain.low), (paired.value, low, high)], float)


@functools.partial(compiling.jit, static=("rows",), draws=True)
def _estimate_logs(
    logs: Sampler, functions: Any, wanted: Wanted, tuning: Tuning, start: Array, stop: Array, rows: int
) -> Array:
    def estimate(log: Draw) -> Array:
        source = DenseBlocks(applying.in_float64(applying.rows_of(logs.environment, log)), log.present, log.units)
        return jnp.concatenate([_own(functions, log), _built_in(source, wanted, tuning, _beyond_rounding(log))])

    return repetitions.map_logs(logs, estimate, start, stop, rows)


@functools.partial(compiling.jit, draws=True)
def _draw_tiles(logs: Sampler, functions: Any, start: Array, groups: Array) -> tuple[Any, Array]:
    """Groups of logs in buffers shaped (tiles, lanes, ...), and the plain functions' results, (groups, lanes, ...)."""
    tiles = _tiles(logs.rounds)

    def tile(column: Array) -> Array:
        return jnp.pad(column, ((0, tiles * _TILE - logs.rounds), (0, 0))).reshape(tiles, _TILE, -1)

    @jax.jit
    def draw_group(group: Array) -> tuple[Any, Array]:
        def draw(lane: Array) -> tuple[Any, Array]:
            log = logs.log(start + group * _LANES + lane)
            columns = jax.tree.map(tile, (applying.rows_of(logs.environment, log), log.present))
            return (*columns, jnp.full(tiles, _beyond_rounding(log))), _own(functions, log)

        columns, own = batching.map_in_batches(draw, _LANES, logs.rounds)
        return jax.tree.map(lambda column: column.swapaxes(0, 1), columns), own

    def add_group(group: Array, state: tuple[Any, Array]) -> tuple[Any, Array]:
        (buffer, table), (columns, own) = state, draw_group(group)
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=group * tiles, axis=0)
        return jax.tree.map(put, buffer, columns), table.at[group].set(own)

    columns, own = draw_group.eval_shape(groups)
    buffer = jax.tree.map(lambda x: jnp.zeros((_BUFFER_TILES, *x.shape[1:]), x.dtype), columns)
    return lax.fori_loop(0, groups, add_group, (buffer, jnp.zeros((_BUFFER_TILES // tiles, *own.shape))))


@compiling.jit
def _estimate_tiles(buffer: Any, wanted: Wanted, tuning: Tuning, rounds: Array, groups: Array) -> Array:
    rows, present, differs = applying.in_float64(buffer)

    @jax.jit
    def estimate_group(group: Array) -> Array:
        first = group * _tiles(rounds)

        def estimate(rows: Any, present: Array | None, differs: Array) -> Array:
            return _built_in(BufferedBlocks(rows, present, None, first, rounds), wanted, tuning, differs[first])

        return jax.vmap(estimate, 1)(rows, present, differs)

    table = jnp.zeros((_BUFFER_TILES, *estimate_group.eval_shape(groups).shape))
    return lax.fori_loop(0, groups, lambda group, table: table.at[group].set(estimate_group(group)), table)
