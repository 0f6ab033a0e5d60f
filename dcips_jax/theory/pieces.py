"""A population before any flaw, drawn a piece at a time and reduced to what is kept of it. No seed affects it."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import compiling, numerics, pool, threefry
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import streams, summing
from dcips_jax.environments.flaws import NO_FLAWS
from dcips_jax.environments.simulator import Population, Simulator
from dcips_jax.estimators.arrays import as_columns
from dcips_jax.estimators.whole_log import weights_are_ratios
from dcips_jax.fingerprints import Pinned
from dcips_jax.theory import integration
from dcips_jax.theory.integration import Means, Replicate
from dcips_jax.theory.outline import Outline
from dcips_jax.theory.values import REPLICATES

T = TypeVar("T")

_PIECE_SIZE = 2**16  # Weights.
_LEAST_SUMMED_ROUNDS = 2**11  # In a piece.
_DRAWN_SHARE = 1 / 8  # The sample has at least so many weights for each round of the study.
KEY = streams.stream_key(0, streams.VALUE_STREAM)


class Evidence(NamedTuple):
    """What else a user's draws show. Each has a first axis of replicates, once they are stacked."""

    reward_variance: AnyArray  # Of a round's reward.
    drawn: AnyArray  # (3,): the means of r, w and r w, with capped weights, over the drawn rounds.
    summed: AnyArray  # The same, over the population.
    has_ratios: AnyArray  # The share of the pieces whose weights are their policies' ratio.


class Integral(NamedTuple):
    replicates: Replicate  # Stacked along a new first axis.
    outline: Outline
    evidence: Evidence | None = None  # None for a built-in.
    pieces: int | None = None  # In each replicate. None if no study can need more.
    are_tables_wrong: bool = False  # Whether the draws contradict a sum over the actions, which is then not used.
    values: AnyArray | None = None  # (replicates, 2): `Simulator.values`, if there are any.
    is_summed: bool = False  # Whether a user's tables were summed over their actions.


class Pieces(NamedTuple):
    """The endless pieces of a user's population. Piece i belongs to replicate i mod `REPLICATES`."""

    simulator: Pinned  # By its content.
    device: jax.Device
    actions: int  # Those that are summed over, or 0.

    @property
    def drawn_weights(self) -> int:
        """About how many a piece has."""
        if not self.actions:
            return _PIECE_SIZE
        return max(rounds_for(_PIECE_SIZE, self.actions), _LEAST_SUMMED_ROUNDS)


def sample_values(simulator: Simulator, key: AnyArray, contexts: int) -> np.ndarray | None:
    """`Simulator.values` in each replicate, if it has any."""
    if type(simulator).values is Simulator.values:
        return None
    with numerics.fixed_numerics():
        return jax.device_get(_values(simulator, key, contexts=contexts))


@functools.partial(compiling.jit, static=("contexts",), draws=True)
def _values(simulator: Simulator, key: Array, contexts: int) -> Array | None:
    return lax.map(lambda each: simulator.values(each, contexts), threefry.split(key, REPLICATES))


def least_pieces(rounds: float, piece_size: int) -> int:
    """How many pieces a replicate needs to show the rare rounds of a study of so many rounds: a power of two."""
    wanted = min(_DRAWN_SHARE * rounds / REPLICATES, streams.POPULATION_SIZE)
    count = 1
    while count * piece_size < wanted:
        count *= 2
    return count


