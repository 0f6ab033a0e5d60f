"""A block: a slice of a log's rows, of a fixed shape, on the device."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend.arrays import PyTree
from dcips_jax.backend.compiling import quick_max


class Columns(NamedTuple):
    """The arrays that a statistic can read. They all have one shape."""

    rewards: Array
    weights: Array
    predicted: Array | None = None  # A reward model's value for the logged action.
    predicted_target: Array | None = None  # Its mean over the target policy's actions.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Block:
    """Arrays shaped (positions, rounds) or, for lists of any lengths, (rows, 1) with each row's `position`."""

    columns: Columns
    mass: Array  # How many rounds of the population a row stands for. Padding stands for none.
    round_mass: Array  # A round's mass, divided among its rows.
    copies: Array  # How many identical rounds were observed. The mass is this times the row's sample weight.
    has_sample_weights: bool = dataclasses.field(default=False, metadata={"static": True})  # If not, they are all 1.
    position: Array | None = None  # (rows,)
    positions: int = dataclasses.field(default=0, metadata={"static": True})  # Every `position` is below this.
    is_checked: bool = dataclasses.field(default=False, metadata={"static": True})  # Finite float64, with no gradient.

    def total(self, values: Array) -> Array:
        """The sum over each position's rows, by their mass, shaped (positions, 1)."""
        if self.position is None:
            return (values * self.mass).sum(-1, keepdims=True)
        return jax.ops.segment_sum(values * self.mass, self.position, self.positions)

    def largest(self, values: Array) -> Array:
        """The maximum over each position's rows, shaped (positions, 1)."""
        values = jnp.where(self.mass > 0, values, -jnp.inf)
        if self.position is not None:
            return jax.ops.segment_max(values, self.position, self.positions)
        return quick_max(values) if self.is_checked else values.max(-1, keepdims=True)

    def at_rows(self, by_position: PyTree) -> PyTree:
        """Values shaped (positions, 1), lined up with this block's rows. Scalars pass through."""
        if self.position is None:
            return by_position
        return jax.tree.map(lambda leaf: leaf[self.position] if jnp.ndim(leaf) else leaf, by_position)
