"""Clipping constants from one log."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from dcips_jax.estimators.arrays import as_log, ratio
from dcips_jax.estimators.auto import auto, starting_cap
from dcips_jax.estimators.intervals import equal_mass
from dcips_jax.estimators.rivals import over_positions

_HALVINGS = 16


def select_constants(rewards: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """`(upper, lower)` for `dcips`, from the log alone. It relies on E[w] = 1.

    The cap starts at n ** (1 / 4), and the floor rises until it gives back what the removed weight is worth
    at `auto_estimate`'s price. The cap moves only if no floor can do that.

    >>> from dcips_jax import auto_estimate, dcips
    >>> log = [1, 0, 1, 1, 0, 1], [3.0, 0.5, 0.2, 1.5, 0.3, 0.5]
    >>> bool(jnp.isclose(dcips(*log, *select_constants(*log)), auto_estimate(*log)))
    True
    """
    rewards, weights = as_log(rewards, weights)
    upper, floor = select(rewards[:, None], weights[:, None], equal_mass(rewards))
    return upper, 1 / floor


def select(
    rewards: Array,
    weights: Array,
    mass: Array,
    upper: ArrayLike | None = None,
    lower: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """The cap and the floor (1 / L) for a (rounds, positions) log, keeping any constant that is given.

    Both lie on a path along which every clipped weight grows: the cap rises from 1 to its starting value
    (steps 0 to 1), the floor from 0 to 1 (1 to 2), and the cap on to the largest weight (2 to 3).
    """
    if upper is not None and lower is not None:
        return jnp.asarray(upper, weights.dtype), 1 / jnp.asarray(lower, weights.dtype)
    start = starting_cap(len(weights))
    growth = jnp.maximum(weights.max() / start, 1)

    def constants(step: Array) -> tuple[Array, Array]:
        cap = start ** jnp.minimum(step, 1) * growth ** jnp.maximum(step - 2, 0)
        return (
            jnp.maximum(cap, 1) if upper is None else jnp.asarray(upper, cap.dtype),
            jnp.clip(step - 1, 0, 1) if lower is None else 1 / jnp.asarray(lower, cap.dtype),
        )

    def estimate(step: Array, mass: Array) -> Array:
        cap, floor = constants(step)
        return (mass @ (rewards * jnp.clip(weights, floor, cap))).sum()

    goal = over_positions(auto, rewards, weights, mass)
    fixed_mass, fixed_goal = lax.stop_gradient((mass, goal))
    first, anchor, last = jnp.array([0, 1, 3], weights.dtype)
    direction = jnp.where(estimate(last, fixed_mass) >= estimate(first, fixed_mass), 1, -1)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        short = direction * (estimate(middle, fixed_mass) - fixed_goal) < 0
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    low, high = lax.fori_loop(0, _HALVINGS, halve, (first, last))
    # A last Newton step lands on the root, and carries its dependence on `mass` to the intervals.
    middle = (low + high) / 2
    slope = lax.stop_gradient(jax.jvp(lambda step: estimate(step, fixed_mass), (middle,), (anchor,))[1])
    step = jnp.clip(middle - ratio(estimate(middle, mass) - goal, slope), low, high)
    closer = jnp.abs(estimate(step, fixed_mass) - fixed_goal) < jnp.abs(estimate(anchor, fixed_mass) - fixed_goal)
    return constants(jnp.where(closer, step, anchor))
