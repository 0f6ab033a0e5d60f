"""Clipping constants from one log."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dcips_jax.estimators.arrays import as_log, ratio
from dcips_jax.estimators.auto import auto, starting_cap
from dcips_jax.estimators.intervals import equal_mass
from dcips_jax.estimators.rivals import over_positions

_HALVINGS = 14
# Between the corners (cap, floor) 0: (start, 0), 1: (1, 0), 2: (start, 1), 3: (largest, 1) and 4: (largest, 0).
# Rewards of one sign need only the first three.
_EDGES = np.array([[0, 2], [0, 1], [2, 3], [0, 4]], np.int32)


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

    The goal is `auto`'s value. The search follows the first edge of `_EDGES` whose ends lie on either side
    of it, and takes the closest corner if there is none.
    """
    if upper is not None and lower is not None:
        return jnp.asarray(upper, weights.dtype), 1 / jnp.asarray(lower, weights.dtype)
    start = jnp.asarray(starting_cap(len(weights)), weights.dtype)
    largest = jnp.maximum(weights.max(), start)
    caps, floors = jnp.stack([start, 1, start, largest, largest]), jnp.array([0, 0, 1, 1, 0], weights.dtype)

    def constants(edge: Array, along: Array) -> tuple[Array, Array]:
        cap = jnp.maximum(caps[edge[0]] * (caps[edge[1]] / caps[edge[0]]) ** along, 1)
        floor = floors[edge[0]] + (floors[edge[1]] - floors[edge[0]]) * along
        return (
            cap if upper is None else jnp.asarray(upper, cap.dtype),
            floor if lower is None else 1 / jnp.asarray(lower, cap.dtype),
        )

    def gap(edge: Array, along: Array, mass: Array, goal: Array) -> Array:
        cap, floor = constants(edge, along)
        return (mass @ (rewards * jnp.clip(weights, floor, cap))).sum() - goal

    goal = over_positions(auto, rewards, weights, mass)
    fixed, (zero, one) = lax.stop_gradient((mass, goal)), jnp.arange(2, dtype=weights.dtype)
    corners = lax.map(lambda corner: gap(jnp.stack([corner, corner]), zero, *fixed), jnp.arange(len(caps)))
    crossed = jnp.sign(corners)[_EDGES].prod(1) < 0
    edge = jnp.where(crossed.any(), jnp.asarray(_EDGES)[crossed.argmax()], jnp.abs(corners).argmin())

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        short = jnp.sign(gap(edge, middle, *fixed)) == jnp.sign(corners[edge[0]])
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    low, high = lax.fori_loop(0, _HALVINGS, halve, (zero, one))
    # A last Newton step lands on the root, and carries its dependence on `mass` to the intervals.
    middle = (low + high) / 2
    slope = lax.stop_gradient(jax.jvp(lambda along: gap(edge, along, *fixed), (middle,), (one,))[1])
    return constants(edge, jnp.clip(middle - ratio(gap(edge, middle, mass, goal), slope), low, high))
