"""A block of a log's rows, and the summary that a first pass over all blocks gives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import interpreter, numerics
from dcips_jax.inference.arithmetic import ratio


class Columns(NamedTuple):
    rewards: Any
    weights: Any
    predicted: Any = None  # A reward model's value for the logged action.
    predicted_target: Any = None  # Its mean over the target policy's actions.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Block:
    """Arrays shaped (positions, rounds) or, for lists of any lengths, (rows, 1) with each row's `position`."""

    rows: Columns
    mass: Any  # How many rounds of the population a row stands for. Padding stands for none.
    round_mass: Any  # A round's mass, divided among its rows.
    copies: Any  # How many of those rounds were observed; the rest of the mass is a sample weight.
    position: Any = None
    positions: int = dataclasses.field(default=0, metadata={"static": True})

    def total(self, values: Array) -> Array:
        """The sum over each position's rows, by their mass, shaped (positions, 1)."""
        if self.position is None:
            return (values * self.mass).sum(-1, keepdims=True)
        return jax.ops.segment_sum(values * self.mass, self.position, self.positions)

    def largest(self, values: Array) -> Array:
        values = jnp.where(self.mass > 0, values, -jnp.inf)
        if self.position is None:
            return values.max(-1, keepdims=True)
        return jax.ops.segment_max(values, self.position, self.positions)

    def at_rows(self, by_position: Any) -> Any:
        """Values shaped (positions, 1), lined up with this block's rows. Scalars pass through."""
        if self.position is None:
            return by_position
        return jax.tree.map(lambda leaf: leaf[self.position] if jnp.ndim(leaf) else leaf, by_position)


class Totals(NamedTuple):
    """The part of a first pass that merges by addition."""

    round_mass: Array
    mass: Array
    reward: Array
    weight: Array
    square_weight: Array
    square_sampled_weight: Array


class Extremes(NamedTuple):
    """The part that merges by taking the larger."""

    minus_low: Array
    high: Array
    weight: Array
    sampling_rate: Array


class Summary(NamedTuple):
    """What estimators know of a log before they take their own means. They treat it as fixed."""

    # For each position, shaped (positions, 1).
    mass: Array
    rows: Array
    low: Array  # The smallest reward.
    high: Array
    mean_reward: Array
    mean_weight: Array
    mean_square_weight: Array
    max_weight: Array
    effective_size: Array  # Kish's (sum w)^2 / sum w^2.
    # For the whole log.
    round_mass: Array
    rounds: Array
    units: Array  # Independent rounds, lists or clusters.
    largest_reward: Array  # In size.
    worst_square_weight: Array


def first_pass(block: Block) -> tuple[Totals, Extremes]:
    rewards, weights, *_ = block.rows
    sample_weight = block.mass / block.copies
    sums = jnp.ones_like(weights), rewards, weights, weights**2, sample_weight * weights**2
    # XLA would take the maximum of a long constant while it compiles, in minutes and gigabytes.
    rates = jnp.ones_like(weights[:, :1]) if block.mass is block.copies else block.largest(1 / sample_weight)
    extremes = Extremes(block.largest(-rewards), block.largest(rewards), block.largest(jnp.abs(weights)), rates)
    return Totals(block.round_mass.sum(), *map(block.total, sums)), extremes


def merge_first_passes(first: tuple[Totals, Extremes], second: tuple[Totals, Extremes]) -> tuple[Totals, Extremes]:
    xp = numerics.namespace(first, second)
    return jax.tree.map(xp.add, first[0], second[0]), jax.tree.map(xp.maximum, first[1], second[1])


@interpreter.small
def summarise(totals: Totals, extremes: Extremes, units: Any) -> Summary:
    extremes = jax.tree.map(lambda extreme: jnp.where(totals.mass > 0, extreme, 0), extremes)
    # Sample weights have no natural unit, so the smallest counts as one round.
    rate, mean_square = extremes.sampling_rate.max(), ratio(totals.square_weight, totals.mass)
    return Summary(
        mass=totals.mass,
        rows=jnp.maximum(totals.mass * rate, 1),
        low=-extremes.minus_low,
        high=extremes.high,
        mean_reward=ratio(totals.reward, totals.mass),
        mean_weight=ratio(totals.weight, totals.mass),
        mean_square_weight=mean_square,
        max_weight=extremes.weight,
        effective_size=ratio(totals.weight**2, totals.square_sampled_weight),
        round_mass=totals.round_mass,
        rounds=totals.round_mass * rate,
        units=jnp.asarray(units, totals.mass.dtype),
        largest_reward=jnp.maximum(extremes.minus_low, extremes.high).max(),
        worst_square_weight=mean_square.max(),
    )
