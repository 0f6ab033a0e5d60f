"""Softmax policies on scores shaped (actions, rounds), and the choice of an action, in a form that suits the device.

A CPU is slow to reduce along a leading axis, so there the actions are folded one by one, each step on whole vectors.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import compiling, hardware

State = TypeVar("State")
Columns = TypeVar("Columns")

_UNROLLED_ACTIONS = 12
_WHOLE = 2.0**30  # A probability of 1, where probabilities are counted in integers.


class Strengths(NamedTuple):
    """A softmax before its division."""

    each: Array  # (actions, rounds)
    total: Array  # (rounds,)


def strengths(scores: Array, sharpness: Array) -> Strengths:
    """The softmax of `sharpness * scores`, safe from overflow."""
    peak = _fold(jnp.maximum, scores[0], scores) if hardware.on_cpu() else scores.max(0)
    fixed_peak = compiling.materialise(lax.stop_gradient(peak))

    each = compiling.materialise(jnp.exp(sharpness * (scores - fixed_peak[None])))
    return Strengths(each=each, total=total(each))


def total(table: Array) -> Array:
    """The sum over the actions."""
    if hardware.on_cpu():
        return _fold(jnp.add, jnp.zeros_like(table[0]), table)
    return table.sum(0)


def probabilities(scores: Array, sharpness: Array) -> Array:
    """The softmax of `sharpness * scores`, shaped (actions, rounds)."""
    policy = strengths(scores, sharpness)
    return policy.each / compiling.materialise(policy.total)[None]


def choose(policy: Strengths, level: Array, columns: Columns) -> tuple[Array, Columns]:
    """Find the action at `level` of the policy's CDF.

    Args:
        policy: What draws the action.
        level: Uniform draws, (rounds,).
        columns: A pytree of arrays shaped (actions, rounds).

    Returns:
        The action's index, and its entry in each of the columns. All are shaped (rounds,).
    """
    if hardware.on_cpu():
        return _choose_by_folding(policy.each, level * policy.total, columns)

    # Running sums of floats are rounded, and the rounding would pass for the probability of a very rare action.
    widths = jnp.round(policy.each * (_WHOLE / policy.total)[None]).astype(np.int32)
    ends = jnp.cumsum(widths, 0, dtype=np.int32)
    point = (level * ends[-1].astype(level.dtype)).astype(np.int32)
    point = jnp.minimum(point, ends[-1] - 1)
    index = (ends <= point[None]).sum(0, dtype=np.int32)

    chosen = jax.tree.map(lambda column: jnp.take_along_axis(column, index[None], 0)[0], columns)
    return index, chosen


def _choose_by_folding(each: Array, level: Array, columns: Columns) -> tuple[Array, Columns]:
    def advance(state: tuple[Array, Array, Columns], action: tuple[Array, Columns]) -> tuple[Array, Array, Columns]:
        strength_before, index, chosen = state
        strength, entries = action

        is_reached = strength_before <= level
        index = jnp.where(is_reached, index + 1, index)
        chosen = jax.tree.map(functools.partial(jnp.where, is_reached), entries, chosen)
        return strength_before + strength, index, chosen

    zeros = jnp.zeros_like(level)
    before_first = jnp.full(level.shape, -1, np.int32)
    nothing_chosen = jax.tree.map(lambda _: zeros, columns)

    _, index, chosen = _fold(advance, (zeros, before_first, nothing_chosen), (each, columns))
    return index, chosen


def _fold(step: Callable[[State, Columns], State], start: State, columns: Columns) -> State:
    """Apply `step` to each action's row of the columns in turn."""
    actions = len(jax.tree.leaves(columns)[0])
    if actions > _UNROLLED_ACTIONS:
        end, _ = lax.scan(lambda state, row: (step(state, row), None), start, columns)
        return end

    state = start
    for action in range(actions):
        row = jax.tree.map(operator.itemgetter(action), columns)
        state = step(state, row)
    return state
