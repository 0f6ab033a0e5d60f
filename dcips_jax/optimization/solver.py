"""One annealed, bounded optax run for each U, all in one compiled call."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from dcips_jax.estimators.arrays import ratio
from dcips_jax.optimization.objective import LOG_LIMIT, Problem

STATUSES = ("ok", "at_bound", "no_root", "not_converged")
_TOLERANCE = 2e-3  # In log U and log L.
_SCAN = np.expm1(np.linspace(0, np.log1p(LOG_LIMIT), 48))

# Rprop uses only the gradient's sign: it speeds up across the plateau at large L, and bisects near a root.
_RPROP = optax.rprop(0.05, max_step_size=1.0, min_step_size=1e-7)


class Solution(NamedTuple):
    upper: Array
    lower: Array
    status: Array  # An index into STATUSES.
    path: Array  # (steps, 3): U, L and the loss before each step.


def temperatures(steps: int, first: float, last: float) -> np.ndarray:
    """A geometric fall over the first half of the steps, then constant."""
    falling = np.geomspace(first, last, max(steps // 2, 1))
    return np.concatenate([falling, np.full(steps - len(falling), last)])


@functools.partial(jax.jit, static_argnames=("objective", "variant", "optimizer"))
def solve(
    problem: Problem,
    upper: Array,
    lower: Array,
    schedule: Array,
    objective: str,
    variant: str,
    optimizer: Any,
) -> Solution:
    """Search from each (upper, lower). A NaN `lower` starts at the best value of a coarse scan."""
    one = functools.partial(_solve_one, problem, schedule, objective, variant, optimizer or _RPROP)
    return jax.vmap(one)(upper, lower)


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
    optimizer = optax.with_extra_args_support(optimizer)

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

    def step(carry: Any, temperature: Array) -> tuple[Any, Array]:
        point, state = carry
        loss = functools.partial(soft_loss, temperature=temperature)
        # Projection makes a value cached by a line search stale, so each step computes its own.
        value, gradient = jax.value_and_grad(loss)(point)
        gradient = jnp.where((point == 0) & (gradient > 0), 0, gradient)
        update, state = optimizer.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)
        moved = jnp.clip(point + update, 0, LOG_LIMIT)
        return (jnp.where(jnp.isnan(moved), point, moved), state), jnp.stack([*constants(point), value])

    log_lower = jnp.where(jnp.isnan(lower), jnp.asarray(_SCAN)[scan_lower(upper).argmin()], jnp.log(lower))
    start = jnp.clip(jnp.stack([jnp.log(upper), log_lower]) if joint else log_lower[None], 0, LOG_LIMIT)
    (point, _), path = lax.scan(step, (start, optimizer.init(start)), schedule)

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
