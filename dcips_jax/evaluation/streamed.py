"""A user's log as a `Source`: blocks of a fixed shape, so that a new length of log compiles nothing."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dcips_jax.backend import compiling, hardware, pool
from dcips_jax.backend.arrays import Packed, aligned
from dcips_jax.inference.blocks import Block, Columns, first_pass, merge_first_passes, summarise
from dcips_jax.inference.fitting import Procedure, spreads_of
from dcips_jax.inference.intervals import Spread
from dcips_jax.logs.reading import CheckedLog
from dcips_jax.logs.roles import Role
from dcips_jax.logs.spool import Arrays

_PIECE = 2**19  # Rows in a thread's task, and in an accelerator's block.
_SHORT_BLOCK, _LONG_BLOCK = 2**13, 2**18  # A CPU's, for a small log and for a large one.
_DESIGN = ("count", "sample_weight", Role.CLUSTER, "list", "position", "share", "span")
_IN_BLOCKS = (*Columns._fields, "count", "sample_weight", "position", "share")


class View(NamedTuple):
    """Which of a log's columns to look at."""

    metric: int
    target: int
    versus: int | None = None  # The weights are then differences: from this target's, or from 1 if it is -1.
    model: bool = False
    floor: float | None = None  # A model that predicts this reward on every row.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stored:
    """A block as it goes to the device: the columns that the log has, padded after `count` rows."""

    columns: dict[str, Any]
    count: Any
    positions: int = dataclasses.field(metadata={"static": True})

    def as_block(self) -> Block:
        position = self.columns.get("position")
        shape = (1, -1) if position is None else (-1, 1)
        columns = {name: values.reshape(shape) for name, values in self.columns.items()}
        ones = jnp.ones_like(columns["weights"])
        present = jnp.arange(ones.size).reshape(shape) < self.count
        copies = jnp.where(present, columns["count"], 1) if "count" in columns else ones
        mass = jnp.where(present, copies * columns.get("sample_weight", 1), 0)
        rows = Columns(*map(columns.get, Columns._fields))
        return Block(rows, mass, mass * columns.get("share", 1), copies, position, self.positions)


