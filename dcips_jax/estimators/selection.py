"""Clipping constants from one log: those at which dcIPS equals `auto`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dcips_jax.backend import interpreter
from dcips_jax.estimators.arrays import as_log
from dcips_jax.estimators.auto import auto, starting_cap
from dcips_jax.estimators.rivals import Reported, corrected
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.blocks import Block, Summary
from dcips_jax.inference.dense import DenseBlocks
from dcips_jax.inference.fitting import Blocks, Rounds, value_of
from dcips_jax.inference.tuning import Tuning, given_or

_MOST_STEPS = 40
_TIE = 1e-12  # A corner this close to the goal is on it. Otherwise rounding would choose the edge.
# Between the corners (cap, floor) 0: (start, 0), 1: (1, 0), 2: (start, 1), 3: (largest, 1) and 4: (largest, 0).
# Rewards of one sign need only the first three.
_EDGES = np.array([[0, 2], [0, 1], [2, 3], [0, 4]], np.int32)


class Constants(NamedTuple):
    cap: Any
    floor: Any  # 1 / L


class Choice(NamedTuple):
    constants: Constants
    direction: Constants  # How they move along the edge on which they were found.
    value: Array  # dcIPS at them.


class _Search(NamedTuple):
    """A bracketed Newton search along one edge, from 0 at its start to 1 at its end."""

    start: Constants
    end: Constants
    goal: Array
    sign_at_start: Array
    low: Array
    high: Array
    along: Array
    steps_left: Array


def select_constants(rewards: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """`(upper, lower)` for `dcips`, from the log alone. It relies on E[w] = 1.

    The cap starts at n ** (1 / 4), and the floor rises until it gives back what the removed weight is worth
    at `auto_estimate`'s price. The cap moves only if no floor can do that.

    >>> from dcips_jax import auto_estimate, dcips
    >>> log = [1, 0, 1, 1, 0, 1], [3.0, 0.5, 0.2, 1.5, 0.3, 0.5]
    >>> bool(jnp.isclose(dcips(*log, *select_constants(*log)), auto_estimate(*log)))
    True
    """
    log = DenseBlocks.of_bandit(*as_log(rewards, weights))
    goal = value_of(log, auto, Tuning())
    found = choose(log.without_gradient(), lax.stop_gradient(goal), Tuning())

    # A step of length zero, which carries the constants' gradient in the log.
    value, slope = log.total(_clipped_total, found.constants, found.direction)
    step = ratio(goal * log.scale.round_mass - value, lax.stop_gradient(slope))
    step -= lax.stop_gradient(step)
    cap, floor = (constant + step * rate for constant, rate in zip(found.constants, found.direction, strict=True))
    return cap, 1 / floor


def choose(source: Blocks, goal: Array, tuning: Tuning) -> Choice:
    """The constants at which dcIPS equals `goal`, keeping any that the tuning gives.

    The search follows the first edge of `_EDGES` whose ends lie on either side of the goal, and takes the
    closest corner if there is none.
    """
    corners = _corners(source.scale, tuning)
    totals = source.total(_corner_totals, corners)

    def step(search: _Search) -> _Search:
        return _advance(search, *source.total(_clipped_total, *_position(search)), source.scale)

    search = source.repeat(_is_going, step, _begin(corners, totals, goal, source.scale))
    constants, direction = _position(search)
    return Choice(constants, direction, _mean(source.total(_clipped_total, constants, direction)[0], source.scale))


def doubly_robust_clipped(log: Rounds, tuning: Tuning) -> Reported:
    """The doubly robust estimate with the weights of dcIPS."""
    if tuning.chosen is None:
        constants = {"upper": tuning.upper, "lower": tuning.lower}
        return corrected(log, jnp.clip(log.weights, 1 / tuning.lower, tuning.upper)), constants
    (cap, floor), direction, _ = tuning.chosen
    weights, rate = _clip_and_rate(log.weights, Constants(cap, floor), direction)

    # A step of length zero, so that the interval counts how the constants follow `auto`.
    slope = lax.stop_gradient(log.mean_term(log.rewards * rate))
    step = ratio(auto(log, tuning)[0] - log.mean_term(log.rewards * weights), slope)
    moved = log.mean_term((log.rewards - log.predicted) * rate) * (step - lax.stop_gradient(step))
    return corrected(log, weights) + moved, {"upper": cap, "lower": given_or(tuning.lower, 1 / floor)}


def _clip_and_rate(weights: Array, at: Constants, direction: Constants) -> tuple[Array, Array]:
    rate = jnp.where(weights > at.cap, direction.cap, jnp.where(weights < at.floor, direction.floor, 0))
    return jnp.clip(weights, at.floor, at.cap), rate


def _clipped_total(block: Block, at: Constants, direction: Constants) -> tuple[Array, Array]:
    """The sum of dcIPS's terms, and its slope in the given direction."""
    weights, rate = _clip_and_rate(block.rows.weights, at, direction)
    return block.total(block.rows.rewards * weights).sum(), block.total(block.rows.rewards * rate).sum()


