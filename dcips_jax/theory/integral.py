"""An environment's population before any flaw, integrated: its true values, and the outline of its tail.

A built-in's replicates each have one piece, of a fixed size. A user's class gets small pieces, and their number doubles
until the study's errors need no more, or a replicate has as many draws as a built-in's. No seed affects any of them.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import compiling, hardware, numerics, pool, threefry
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import streams, summing
from dcips_jax.environments.flaws import NO_FLAWS, Flaws, flawed_value
from dcips_jax.environments.simulator import Population, Simulator
from dcips_jax.estimators.arrays import as_columns
from dcips_jax.fingerprints import Pinned, pin_by_content
from dcips_jax.theory import integration
from dcips_jax.theory.integration import Replicate
from dcips_jax.theory.outline import Outline
from dcips_jax.theory.values import REPLICATES, Sample, Truth

T = TypeVar("T")

#: What a study without repetitions asks for: as if it simulated so many rounds.
USUAL_ROUNDS = REPLICATES * streams.POPULATION_SIZE

_FEWEST_LOGS = 1000
_PIECE_SIZE = 2**16  # Weights.
_LEAST_SUMMED_ROUNDS = 2**11  # In a piece.
_FULL_SIZE = 3 * streams.POPULATION_SIZE // 4  # Drawn weights. A doubling comes nearest to a built-in's from here.
_TAIL_SHARE = 1 / 4  # The sample has at least so many weights for each round of the study, to show its rare rounds.
_CHECKED_WEIGHT = 10  # The tables are checked with weights capped here, so that no tail of those decides it.
_ROUNDING = 1e-7  # Relative, of a true value.

_KEY = streams.stream_key(0, streams.VALUE_STREAM)


class Evidence(NamedTuple):
    """What else a user's draws show. Each has a first axis of replicates, once they are stacked."""

    reward_variance: AnyArray  # Of a round's reward.
    drawn: AnyArray  # (3,): the means of r, w and r w, with capped weights, over the drawn rounds.
    summed: AnyArray  # The same, over the population.


class Integral(NamedTuple):
    replicates: Replicate  # Stacked along a new first axis.
    outline: Outline
    evidence: Evidence | None = None  # None for a built-in, as is the next.
    pieces: int | None = None  # In each replicate.
    are_tables_wrong: bool = False  # Whether the draws contradict a sum over the actions, which is then not used.


def rounds_of_study(repetitions: int, rounds: int) -> int:
    """What to ask of `integrate`. Even a few logs need a true value whose error is small beside that of one."""
    return max(repetitions, _FEWEST_LOGS) * rounds


def integrate(simulator: Simulator, rounds: float = USUAL_ROUNDS, is_declared: bool = False) -> Integral:
    """Integrate as finely as a study of so many rounds in all needs. With `inf`, it goes as far as it ever does.

    If the true values are declared, the study needs only the tail.
    """
    pinned = pin_by_content(simulator)
    device = hardware.devices()[0]
    if not simulator.has_own_draws():
        return _of_built_in(pinned, device)

    actions = _summed_actions(pinned)
    integral = _as_needed(pinned, device, actions, rounds, is_declared)
    if _tables_agree(integral):
        return integral

    integral = _as_needed(pinned, device, actions, np.inf, is_declared)
    if _tables_agree(integral):
        return integral
    return _as_needed(pinned, device, 0, rounds, is_declared)._replace(are_tables_wrong=True)


def truth(integral: Integral, flaws: Flaws, declared: tuple[float, float] | None) -> Truth:
    """The target's value E[r w] and the logging policy's E[r], each summed over positions, unless they are declared."""
    means = integral.replicates.means
    if declared is None:
        target, target_error = integration.target_value(means)
        logging, logging_error = integration.logging_value(means)
    else:
        target = float(declared[0])
        logging = float(declared[1])
        target_error = 0.0
        logging_error = 0.0

    worst_square_weight = float(means.square_weight.max(1).mean())
    return Truth(
        target_value=flawed_value(flaws, target, logging),
        target_value_se=target_error,
        logging_value=logging,
        logging_value_se=logging_error,
        effective_share=1 / max(worst_square_weight, 1),
    )


@functools.lru_cache(maxsize=64)
def _of_built_in(pinned: Pinned, device: jax.Device) -> Integral:
    sample = Sample(simulator=pinned.value, flaws=NO_FLAWS, key=_KEY)
    replicates, outlines = zip(*sample.map(lambda population: _reduce(population, population)), strict=True)
    return Integral(replicates=_stack(replicates), outline=_mean_outline(outlines))


@functools.lru_cache(maxsize=16)
def _summed_actions(pinned: Pinned) -> int:
    with numerics.fixed_numerics():
        return summing.summed_actions(pinned.value)