class StreamedBlocks:
    def __init__(self, log: CheckedLog, view: View) -> None:
        self.log, self.view = log, view
        self.has_model = view.model or view.floor is not None
        self.rows = log.spool.count()
        self.size = _PIECE if not hardware.on_cpu() else _LONG_BLOCK if self.rows > _LONG_BLOCK // 2 else _SHORT_BLOCK
        self.unit = next(filter(log.spool.has, (Role.CLUSTER, "list")), None)
        self.slots = (log.clusters or (log.lists.number if log.lists else 0)) if self.unit else 0
        # Room for a slate's constant, rounded up so that few numbers of positions compile apart.
        self.positions = max(16, 4 ** math.ceil(math.log(len(log.lists.positions) + 1, 4))) if log.lists else 0

        units, self.copies = self._count_units()
        passes = self._map(lambda block, _: _packed(first_pass, block).unpack(), merge_first_passes)
        self.scale = jax.device_get(summarise(*passes, float(units)))

    def pieces(self) -> Iterator[Arrays]:
        """The view's columns, under the names of `Columns` and of `_DESIGN`."""
        return map(self._resolve, self._stored())

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        arguments = jax.device_put(arguments) if self.rows > self.size else arguments
        return self._map(lambda block, _: jax.tree.map(np.asarray, _packed(function, block, *arguments)), _add).unpack()

    def spreads(self, function: Callable[..., Any], estimators: Sequence[Procedure], *arguments: Any) -> list[Spread]:
        if self.unit is None:
            return self.total(_spreads_by_row(function), estimators, *arguments)
        arguments, totals = jax.device_put(arguments), list[np.ndarray]()

        def parts(block: Stored, rows: Arrays) -> list[tuple[np.ndarray, Any]]:
            return [(rows[self.unit or ""], jax.device_get(_compiled(function)(block, estimators, *arguments)))]

        for units, found in (block for piece in self._each(parts, list.__add__) for block in piece):
            totals = totals or [np.zeros((len(each), self.slots)) for each in found]
            for by_unit, by_row in zip(itertools.chain(*totals), itertools.chain(*found), strict=True):
                np.add.at(by_unit, units, by_row[: len(units)])
        return spreads_of(totals, estimators, self.copies)

    @staticmethod
    def repeat(going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
        while going(state):
            state = step(state)
        return state

    def _count_units(self) -> tuple[float, Any]:
        """How many independent units there are, and how many copies of each list were seen."""
        pieces = self.log.spool.read([(Role.REWARD, 0), "count", self.unit or ""])
        if self.unit is None:
            return sum(rows["count"].sum() if "count" in rows else len(rows[Role.REWARD, 0]) for rows in pieces), 1
        copies = np.zeros(self.slots)
        for rows in pieces:
            copies[rows[self.unit]] = rows.get("count", 1) if self.unit == "list" else 1
        return copies.sum(), np.maximum(copies, 1)

    def _stored(self) -> Iterator[Arrays]:
        view = self.view
        names = [(Role.REWARD, view.metric), (Role.WEIGHT, view.target), (Role.WEIGHT, view.versus), *_DESIGN]
        for piece in self.log.spool.read([*names, *["predicted", "predicted_target"] * view.model]):
            for start in range(0, len(piece[names[0]]), _PIECE):
                yield {name: values[start : start + _PIECE] for name, values in piece.items()}

    def _resolve(self, stored: Arrays) -> Arrays:
        view, rows = self.view, dict(stored)
        rows["rewards"], rows["weights"] = stored[Role.REWARD, view.metric], stored[Role.WEIGHT, view.target]
        if view.versus is not None:
            other = stored.get((Role.WEIGHT, view.versus), 1.0)
            rows["weights"] = np.subtract(rows["weights"], other, out=aligned(len(rows["weights"]), float))
        if view.floor is not None:
            rows["predicted"] = rows["predicted_target"] = view.floor * rows.get("span", np.ones(len(rows["rewards"])))
        return rows

    def _each(self, function: Callable[[Stored, Arrays], Any], merge: Callable[[Any, Any], Any]) -> Iterator[Any]:
        def over_piece(stored: Arrays) -> Any:
            starts = range(0, len(next(iter(stored.values()))), self.size)
            slices = (
                self._resolve({name: x[start : start + self.size] for name, x in stored.items()}) for start in starts
            )
            return functools.reduce(merge, (function(self._block(rows), rows) for rows in slices))

        return (pool.map_on_threads if self.rows > _PIECE else map)(over_piece, self._stored())

    def _map(self, function: Callable[[Stored, Arrays], Any], merge: Callable[[Any, Any], Any]) -> Any:
        return functools.reduce(merge, self._each(function, merge))

    def _block(self, rows: Arrays) -> Stored:
        count = len(rows["weights"])

        def padded(values: np.ndarray) -> np.ndarray:
            return values if count == self.size else np.concatenate([values, np.zeros(self.size - count, values.dtype)])

        return Stored({name: padded(rows[name]) for name in _IN_BLOCKS if name in rows}, count, self.positions)


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(np.add, first, second)


@functools.cache
def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return compiling.jit(lambda stored, *arguments: function(stored.as_block(), *arguments))


@functools.cache
def _packing(function: Callable[..., Any]) -> Callable[..., Packed]:
    @functools.wraps(function)
    def packing(stored: Stored, *arguments: Any) -> Packed:
        return Packed.of(function(stored.as_block(), *arguments))

    return compiling.jit(packing, sums=True)


def _packed(function: Callable[..., Any], *arguments: Any) -> Packed:
    return _packing(function)(*arguments)


@functools.cache
def _spreads_by_row(function: Callable[..., Any]) -> Callable[..., list[Spread]]:
    def spreads(block: Block, estimators: Sequence[Procedure], *arguments: Any) -> list[Spread]:
        return spreads_of(function(block, estimators, *arguments), estimators, block.copies)

    return spreads
