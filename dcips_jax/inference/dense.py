"""A log that is held whole, as a `Source` of blocks. It works under `jit`, `vmap` and `grad`."""

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend import hardware
from dcips_jax.backend.batching import sum_blocks
from dcips_jax.inference.blocks import Block, Columns, Summary, first_pass, merge_first_passes, summarise
from dcips_jax.inference.fitting import Procedure, spreads_of
from dcips_jax.inference.intervals import Spread


@dataclasses.dataclass
class DenseBlocks:
    rows: Columns  # Arrays shaped (rounds, positions).
    present: Array | None = None  # False where a short list is padded.
    units: Array | None = None  # Each round's cluster, numbered from 0 in order.

    def __post_init__(self) -> None:
        self.has_model = self.rows.predicted is not None
        self.scale = self._first_pass()

    def _first_pass(self) -> Summary:
        count = len(self.rows.weights) if self.units is None else self.units[-1] + 1
        return summarise(*first_pass(_block(self.rows, self.present)), count)

    def with_weights(self, weights: Array) -> Self:
        return dataclasses.replace(self, rows=Columns(self.rows.rewards, weights))

    @classmethod
    def of_bandit(cls, rewards: Array, weights: Array) -> Self:
        return cls(Columns(rewards[:, None], weights[:, None]))

    def without_gradient(self) -> Self:
        fixed = copy.copy(self)
        fixed.rows, fixed.scale = lax.stop_gradient((self.rows, self.scale))
        return fixed

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # A block can be nearly twice this size, and the parts of a few statistics are stacked in one array.
        cells = 2**16 if hardware.on_cpu() else hardware.budget() // 256
        size = max(cells // self.rows.weights.shape[1], 1)
        return sum_blocks(lambda *arrays: function(_block(*arrays), *arguments), self.rows, self.present, size=size)

    def spreads(self, function: Callable[..., Any], estimators: Sequence[Procedure], *arguments: Any) -> list[Spread]:
        if self.units is None:
            return self.total(lambda block: spreads_of(function(block, estimators, *arguments), estimators, 1))
        parts = function(_block(self.rows, self.present), estimators, *arguments)
        by_unit = [jax.ops.segment_sum(each.T, self.units, len(self.units)).T for each in parts]
        return spreads_of(by_unit, estimators, 1)

    repeat = staticmethod(lax.while_loop)


@dataclasses.dataclass
class BufferedBlocks(DenseBlocks):
    """A log that starts at tile `first` of arrays shaped (tiles, rounds of a tile, positions).

    Its length is traced, so one compilation serves all lengths.
    """

    first: Any = 0
    rounds: Any = 0

    def _first_pass(self) -> Summary:
        totals, extremes = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: first_pass(self._tile(0))))
        start = totals, jax.tree.map(lambda zeros: zeros - jnp.inf, extremes)
        return summarise(*self._fold(first_pass, merge_first_passes, start), self.rounds)

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        apply = jax.jit(lambda block: function(block, *arguments))
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(lambda: apply(self._tile(0))))
        return self._fold(apply, functools.partial(jax.tree.map, jnp.add), zeros)

    def _fold(self, function: Callable[[Block], Any], merge: Callable[[Any, Any], Any], start: Any) -> Any:
        tiles = -(-self.rounds // self.rows.weights.shape[1])
        return lax.fori_loop(0, tiles, lambda index, state: merge(state, function(self._tile(index))), start)

    def _tile(self, index: Any) -> Block:
        size = self.rows.weights.shape[1]
        take = functools.partial(lax.dynamic_index_in_dim, index=self.first + index, keepdims=False)
        block = _block(*jax.tree.map(take, (self.rows, self.present)))
        inside = (index * size + jnp.arange(size) < self.rounds)[None]
        return dataclasses.replace(block, mass=block.mass * inside, round_mass=block.round_mass * inside)


def _block(rows: Columns, present: Array | None) -> Block:
    rows = jax.tree.map(jnp.transpose, rows)
    ones = jnp.ones_like(rows.weights)
    return Block(rows, ones if present is None else present.T * ones, ones / len(ones), ones)
