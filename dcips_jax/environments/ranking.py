"""Rankings: Plackett-Luce policies, and clicks from a position-based model."""

import dataclasses
import functools
import math
from collections import defaultdict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.environments import draws
from dcips_jax.environments.base import MAX_WEIGHT, Model, Population, sampled_population
from dcips_jax.environments.lists import MAX_POSITIONS, ListEnvironment
from dcips_jax.environments.tabular import Tables, check_cells, softmax
from dcips_jax.errors import InputError, check_choice, check_integer, check_number

MAX_PREFIX_SETS = 50_000
MAX_PREFIX_CELLS = 200_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ranking(ListEnvironment, kind="ranking"):
    """Policies order `positions` of `items`; position k is examined with chance `k ** -position_decay`.

    An examined item is clicked with its appeal. `estimator` is "item_position" (Li et al. 2018: one
    weight for each item at its position) or "whole_list" (one weight for the list).
    """

    items: int = 8
    positions: int = 3
    position_decay: float = 1.0
    estimator: str = "item_position"

    def __post_init__(self) -> None:
        super().__post_init__()
        items = check_integer("items", self.items, 2, 1000)
        self._set(
            items=items,
            positions=check_integer("positions", self.positions, 1, min(items, MAX_POSITIONS)),
            position_decay=check_number("position_decay", self.position_decay, 0, 100),
            estimator=check_choice("estimator", self.estimator, ("item_position", "whole_list")),
        )
        check_cells(self.contexts, self.positions, items)
        sets = sum(math.comb(items, size) for size in range(self.positions))
        limit = min(MAX_PREFIX_SETS, MAX_PREFIX_CELLS // (self.contexts * items))
        if sets > limit:
            raise InputError(
                f"Exact probabilities for {self.positions} of {items} items sum over {sets:,} sets of earlier "
                f"items, and the limit is {limit:,}; use fewer positions, items or contexts."
            )

    @functools.cached_property
    def _tables(self) -> Tables:
        logging, target, appeal = self._draw_problem(self.items)
        examined = np.arange(1.0, self.positions + 1) ** -self.position_decay
        policies = (item_position_probabilities(scores, self.positions) for scores in (logging, target))
        return Tables._make([*policies, examined[:, None] * appeal[:, None]])

    @functools.cached_property
    def _model(self) -> Model:
        scores = np.array(self._draw_problem(self.items)[:2], np.float32)
        clicks = self._tables.rewards.astype(np.float32)
        return _RankingModel(scores, self._tables.ratios(), clicks, self.estimator == "whole_list")


def item_position_probabilities(scores: np.ndarray, positions: int) -> np.ndarray:
    """Plackett-Luce marginals, (contexts, positions, items), by recursion over the set already placed."""
    contexts, items = scores.shape
    marginals = np.zeros((contexts, positions, items))
    reach: dict[frozenset[int], Any] = {frozenset(): np.ones(contexts)}
    for position in range(positions):
        following: dict[frozenset[int], Any] = defaultdict(float)
        for placed, chance in reach.items():
            free = [item for item in range(items) if item not in placed]
            step = chance[:, None] * softmax(scores[:, free])
            marginals[:, position, free] += step
            if position + 1 < positions:
                for item, column in zip(free, step.T, strict=True):
                    following[placed | {item}] += column
        reach = following
    return marginals


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _RankingModel:
    scores: np.ndarray  # (2, contexts, items): logging, target.
    ratios: np.ndarray  # (contexts, positions, items), as is `clicks`.
    clicks: np.ndarray
    whole_list: bool = dataclasses.field(metadata={"static": True})

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        contexts, positions, items = self.ratios.shape
        context_key, order_key, click_key = jax.random.split(key, 3)
        context = jax.random.randint(context_key, (rounds,), 0, contexts, jnp.int32)
        scores = jnp.asarray(self.scores)[:, context]
        # Sorting scores plus Gumbel noise draws a Plackett-Luce list.
        levels = draws.uniform(jax.random.bits(order_key, (rounds, items), jnp.uint32))

        def place(utility: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            item = jnp.argmax(utility, -1)
            chosen = jnp.arange(items)[None] == item[:, None]
            log_chance = jax.nn.log_softmax(jnp.where(utility[None] > -jnp.inf, scores, -jnp.inf))
            log_ratio = jnp.where(chosen, log_chance[1] - log_chance[0], 0).sum(-1)
            return jnp.where(chosen, -jnp.inf, utility), (item, log_ratio)

        _, (shown, log_ratios) = lax.scan(place, scores[0] - jnp.log(-jnp.log(levels)), length=positions)
        cell = context[:, None], jnp.arange(positions)[None], shown.T
        levels = draws.uniform(jax.random.bits(click_key, (rounds, positions), jnp.uint32))
        clicks = (levels < jnp.asarray(self.clicks)[cell]).astype(jnp.float32)
        if self.whole_list:
            return clicks.sum(-1), jnp.minimum(jnp.exp(log_ratios.sum(0)), MAX_WEIGHT)
        return clicks, jnp.asarray(self.ratios)[cell]

    def population(self, key: Array, size: int) -> Population:
        # A round costs one draw for every item, so long catalogues get fewer rounds.
        return sampled_population(self.sample, key, size * 8 // max(self.ratios.shape[2], 16))
