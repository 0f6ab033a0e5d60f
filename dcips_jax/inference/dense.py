"""The `Blocks` of a log that is held whole. They work under `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend import hardware
from dcips_jax.backend.batching import sum_blocks
from dcips_jax.inference.blocks import Block, Columns
from dcips_jax.inference.influences import Influences
from dcips_jax.inference.intervals import Spread
from dcips_jax.inference.overview import FirstPass, Overview, first_pass, merge_first_passes, overview_of

T = TypeVar("T")

_CPU_BLOCK_ROWS = 2**16
# This allows for the float64 influences of a few statistics in one array, and for the fact that `sum_blocks` takes a
# log of under two blocks whole.
_BYTES_PER_ROW = 256


@dataclasses.dataclass(kw_only=True)
class DenseBlocks:
    """A log in whole arrays. `Blocks` says what its methods do."""

    columns: Columns  # Arrays shaped (rounds, positions).
    present: Array | None = None  # False where a short list is padded.
    units: Array | None = None  # (rounds,): each round's cluster, numbered from 0 in order.
    overview: Overview = dataclasses.field(init=False)

    def __post_init__(self) -> None:
        self.overview = self._make_overview()

    @classmethod
    def of_bandit(cls, rewards: Array, weights: Array) -> Self:
        return cls(columns=Columns(rewards=rewards[:, None], weights=weights[:, None]))

    @property
    def has_model(self) -> bool:
        return self.columns.predicted is not None

    def with_weights(self, weights: Array) -> Self:
        """The same rewards and reward model, with other weights."""
        return dataclasses.replace(self, columns=self.columns._replace(weights=weights))

    def total(self, function: Callable[..., T], *arguments: object) -> T:
        rows = _CPU_BLOCK_ROWS if hardware.on_cpu() else hardware.budget() // _BYTES_PER_ROW
        positions = self.columns.weights.shape[1]

        def on_slice(columns: Columns, present: Array | None) -> T:
            return function(_as_block(columns, present), *arguments)

        return sum_blocks(on_slice, self.columns, self.present, size=max(rows // positions, 1))

    def spreads(self, influences: Influences) -> list[Spread]:
        if self.units is None:
            return self.total(lambda block: influences.spreads(influences.in_block(block)))

        # The number of clusters is traced, so there is room for one a round. The empty ones add nothing.
        most_units = len(self.units)
        by_round = influences.in_block(_as_block(self.columns, self.present))
        by_unit = [jax.ops.segment_sum(each.T, self.units, most_units).T for each in by_round]
        return influences.spreads(by_unit)

    def repeat(self, is_going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        return lax.while_loop(is_going, step, state)

    def _make_overview(self) -> Overview:
        units = len(self.columns.weights) if self.units is None else self.units[-1] + 1
        return overview_of(first_pass(_as_block(self.columns, self.present)), units)


@dataclasses.dataclass(kw_only=True)
class BufferedBlocks(DenseBlocks):
    """A log that lies in a buffer of blocks, whose arrays are shaped (blocks, rounds of a block, positions).

    Its place and its length are traced, so one compilation serves all lengths.
    """

    first_block: Array
    rounds: Array

    def total(self, function: Callable[..., T], *arguments: object) -> T:
        on_block = jax.jit(lambda block: function(block, *arguments))
        add = functools.partial(jax.tree.map, jnp.add)
        return self._fold(on_block, add, self._zeros_like(on_block))

    def _make_overview(self) -> Overview:
        zeros = self._zeros_like(first_pass)
        lowest = jax.tree.map(lambda zero: zero - jnp.inf, zeros.extremes)
        start = FirstPass(totals=zeros.totals, extremes=lowest)
        found = self._fold(first_pass, merge_first_passes, start)
        return overview_of(found, self.rounds)

    def _zeros_like(self, function: Callable[[Block], T]) -> T:
        shapes = jax.eval_shape(lambda: function(self._block(0)))
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def _fold(self, function: Callable[[Block], T], merge: Callable[[T, T], T], start: T) -> T:
        def step(index: Array, state: T) -> T:
            return merge(state, function(self._block(index)))

        size = self.columns.weights.shape[1]
        block_count = (self.rounds + size - 1) // size
        return lax.fori_loop(0, block_count, step, start)

    def _block(self, index: Array | int) -> Block:
        """Rounds past the log's end get no mass."""
        take = functools.partial(lax.dynamic_index_in_dim, index=self.first_block + index, keepdims=False)
        block = _as_block(jax.tree.map(take, self.columns), jax.tree.map(take, self.present))

        size = self.columns.weights.shape[1]
        return _keeping(block, index * size + jnp.arange(size) < self.rounds)


@dataclasses.dataclass(kw_only=True)
class FirstRounds(DenseBlocks):
    """The first so many rounds of a log, in one block. Their number is traced."""

    rounds: Array

    def total(self, function: Callable[..., T], *arguments: object) -> T:
        is_kept = jnp.arange(len(self.columns.weights)) < self.rounds
        return function(_keeping(_as_block(self.columns, self.present), is_kept), *arguments)

    def _make_overview(self) -> Overview:
        return overview_of(self.total(first_pass), self.rounds)


def _keeping(block: Block, is_kept: Array) -> Block:
    """The block with no mass in its other rounds. `is_kept` is shaped (rounds,)."""
    return dataclasses.replace(block, mass=block.mass * is_kept[None], round_mass=block.round_mass * is_kept[None])


def _as_block(columns: Columns, present: Array | None) -> Block:
    """Arrays shaped (rounds, positions) as one block, which is shaped (positions, rounds)."""
    columns = jax.tree.map(jnp.transpose, columns)
    ones = jnp.ones_like(columns.weights)
    positions = len(ones)
    return Block(
        columns=columns,
        mass=ones if present is None else present.T * ones,
        round_mass=ones / positions,
        copies=ones,
    )
