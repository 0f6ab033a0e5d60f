"""Newton's method with backtracking, for several convex losses side by side."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_MOST_STEPS = 100
_MOST_HALVINGS = 30
_ROUNDING = 32  # Of a loss, in units of its last place.


class Step(NamedTuple):
    change: Array  # (losses, ...): the gradient over the curvature, which is taken off the point.
    gain: Array  # (losses,): the change times the gradient. Near the optimum, the loss is half of this above it.


def minimise(loss: Callable[[Array], Array], step: Callable[[Array], Step], start: Array) -> Array:
    """The minimum of each loss, from a start shaped (losses, ...). `loss` gives one number for each.

    The search is hidden from gradients. One more step follows it, whose derivative is that of the minimum itself.
    """
    precision = _ROUNDING * jnp.finfo(start.dtype).eps

    def moved(point: Array, change: Array, lengths: Array) -> Array:
        return point - lengths.reshape(-1, *[1] * (point.ndim - 1)) * change

    def advance(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, point, _ = state
        change, gain = lax.stop_gradient(step(point))
        before = lax.stop_gradient(loss(point))
        rounding = precision * (1 + jnp.abs(before))

        def is_uphill(lengths: Array) -> Array:
            return ~(lax.stop_gradient(loss(moved(point, change, lengths))) <= before + rounding)

        lengths = _backtrack(is_uphill, jnp.ones_like(gain))
        is_done = (gain <= rounding) | (lengths == 0)
        return count + 1, moved(point, change, lengths), is_done.all()

    def is_going(state: tuple[int, Array, Array]) -> Array:
        count, _, is_done = state
        return (count < _MOST_STEPS) & ~is_done

    _, point, _ = lax.while_loop(is_going, advance, (0, start, jnp.asarray(False)))
    point = lax.stop_gradient(point)
    change = step(point).change
    return point - (change - lax.stop_gradient(change))


def _backtrack(is_uphill: Callable[[Array], Array], lengths: Array) -> Array:
    """Halve each step's length until its loss does not rise. One that always rises gets the length 0."""

    def halve(state: tuple[int, Array, Array]) -> tuple[int, Array, Array]:
        count, lengths, is_too_long = state
        lengths = jnp.where(is_too_long, lengths / 2, lengths)
        return count + 1, lengths, is_uphill(lengths)

    def is_going(state: tuple[int, Array, Array]) -> Array:
        count, _, is_too_long = state
        return (count < _MOST_HALVINGS) & is_too_long.any()

    _, lengths, is_too_long = lax.while_loop(is_going, halve, (0, lengths, is_uphill(lengths)))
    return jnp.where(is_too_long, 0, lengths)