def _corner_totals(block: Block, corners: list[Constants]) -> list[Array]:
    return [_clipped_total(block, corner, corner)[0] for corner in corners]


@interpreter.small
def _mean(total: Array, scale: Summary) -> Array:
    return total / scale.round_mass


@interpreter.small
def _corners(scale: Summary, tuning: Tuning) -> list[Constants]:
    start, number = starting_cap(scale.rounds), functools.partial(jnp.asarray, dtype=scale.rounds.dtype)
    largest = jnp.maximum(scale.max_weight.max(), start)
    return [
        Constants(number(given_or(tuning.upper, cap)), number(floor if tuning.lower is None else 1 / tuning.lower))
        for cap, floor in ((start, 0), (1, 0), (start, 1), (largest, 1), (largest, 0))
    ]


@interpreter.small
def _begin(corners: list[Constants], totals: list[Array], goal: Array, scale: Summary) -> _Search:
    gaps = jnp.stack(totals) / scale.round_mass - goal
    gaps = jnp.where(jnp.abs(gaps) <= _TIE * jnp.abs(goal), 0, gaps)
    crossed = jnp.stack([jnp.sign(gaps[one]) * jnp.sign(gaps[other]) < 0 for one, other in _EDGES.tolist()])
    edge = jnp.where(crossed.any(), jnp.asarray(_EDGES)[crossed.argmax()], jnp.abs(gaps).argmin())
    start, end = (jax.tree.map(lambda *values, i=i: jnp.stack(values)[i], *corners) for i in edge)
    first, last = (gaps[corner] for corner in edge)
    zero, steps = jnp.zeros_like(goal), jnp.where(crossed.any(), _MOST_STEPS, 0)
    return _Search(start, end, goal, jnp.sign(first), zero, zero + 1, ratio(first, first - last), steps)


@interpreter.small
def _position(search: _Search) -> tuple[Constants, Constants]:
    """The constants and their direction. The cap moves on a log scale."""
    start, end = search.start, search.end
    log_ratio = jnp.where(start.cap == end.cap, 0, jnp.log(end.cap / start.cap))
    cap, rise = jnp.maximum(start.cap * jnp.exp(log_ratio * search.along), 1), end.floor - start.floor
    return Constants(cap, start.floor + rise * search.along), Constants(jnp.where(log_ratio, cap, 0) * log_ratio, rise)


@interpreter.small
def _advance(search: _Search, total: Array, slope: Array, scale: Summary) -> _Search:
    gap = total - search.goal * scale.round_mass
    short = jnp.sign(gap) == search.sign_at_start
    low, high = jnp.where(short, search.along, search.low), jnp.where(short, search.high, search.along)
    newton = search.along - ratio(gap, slope, jnp.where(gap == 0, 0, jnp.inf))
    inside = (low <= newton) & (newton <= high)
    along = jnp.where(inside, newton, (low + high) / 2)

    # Newton's error is about the square of its last step.
    done = inside & (jnp.abs(along - search.along) < 1e-5)
    return search._replace(low=low, high=high, along=along, steps_left=jnp.where(done, 0, search.steps_left - 1))


@interpreter.small
def _is_going(search: _Search) -> Array:
    return search.steps_left > 0
