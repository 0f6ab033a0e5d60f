"""The true values of each of many problems, and the tail of them all together.

A problem's error is averaged with those of the others, and is counted in the spread between them. So it need only be
small beside the error of one log, and each problem takes a far smaller sample than a lone one does.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import compiling, numerics, threefry
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import streams, summing
from dcips_jax.environments.flaws import NO_FLAWS
from dcips_jax.environments.simulator import Population, Simulator
from dcips_jax.environments.streams import Sampler
from dcips_jax.theory import integration, pieces
from dcips_jax.theory.integration import Means, Replicate
from dcips_jax.theory.outline import Outline
from dcips_jax.theory.pieces import Integral
from dcips_jax.theory.values import REPLICATES

_PIECE_SIZE = 2**13  # Weights.
_SUMMED_ROUNDS = 2**9  # In a piece that is summed over its actions.
_MOST_PIECES = 64  # In a replicate.
_ERROR_SHARE = 0.1  # Of the standard error of a log's mean reward, which a true value's error may reach.

# `Simulator.values` takes at least so many contexts for each round of a log, within these limits for a replicate.
_CONTEXTS_PER_ROUND = 4
_LEAST_CONTEXTS = 2**9
_MOST_CONTEXTS = 2**16


class ProblemIntegral(NamedTuple):
    for_values: Integral  # What `truth` takes.
    for_tail: Replicate  # Of the piece behind that integral's outline.


def integrate_problem(sampler: Sampler, index: int, is_declared: bool, is_summed: bool) -> ProblemIntegral:
    """Integrate the problem of this index. `is_summed` says that a user's tables can stand for its draws."""
    with np.errstate(all="ignore"), numerics.fixed_numerics():  # Draws that are not finite are refused later.
        key = threefry.fold_in_numpy(pieces.KEY, index)
        replicate, tail = jax.device_get(_first_piece(sampler.simulator, key, is_summed=is_summed))
        integral = Integral(replicates=pieces.stack([replicate]), outline=Outline.of_replicate(tail))
        if is_declared and not sampler.simulator.has_own_draws():
            return ProblemIntegral(for_values=integral, for_tail=replicate)

        values = pieces.sample_values(sampler.simulator, key, _contexts_for_log(sampler.rounds))
        if values is not None:
            return ProblemIntegral(for_values=integral._replace(values=values), for_tail=replicate)

        # A user's declared values are only checked against the means, which then need no precision.
        log_error = integration.reward_deviation(tail) / sampler.rounds**0.5
        allowed_error = np.inf if is_declared else _ERROR_SHARE * log_error
        means = _precise_means(sampler.simulator, key, is_summed, allowed_error)
        integral = integral._replace(replicates=integral.replicates._replace(means=means))
        return ProblemIntegral(for_values=integral, for_tail=replicate)


def pooled_tail(integrals: Sequence[ProblemIntegral]) -> Integral:
    """The population of a round from any of the problems. They are dealt out to its replicates."""
    replicates = []
    for start in range(min(REPLICATES, len(integrals))):
        dealt = pieces.stack([each.for_tail for each in integrals[start::REPLICATES]])
        replicates.append(pieces.pooled(dealt))
    outline = pieces.mean_outline([each.for_values.outline for each in integrals])
    return Integral(replicates=pieces.stack(replicates), outline=outline)


def _contexts_for_log(rounds: int) -> int:
    contexts = _LEAST_CONTEXTS
    while REPLICATES * contexts < _CONTEXTS_PER_ROUND * rounds and contexts < _MOST_CONTEXTS:
        contexts *= 2
    return contexts


def _precise_means(simulator: Simulator, key: AnyArray, is_summed: bool, allowed_error: float) -> Means:
    """Each replicate's means. Its pieces double until the target's value is precise enough."""
    count = 1
    means = jax.device_get(_means(simulator, key, 0, count, is_summed=is_summed))
    while count < _MOST_PIECES and integration.target_value(means)[1] > allowed_error:
        later = jax.device_get(_means(simulator, key, count, 2 * count, is_summed=is_summed))
        means = pieces.midway(means, later)
        count *= 2
    return means


def _piece(simulator: Simulator, key: Array, number: Array | int, is_summed: bool) -> tuple[Population, Population]:
    """A population for the means, and one for the tail."""
    key = threefry.fold_in(key, number)
    if is_summed:
        log = compiling.materialise(summing.tables_of(simulator, key, _SUMMED_ROUNDS))
        return summing.in_expectation(log), summing.with_tail(log)
    population = compiling.materialise(streams.population(simulator, NO_FLAWS, key, _PIECE_SIZE))
    return population, population


@functools.partial(compiling.jit, static=("is_summed",), draws=True, sums=True)
def _first_piece(simulator: Simulator, key: Array, is_summed: bool) -> tuple[Replicate, Population]:
    population, tail = _piece(simulator, key, 0, is_summed)
    return integration.reduce_replicate(population), tail


@functools.partial(compiling.jit, static=("is_summed",), draws=True, sums=True)
def _means(simulator: Simulator, key: Array, start: Array, stop: Array, is_summed: bool) -> Means:
    """Each replicate's means over its pieces from `start` to `stop`."""

    def of_piece(number: Array) -> Means:
        population, _ = _piece(simulator, key, number, is_summed)
        return integration.reduce_replicate(population).means

    @jax.jit
    def of_replicates(index: Array) -> Means:
        return lax.map(of_piece, REPLICATES * index + jnp.arange(REPLICATES))

    def add(index: Array, total: Means) -> Means:
        return jax.tree.map(jnp.add, total, of_replicates(index))

    zeros = jax.tree.map(jnp.zeros_like, of_replicates.eval_shape(start))
    return jax.tree.map(lambda total: total / (stop - start), lax.fori_loop(start, stop, add, zeros))