def _as_needed(pinned: Pinned, device: jax.Device, actions: int, rounds: float, is_declared: bool) -> Integral:
    """`actions` are those that are summed over, or 0."""
    drawn_weights = max(_PIECE_SIZE // actions, _LEAST_SUMMED_ROUNDS) if actions else _PIECE_SIZE
    piece_weights = drawn_weights * max(actions, 1)

    pieces = 1
    while True:
        integral = _of_pieces(pinned, device, actions > 0, drawn_weights, pieces)
        shows_tail = REPLICATES * pieces * piece_weights >= _TAIL_SHARE * rounds
        if pieces * drawn_weights >= _FULL_SIZE or (shows_tail and (is_declared or _is_precise(integral, rounds))):
            return integral
        pieces *= 2


def _is_precise(integral: Integral, rounds: float) -> bool:
    """Whether the target's value has a smaller error than a study of so many rounds gives to an estimator's bias.

    That is taken to be s / sqrt(rounds), for the rewards' standard deviation s, as for the logging policy's own mean.
    It is less where half of the error of IPS, which is about s sqrt(E[w^2] / rounds), is less.
    """
    assert integral.evidence is not None
    means = integral.replicates.means
    with np.errstate(all="ignore"):
        value, error = integration.target_value(means)
        share = min(np.sqrt(means.square_weight.mean()) / 2, 1)
        needed = share * np.sqrt(integral.evidence.reward_variance.mean() / rounds)
    return not error > max(needed, _ROUNDING * abs(value))  # More draws do not mend a NaN.


def _tables_agree(integral: Integral) -> bool:
    """Whether chance can explain how the drawn rounds differ from the sum. A round too rare to be drawn can, too."""
    assert integral.evidence is not None
    assert integral.pieces is not None
    _, drawn, summed = integral.evidence
    if np.array_equal(drawn, summed, equal_nan=True):
        return True  # Nothing was summed.

    with np.errstate(invalid="ignore"):
        _, error = integration.mean_and_error(drawn - summed)
    one_round = _CHECKED_WEIGHT / (REPLICATES * integral.pieces * _LEAST_SUMMED_ROUNDS)
    return bool(integration.is_near(summed.mean(0), drawn.mean(0), error + one_round).all())


@functools.lru_cache(maxsize=128)
def _of_pieces(pinned: Pinned, device: jax.Device, is_summed: bool, size: int, pieces: int) -> Integral:
    """The integral over so many pieces a replicate, from that over half as many."""

    def run(number: int) -> tuple[Replicate, Outline, Evidence]:
        with numerics.fixed_numerics():
            population, tail, evidence = _draw_piece(pinned.value, number, is_summed=is_summed, size=size)
            replicate, outline = _reduce(population, tail)
            return jax.device_get(replicate), outline, jax.device_get(evidence)

    numbers = range(REPLICATES * (pieces // 2), REPLICATES * pieces)
    replicates, outlines, evidence = map(list, zip(*pool.map_on_threads(run, numbers), strict=True))
    later = Integral(
        replicates=_pooled(_stack(replicates)),
        outline=_mean_outline(outlines),
        evidence=jax.tree.map(lambda column: _by_replicate(column).mean(0), _stack(evidence)),
        pieces=pieces,
    )
    if pieces == 1:
        return later

    earlier = _of_pieces(pinned, device, is_summed, size, pieces // 2)
    return later._replace(
        replicates=_pooled(jax.tree.map(lambda *halves: np.concatenate(halves), earlier.replicates, later.replicates)),
        outline=_mean_outline([earlier.outline, later.outline]),
        evidence=jax.tree.map(lambda first, second: (first + second) / 2, earlier.evidence, later.evidence),
    )


@functools.partial(compiling.jit, static=("is_summed", "size"), draws=True, sums=True)
def _draw_piece(
    simulator: Simulator, number: Array, is_summed: bool, size: int
) -> tuple[Population, Population, Evidence]:
    """A population for the means, one for the tail, and the evidence."""
    key = threefry.fold_in(_KEY, number)
    if is_summed:
        log = compiling.materialise(summing.tables_of(simulator, key, size))
        drawn = Population.of_rounds(*as_columns(log.rewards, log.weights))
        population = summing.summed(log)
        tail = summing.summed(log, for_tail=True)
    else:
        drawn = population = tail = compiling.materialise(streams.population(simulator, NO_FLAWS, key, size))

    variance = drawn.rewards.astype(float).sum(1).var()
    return (
        population,
        tail,
        Evidence(reward_variance=variance, drawn=_capped_means(drawn), summed=_capped_means(population)),
    )


def _capped_means(population: Population) -> Array:
    mass, rewards, weights, _ = integration.in_float64(population)
    capped = jnp.minimum(weights, _CHECKED_WEIGHT)
    return jnp.stack([(mass[:, None] * terms).sum() for terms in (rewards, capped, rewards * capped)])


def _reduce(population: Population, tail: Population) -> tuple[Replicate, Outline]:
    replicate = integration.reduce_replicate(population)
    with np.errstate(all="ignore"):  # Draws that are not finite are refused later.
        return replicate, Outline.of_replicate(tail)


def _stack(records: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *records)


def _by_replicate(column: AnyArray) -> AnyArray:
    """From a first axis of pieces, to one of a replicate's pieces and one of replicates."""
    return column.reshape(-1, REPLICATES, *column.shape[1:])


def _pooled(pieces: Replicate) -> Replicate:
    means, least_weight, greatest_weight, least_reward, greatest_reward = jax.tree.map(_by_replicate, pieces)
    return Replicate(
        means=jax.tree.map(lambda column: column.mean(0), means),
        least_weight=least_weight.min(0),
        greatest_weight=greatest_weight.max(0),
        least_reward=least_reward.min(0),
        greatest_reward=greatest_reward.max(0),
    )


def _mean_outline(outlines: Sequence[Outline]) -> Outline:
    with np.errstate(all="ignore"):
        return Outline.join(outlines).scaled(mass=1 / len(outlines)).condensed()
