"""Rankings: Plackett-Luce policies, and clicks from a position-based model."""

import dataclasses
import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import numerics, threefry
from dcips_jax.environments import draws
from dcips_jax.environments.base import Draw, Population, has_own_sampler
from dcips_jax.environments.lists import MAX_POSITIONS, ListEnvironment
from dcips_jax.environments.streams import drawn_population
from dcips_jax.environments.tabular import FiniteProblem, Tables, check_cells
from dcips_jax.errors import InputError, check_choice
from dcips_jax.estimators.arrays import MAX_WEIGHT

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

    drawing_fields = ("estimator",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("items", 2, 1000)
        items = self.items
        self._check_integer("positions", 1, min(items, MAX_POSITIONS))
        self._check_number("position_decay", 0, 100)
        check_choice("estimator", self.estimator, ("item_position", "whole_list"))
        check_cells(self.contexts, self.positions, items)
        sets = sum(math.comb(items, size) for size in range(self.positions))
        limit = min(MAX_PREFIX_SETS, MAX_PREFIX_CELLS // (self.contexts * items))
        if sets > limit:
            raise InputError(
                f"Exact probabilities for {self.positions} of {items} items sum over {sets:,} sets of earlier "
                f"items, and the limit is {limit:,}; use fewer positions, items or contexts."
            )

    def make_problem(self) -> FiniteProblem:
        logging, target, appeal = self._draw_problem(self.items)
        examined = np.arange(1.0, self.positions + 1) ** -self.position_decay
        policies = (item_position_probabilities(scores, self.positions) for scores in (logging, target))
        return FiniteProblem._make([*policies, examined[None, :, None] * appeal[:, None]])

    def make_tables(self) -> tuple[Any, Tables]:
        """The logging and target scores, shaped (2, contexts, items), and the item-position tables."""
        scores = self._draw_problem(self.items)[:2]
        return numerics.namespace(scores).stack(scores).astype(np.float32), super().make_tables()

    def sample_details(self, key: Array, rounds: int) -> Draw:
        scores, tables = jax.tree.map(jnp.asarray, self._tables)
        contexts, positions, items = tables.ratios.shape
        context_key, order_key, click_key = threefry.split(draws.key_words(key), 3)
        context = threefry.integers(context_key, rounds, contexts)
        scores = scores[:, context]
        # Sorting scores plus Gumbel noise draws a Plackett-Luce list.
        levels = draws.uniform(threefry.bits(order_key, (rounds, items)))

        def place(utility: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            item = lax.argmax(utility, 1, np.int32)
            chosen = jnp.arange(items, dtype=np.int32)[None] == item[:, None]
            log_chances = jax.nn.log_softmax(jnp.where(utility[None] > -jnp.inf, scores, -jnp.inf))
            return jnp.where(chosen, -jnp.inf, utility), (item, jnp.where(chosen[None], log_chances, 0).sum(-1))

        _, (shown, log_chances) = lax.scan(place, scores[0] - jnp.log(-jnp.log(levels)), length=positions)
        cell = context[:, None], jnp.arange(positions, dtype=np.int32)[None], shown.T
        levels = draws.uniform(threefry.bits(click_key, (rounds, positions)))
        clicks = (levels < tables.rewards[cell]).astype(jnp.float32)
        if self.estimator == "whole_list":
            logging, target = log_chances.sum(0)
            return Draw(clicks.sum(-1), jnp.minimum(jnp.exp(target - logging), MAX_WEIGHT), jnp.exp(logging))
        expected = None if self.model_quality is None else tables.expected(context, cell)
        return Draw(clicks, tables.ratios[cell], tables.logging[cell], expected, actions=shown.T)

    def action_count(self) -> int | None:
        # The action of a whole-list weight is the list, which has no index.
        if self.estimator == "whole_list" or has_own_sampler(self):
            return None
        return self._tables[0].shape[-1]

    def sample_population(self, key: Array, size: int) -> Population:
        # A round costs one draw for every item, so long catalogues get fewer rounds.
        items = self._tables[0].shape[2]
        return drawn_population(self, key, size * 8 // max(items, 16), flawed=False)


def item_position_probabilities(scores: Any, positions: int) -> Any:
    """Plackett-Luce marginals, (contexts, positions, items), by recursion over the set already placed."""
    steps = _placed_sets(scores.shape[1], positions)
    if numerics.namespace(scores) is jnp:
        return _marginals(scores, steps, positions)
    with jax.ensure_compile_time_eval(), jax.enable_x64():
        return np.asarray(_marginals(scores, steps, positions))


@functools.lru_cache(maxsize=4)
def _placed_sets(items: int, positions: int) -> tuple[np.ndarray, ...]:
    """For each set that can come before a position: its number, size and members, and the sets one item larger."""
    sets = [frozenset(placed) for size in range(positions) for placed in itertools.combinations(range(items), size)]
    numbers = {placed: number for number, placed in enumerate(sets)}
    members, larger = np.zeros((len(sets), items), bool), np.full((len(sets), items), len(sets), np.int32)
    for placed, number in numbers.items():
        for item in placed:
            members[number, item], larger[numbers[placed - {item}], item] = True, number
    return np.arange(len(sets), dtype=np.int32), members.sum(1, dtype=np.int32), members, larger


@functools.partial(jax.jit, static_argnames="positions")
def _marginals(scores: Array, steps: tuple[Array, ...], positions: int) -> Array:
    def place_next(state: tuple[Array, Array], step: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        (reach, marginals), (number, size, members, larger) = state, step
        chances = reach[number][:, None] * jax.nn.softmax(jnp.where(members[None], -jnp.inf, scores))
        return (reach.at[larger].add(chances.T, mode="drop"), marginals.at[:, size].add(chances)), None

    contexts, items = scores.shape
    reach = jnp.zeros((len(steps[0]), contexts), scores.dtype).at[0].set(1)
    return lax.scan(place_next, (reach, jnp.zeros((contexts, positions, items), scores.dtype)), steps)[0][1]