@functools.lru_cache(maxsize=128)
def of_first(pieces: Pieces, count: int) -> Integral:
    """The integral over `count` pieces a replicate, a power of two. It builds on that over half as many."""

    def run(number: int) -> tuple[Replicate, Outline, Evidence]:
        with numerics.fixed_numerics():
            simulator = pieces.simulator.value
            population, tail, evidence = _draw(
                simulator, KEY, number, is_summed=pieces.actions > 0, size=pieces.drawn_weights
            )
            replicate, outline = replicate_and_outline(population, tail)
            return jax.device_get(replicate), outline, jax.device_get(evidence)

    numbers = range(REPLICATES * (count // 2), REPLICATES * count)
    replicates, outlines, evidence = zip(*pool.map_on_threads(run, numbers), strict=True)
    later = Integral(
        replicates=_pooled_by_replicate(stack(replicates)),
        outline=mean_outline(outlines),
        evidence=jax.tree.map(lambda column: _by_replicate(column).mean(0), stack(evidence)),
        pieces=count,
    )
    if count == 1:
        return later

    earlier = of_first(pieces, count // 2)
    both = jax.tree.map(lambda *halves: np.concatenate(halves), earlier.replicates, later.replicates)
    return later._replace(
        replicates=_pooled_by_replicate(both),
        outline=mean_outline([earlier.outline, later.outline]),
        evidence=midway(earlier.evidence, later.evidence),
    )


def with_doubled_means(pieces: Pieces, integral: Integral) -> Integral:
    """A sum over the actions, with its means from twice the pieces. Those need no drawn action, and so are cheap."""
    assert integral.pieces is not None
    means = midway(integral.replicates.means, _later_means(pieces, integral.pieces))
    return integral._replace(replicates=integral.replicates._replace(means=means), pieces=2 * integral.pieces)


@functools.lru_cache(maxsize=256)
def _later_means(pieces: Pieces, count: int) -> Means:
    def run(replicate: int) -> Means:
        with numerics.fixed_numerics():
            return jax.device_get(
                _summed_means(pieces.simulator.value, KEY, replicate, count, size=pieces.drawn_weights)
            )

    return stack(list(pool.map_on_threads(run, range(REPLICATES))))


@functools.partial(compiling.jit, static=("size",), draws=True, sums=True)
def _summed_means(simulator: Simulator, key: Array, replicate: Array, count: Array, size: int) -> Means:
    """The means over a replicate's pieces from `count` to twice that."""

    def add_piece(index: Array, total: Means) -> Means:
        log = summing.tables_of(simulator, threefry.fold_in(key, REPLICATES * index + replicate), size)
        population = compiling.materialise(summing.in_expectation(log))
        return jax.tree.map(jnp.add, total, integration.reduce_replicate(population).means)

    zeros = Means._make(jnp.zeros(1) for _ in Means._fields)
    return jax.tree.map(lambda total: total / count, lax.fori_loop(count, 2 * count, add_piece, zeros))


@functools.partial(compiling.jit, static=("is_summed", "size"), draws=True, sums=True)
def _draw(
    simulator: Simulator, key: Array, number: Array, is_summed: bool, size: int
) -> tuple[Population, Population, Evidence]:
    """A piece: a population for the means, one for the tail, and the evidence."""
    key = threefry.fold_in(key, number)
    if is_summed:
        log = compiling.materialise(summing.tables_of(simulator, key, size))
        drawn = Population.of_rounds(*as_columns(log.rewards, log.weights))
        population = summing.in_expectation(log)
        tail = summing.with_tail(log)
        has_ratios = weights_are_ratios(log)
    else:
        positions = jax.eval_shape(lambda: streams.draw_rounds(simulator, NO_FLAWS, key, 2)).weights.shape[1]
        rounds = streams.draw_rounds(simulator, NO_FLAWS, key, rounds_for(size, positions))
        drawn = compiling.materialise(Population.of_rounds(rounds.rewards, rounds.weights))
        population = drawn
        tail = drawn
        has_ratios = jnp.asarray(True)

    evidence = Evidence(
        reward_variance=drawn.rewards.astype(float).sum(1).var(),
        drawn=_capped_means(drawn),
        summed=_capped_means(population),
        has_ratios=has_ratios,
    )
    return population, tail, evidence


def rounds_for(weights: int, per_round: int) -> int:
    """A power of two, since a class may draw its rounds in halves or in pairs."""
    return max(weights >> (per_round.bit_length() - 1), 2)


def _capped_means(population: Population) -> Array:
    mass, rewards, weights, _ = integration.in_float64(population)
    capped = jnp.minimum(weights, summing.CHECKED_WEIGHT)
    return jnp.stack([(mass[:, None] * terms).sum() for terms in (rewards, capped, rewards * capped)])


def replicate_and_outline(population: Population, tail: Population) -> tuple[Replicate, Outline]:
    replicate = integration.reduce_replicate(population)
    with np.errstate(all="ignore"):  # Draws that are not finite are refused later.
        return replicate, Outline.of_replicate(tail)


def stack(records: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *records)


def _by_replicate(column: AnyArray) -> AnyArray:
    """From a first axis of pieces, to one of a replicate's pieces and one of replicates."""
    return column.reshape(-1, REPLICATES, *column.shape[1:])


def _pooled_by_replicate(pieces: Replicate) -> Replicate:
    return pooled(jax.tree.map(_by_replicate, pieces))


def pooled(pieces: Replicate) -> Replicate:
    """Over the first axis."""
    means, least_weight, greatest_weight, least_reward, greatest_reward = pieces
    return Replicate(
        means=jax.tree.map(lambda column: column.mean(0), means),
        least_weight=least_weight.min(0),
        greatest_weight=greatest_weight.max(0),
        least_reward=least_reward.min(0),
        greatest_reward=greatest_reward.max(0),
    )


def mean_outline(outlines: Sequence[Outline]) -> Outline:
    with np.errstate(all="ignore"):
        return Outline.join(outlines).scaled(mass=1 / len(outlines)).condensed()


def midway(first: T, second: T) -> T:
    return jax.tree.map(lambda one, other: (one + other) / 2, first, second)
