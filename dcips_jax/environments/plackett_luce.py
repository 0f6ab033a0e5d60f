"""Plackett-Luce policies, which fill each position by a softmax over the items that are not yet placed."""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import AnyArray


class PlacedSets(NamedTuple):
    """Every set of items that can come before a position, the smaller ones first."""

    number: np.ndarray  # (sets,), as is the next.
    size: np.ndarray
    members: np.ndarray  # (sets, items): whether the set holds the item.
    larger: np.ndarray  # (sets, items): the number of the set with that item added, or `sets` if there is none.


def draw_lists(scores: Array, levels: Array, positions: int) -> tuple[Array, Array]:
    """Draw lists from the first of several policies. Sorting its scores plus Gumbel noise does that.

    Args:
        scores: (policies, rounds, items).
        levels: Uniform draws, (rounds, items).
        positions: The length of a list.

    Returns:
        The item at each position, (positions, rounds), and each policy's log probability of placing it there after
        the earlier ones, (positions, policies, rounds).
    """
    items = scores.shape[-1]

    def place_best(utility: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        item = lax.argmax(utility, 1, np.int32)
        is_chosen = jnp.arange(items, dtype=np.int32)[None] == item[:, None]

        # An item that has been placed has the utility -inf.
        is_left = utility[None] > -jnp.inf
        log_probabilities = jax.nn.log_softmax(jnp.where(is_left, scores, -jnp.inf))

        next_utility = jnp.where(is_chosen, -jnp.inf, utility)
        log_propensity = jnp.where(is_chosen[None], log_probabilities, 0).sum(-1)
        return next_utility, (item, log_propensity)

    utility = scores[0] - jnp.log(-jnp.log(levels))
    _, placed = lax.scan(place_best, utility, length=positions)
    return placed


def item_position_probabilities(scores: AnyArray, positions: int) -> AnyArray:
    """The probability of each item at each position, (contexts, positions, items), from scores (contexts, items).

    With R(S) the probability that the first |S| items are the set S, and p(i | S) the softmax outside S, item i is at
    position k with probability sum of R(S) p(i | S) over the sets of size k. Each such term also adds to R(S + i).
    """
    sets = _placed_sets(scores.shape[1], positions)
    if numerics.namespace(scores) is jnp:
        return _marginals(scores, sets, positions)

    with jax.ensure_compile_time_eval(), jax.enable_x64():
        return np.asarray(_marginals(scores, sets, positions))


def count_placed_sets(items: int, positions: int) -> int:
    """The number of steps that `item_position_probabilities` takes."""
    return sum(math.comb(items, size) for size in range(positions))


@functools.lru_cache(maxsize=4)
def _placed_sets(items: int, positions: int) -> PlacedSets:
    numbers: dict[frozenset[int], int] = {}
    for size in range(positions):
        for combination in itertools.combinations(range(items), size):
            numbers[frozenset(combination)] = len(numbers)

    count = len(numbers)
    members = np.zeros((count, items), bool)
    larger = np.full((count, items), count, np.int32)
    for placed, number in numbers.items():
        for item in placed:
            members[number, item] = True
            larger[numbers[placed - {item}], item] = number

    return PlacedSets(
        number=np.arange(count, dtype=np.int32),
        size=members.sum(1, dtype=np.int32),
        members=members,
        larger=larger,
    )


@functools.partial(jax.jit, static_argnames="positions")
def _marginals(scores: Array, sets: PlacedSets, positions: int) -> Array:
    def place_next(state: tuple[Array, Array], placed: PlacedSets) -> tuple[tuple[Array, Array], None]:
        reach, marginals = state
        scores_left = jnp.where(placed.members[None], -jnp.inf, scores)
        terms = reach[placed.number][:, None] * jax.nn.softmax(scores_left)

        reach = reach.at[placed.larger].add(terms.T, mode="drop")
        marginals = marginals.at[:, placed.size].add(terms)
        return (reach, marginals), None

    # Every list starts from the empty set, whose number is 0.
    contexts, items = scores.shape
    reach = jnp.zeros((len(sets.number), contexts), scores.dtype).at[0].set(1)
    marginals = jnp.zeros((contexts, positions, items), scores.dtype)

    (_, marginals), _ = lax.scan(place_next, (reach, marginals), sets)
    return marginals
