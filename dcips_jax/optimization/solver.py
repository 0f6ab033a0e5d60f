"""One annealed, bounded optax run for each U, all in one compiled call."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import compiling
from dcips_jax.backend.identity import Pinned
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.optimization.descent import RPROP, descend, pinned
from dcips_jax.optimization.objective import LOG_LIMIT, Problem

STATUSES = ("ok", "at_bound", "no_root", "not_converged")
_TOLERANCE = 2e-3  # In log U and log L.
_SCAN = np.expm1(np.linspace(0, np.log1p(LOG_LIMIT), 48))


class Solution(NamedTuple):
    upper: Array
    lower: Array
    status: Array  # An index into STATUSES.
    path: Array  # (steps, 3): U, L and the loss before each step.


def temperatures(steps: int, first: float, last: float) -> np.ndarray:
    """A geometric fall over the first half of the steps, then constant."""
    falling = np.geomspace(first, last, max(steps // 2, 1))
    return np.concatenate([falling, np.full(steps - len(falling), last)])


def solve(
    problem: Problem, upper: Any, lower: Any, schedule: Any, objective: str, variant: str, optimizer: Any
) -> Solution:
    """Search from each (upper, lower). A NaN `lower` starts at the best value of a coarse scan."""
    return _solve(problem, upper, lower, schedule, pinned(optimizer or RPROP), objective=objective, variant=variant)


@functools.partial(compiling.jit, static=("objective", "variant"))
def _solve(
    problem: Problem, upper: Array, lower: Array, schedule: Array, optimizer: Pinned, objective: str, variant: str
) -> Solution:
    return jax.vmap(functools.partial(_solve_one, problem, schedule, objective, variant, optimizer.value))(upper, lower)


def _solve_one(
    problem: Problem,
    schedule: Array,
    objective: str,
    variant: str,
    optimizer: Any,
    upper: Array,
    lower: Array,
) -> Solution:
    joint = objective == "joint"

    def constants(point: Array) -> tuple[Array, Array]:
        values = jnp.exp(jnp.where(point < 0, 0, jnp.where(point > LOG_LIMIT, LOG_LIMIT, point)))
        return values[0] if joint else upper, values[-1]

    def soft_loss(point: Array, temperature: Array) -> Array:
        # At large n the MSE is a thin valley along zero bias. Annealing n with the temperature widens it.
        eased = problem._replace(rounds=jnp.minimum(problem.rounds, temperature**-2)) if joint else problem
        return eased.loss(problem.soft(*constants(point), temperature, variant), objective)

    def hard_loss(upper: Array, lower: Array) -> Array:
        return problem.loss(problem.hard(upper, lower), objective)

    def scan_lower(upper: Array) -> Array:
        return jax.vmap(hard_loss, (None, 0))(upper, jnp.exp(_SCAN))

    log_lower = jnp.where(jnp.isnan(lower), jnp.asarray(_SCAN)[scan_lower(upper).argmin()], jnp.log(lower))
    start = jnp.clip(jnp.stack([jnp.log(upper), log_lower]) if joint else log_lower[None], 0, LOG_LIMIT)
    point, points, losses = descend(soft_loss, start, schedule, optimizer, (0, LOG_LIMIT))
    path = jnp.column_stack([*jax.vmap(constants)(points), losses])

    # Converged: for the hard clip, no near neighbour and no point of the scan does better.
    found_upper, found_lower = constants(point)
    directions = jnp.eye(len(start))
    if joint:
        valley = jax.grad(lambda point: problem.bias(problem.hard(*constants(point))))(point)[::-1]
        valley = ratio(valley * jnp.array([1, -1]), jnp.linalg.norm(valley))
        directions = jnp.vstack([directions, 5 * valley])
    offsets = jnp.vstack([directions, -directions]) * 2 * _TOLERANCE
    nearby = jax.vmap(lambda offset: hard_loss(*constants(point + offset)))(offsets)
    reached, unfloored = hard_loss(found_upper, found_lower), hard_loss(found_upper, jnp.asarray(jnp.inf))
    slack = 1e-16 if objective == "bias" else 1e-6
    converged = reached <= jnp.minimum(nearby.min(), scan_lower(found_upper).min()) + slack

    no_floor = unfloored <= reached + slack * 1e-3
    found_lower = jnp.where(no_floor, jnp.inf, found_lower)
    if objective == "bias":
        ends = jnp.append(jnp.exp(_SCAN), jnp.inf)
        biases = jax.vmap(lambda lower: problem.bias(problem.hard(upper, lower)))(ends)
        status = jnp.where((biases.min() <= 0) & (biases.max() >= 0), 0, 2)
    else:
        status = jnp.where(no_floor | ((point == 0) | (point == LOG_LIMIT)).any(), 1, 0)
    return Solution(found_upper, found_lower, jnp.where(converged, status, 3), path)
