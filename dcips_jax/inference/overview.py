"""The overview of a log: what a first pass over its blocks finds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.backend import interpreter, numerics
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.blocks import Block


class Overview(NamedTuple):
    """What estimators know of a log before they take their own means. They treat it as fixed."""

    # For each position, shaped (positions, 1).
    mass: Array
    rows: Array  # The mass over the smallest sample weight, and at least 1. Without sample weights it counts rows.
    low: Array  # The smallest reward.
    high: Array  # The largest.
    mean_reward: Array
    mean_weight: Array
    mean_square_weight: Array
    max_weight: Array  # In absolute value, since a lift's weights are differences.
    least_term: Array  # The smallest weight x reward.
    effective_size: Array  # Kish's (sum w)^2 / sum w^2.
    # For the whole log.
    round_mass: Array
    rounds: Array  # The mass of all rounds, counted as `rows` is.
    positions: Array  # How many have any row.
    units: Array  # Independent rounds, lists or clusters.
    largest_reward: Array  # In absolute value.
    worst_square_weight: Array  # The largest `mean_square_weight`.

    @property
    def share(self) -> Array:
        """The share of rounds that have each position."""
        return self.mass / self.round_mass

    @property
    def reward_size(self) -> Array:
        """A size to measure rewards in: the largest, or 1 if all are 0."""
        return numerics.namespace(self).where(self.largest_reward > 0, self.largest_reward, 1)

    @property
    def influence_size(self) -> Array:
        """Influences are counted in multiples of this, so that their fourth powers neither overflow nor vanish."""
        return self.reward_size * numerics.namespace(self).maximum(self.max_weight.max(), 1)

    @property
    def weight_variance(self) -> Array:
        variance = self.mean_square_weight - self.mean_weight**2
        return numerics.namespace(variance).maximum(variance, 0)

    def unexplained_gap(self, standard_errors: float, design_effect: Array | float = 1.0) -> Array:
        """The one test of E[w] = 1. It is positive at a position whose mean weight misses 1 beyond chance.

        It is (mean weight - 1)^2 - standard_errors^2 Var(mean weight), and is shaped (positions, 1).
        `design_effect` is the factor by which clusters or sample weights raise the variance of a mean weight.
        """
        variance_of_mean = design_effect * self.weight_variance / self.rows
        return (self.mean_weight - 1) ** 2 - standard_errors**2 * variance_of_mean


class Totals(NamedTuple):
    """Sums by mass. They are shaped (positions, 1), except for `round_mass`, which is a scalar."""

    round_mass: Array
    mass: Array
    reward: Array
    weight: Array
    square_weight: Array
    square_sampled_weight: Array  # Of w^2 times the sample weight.


class Extremes(NamedTuple):
    """Maxima, shaped (positions, 1)."""

    minus_low: Array  # -reward
    high: Array  # reward
    weight: Array  # |w|
    minus_term: Array  # -w reward
    sampling_rate: Array  # 1 / sample weight.


class FirstPass(NamedTuple):
    totals: Totals
    extremes: Extremes


def first_pass(block: Block) -> FirstPass:
    rewards = block.columns.rewards
    weights = block.columns.weights
    mass = block.total(jnp.ones_like(weights))
    square_weight = block.total(weights**2)

    if block.has_sample_weights:
        sample_weight = block.mass / block.copies
        square_sampled_weight = block.total(sample_weight * weights**2)
        sampling_rate = block.largest(1 / sample_weight)
    else:
        # This saves work, and XLA would take a maximum of constant ones as it compiles, in minutes and gigabytes.
        square_sampled_weight = square_weight
        sampling_rate = jnp.ones_like(mass)

    totals = Totals(
        round_mass=block.round_mass.sum(),
        mass=mass,
        reward=block.total(rewards),
        weight=block.total(weights),
        square_weight=square_weight,
        square_sampled_weight=square_sampled_weight,
    )
    extremes = Extremes(
        minus_low=block.largest(-rewards),
        high=block.largest(rewards),
        weight=block.largest(jnp.abs(weights)),
        minus_term=block.largest(-weights * rewards),
        sampling_rate=sampling_rate,
    )
    return FirstPass(totals, extremes)


def merge_first_passes(first: FirstPass, second: FirstPass) -> FirstPass:
    xp = numerics.namespace(first, second)
    return FirstPass(
        totals=jax.tree.map(xp.add, first.totals, second.totals),
        extremes=jax.tree.map(xp.maximum, first.extremes, second.extremes),
    )


@interpreter.small
def overview_of(found: FirstPass, units: ArrayLike) -> Overview:
    """The overview from the merged first passes of all blocks. A position with no row has means and extremes of 0."""
    totals = found.totals
    extremes = jax.tree.map(lambda extreme: jnp.where(totals.mass > 0, extreme, 0), found.extremes)
    mean_square_weight = ratio(totals.square_weight, totals.mass)

    # Sample weights have no natural size, so the smallest counts as one round.
    rounds_per_mass = extremes.sampling_rate.max()
    return Overview(
        mass=totals.mass,
        rows=jnp.maximum(totals.mass * rounds_per_mass, 1),
        low=-extremes.minus_low,
        high=extremes.high,
        mean_reward=ratio(totals.reward, totals.mass),
        mean_weight=ratio(totals.weight, totals.mass),
        mean_square_weight=mean_square_weight,
        max_weight=extremes.weight,
        least_term=-extremes.minus_term,
        effective_size=ratio(totals.weight**2, totals.square_sampled_weight),
        round_mass=totals.round_mass,
        rounds=totals.round_mass * rounds_per_mass,
        positions=(totals.mass > 0).astype(totals.mass.dtype).sum(),
        units=jnp.asarray(units, totals.mass.dtype),
        largest_reward=jnp.maximum(extremes.minus_low, extremes.high).max(),
        worst_square_weight=mean_square_weight.max(),
    )
