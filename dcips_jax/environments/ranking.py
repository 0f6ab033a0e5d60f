"""Rankings: Plackett-Luce policies, and clicks from a position-based model."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import numerics, threefry
from dcips_jax.environments import draws, plackett_luce, pytrees
from dcips_jax.environments.lists import MAX_POSITIONS, ListEnvironment
from dcips_jax.environments.simulator import Draw, Population, Simulator, key_of_part
from dcips_jax.environments.tabular import MAX_ACTIONS, FiniteProblem, TabularSimulator, cells_of, check_cells
from dcips_jax.errors import InputError, check_choice
from dcips_jax.estimators.arrays import MAX_WEIGHT, as_columns
from dcips_jax.estimators.whole_log import Log

MAX_PREFIX_SETS = 50_000
MAX_PREFIX_CELLS = 200_000_000
_MAX_POSITION_DECAY = 100

# A round costs one draw for every item. A population has half the size asked, and less beyond this many items.
_SHORT_CATALOGUE = 16


class _Lists(NamedTuple):
    """A log's lists, before their clicks are drawn."""

    context: Array  # (rounds,)
    shown: Array  # (rounds, positions): the items.
    log_propensities: Array  # (positions, 2, rounds): of each item, given those above it, under both policies.
    click_key: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RankingSimulator(Simulator):
    """Lists drawn from the logging policy's scores, and an independent click at each position."""

    scores: Array  # (2, contexts, items): logging, target.
    marginals: TabularSimulator  # Of each item at each position. Only its tables are used.
    whole_list: bool = dataclasses.field(metadata=pytrees.STATIC)

    def action_count(self) -> int | None:
        # The action of a whole-list weight is the list, which has no index.
        return None if self.whole_list else self.marginals.action_count()

    def _draw_lists(self, key: Array, rounds: int) -> _Lists:
        scores = jnp.asarray(self.scores)  # A NumPy array cannot take a traced index.
        _, positions, items = self.marginals.weights.shape

        context_key, order_key, click_key = threefry.split(draws.key_words(key), 3)
        context = self.marginals.draw_contexts(context_key, rounds)

        order_levels = draws.uniform(threefry.bits(order_key, (rounds, items)))
        placed, log_propensities = plackett_luce.draw_lists(scores[:, context], order_levels, positions)
        return _Lists(context=context, shown=placed.T, log_propensities=log_propensities, click_key=click_key)

    def draw(self, key: Array, rounds: int, with_model: bool) -> Draw:
        tables = jax.tree.map(jnp.asarray, self.marginals)
        context, shown, log_propensities, click_key = self._draw_lists(key, rounds)
        cells = cells_of(context, shown)

        click_levels = draws.uniform(threefry.bits(click_key, shown.shape))
        clicks = (click_levels < tables.rewards[cells]).astype(jnp.float32)

        if self.whole_list:
            log_logging, log_target = log_propensities.sum(0)
            return Draw(
                rewards=clicks.sum(-1),
                weights=jnp.minimum(jnp.exp(log_target - log_logging), MAX_WEIGHT),
                propensities=jnp.exp(log_logging),
            )
        return Draw(
            rewards=clicks,
            weights=tables.weights[cells],
            propensities=tables.logging[cells],
            expected=tables.expected(context, cells) if with_model else None,
            actions=shown,
        )

    def whole_log(self, key: Array, drawn: Draw, features: None) -> Log:
        """A whole-list weight's action is the list itself, and lists are too many for a table of them."""
        lists = self._draw_lists(key, len(drawn.rewards))
        if self.whole_list:
            return Log(drawn.rewards, drawn.weights, contexts=lists.context, actions=lists.shown)
        return self.marginals.log_of_contexts(lists.context, drawn)

    def population(self, key: Array, size: int, part: Array | None = None) -> Population:
        """Plain draws, but fewer of them than other environments make."""
        _, positions, items = self.marginals.weights.shape
        weight_count = size * _SHORT_CATALOGUE // (2 * max(items, _SHORT_CATALOGUE))
        weights_per_round = 1 if self.whole_list else positions
        rounds = max(weight_count // weights_per_round, 1)

        drawn = self.draw(key_of_part(key, part), rounds, with_model=False)
        rewards, weights = as_columns(drawn.rewards, drawn.weights)
        return Population.of_rounds(rewards, weights)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Ranking(ListEnvironment, kind="ranking"):
    """Policies put some of the items in order, and an item is clicked if it is both examined and appealing.

    An item has a standard normal merit in each context, and its appeal is the logistic function of that. Each policy
    is the Plackett-Luce model of its scores, which are a noisy view of the merits. A ranking also has the attributes
    of `Environment`.

    Attributes:
        items: The number of items to choose from.
        positions: The length of a list.
        position_decay: Position k, counted from 1, is examined with probability `k ** -position_decay`.
        estimator: "item_position" gives one weight for each item at its position (Li et al. 2018). "whole_list"
            gives one weight for the list, whose reward is then its number of clicks.
        contexts: The number of contexts, which are equally likely.
        logging_sharpness: The standard deviation of the logging policy's scores.
        target_sharpness: The same, for the target policy.
        logging_quality: The correlation of the logging policy's scores with the merits.
        target_quality: The same, for the target policy.
        problem_seed: The seed of the merits and the scores.

    Example:
        >>> import jax
        >>> import dcips_jax as dc
        >>> clicks, weights = dc.Ranking(items=4, positions=2).sample(jax.random.key(0), 5)
        >>> clicks.shape, weights.shape
        ((5, 2), (5, 2))
    """

    items: int = 8
    positions: int = 3
    position_decay: float = 1.0
    estimator: str = "item_position"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("items", 2, MAX_ACTIONS)
        self._check_integer("positions", 1, min(self.items, MAX_POSITIONS))
        self._check_number("position_decay", 0, _MAX_POSITION_DECAY)
        check_choice("estimator", self.estimator, ("item_position", "whole_list"))
        check_cells(self.contexts, self.positions, self.items)

        sets = plackett_luce.count_placed_sets(self.items, self.positions)
        limit = min(MAX_PREFIX_SETS, MAX_PREFIX_CELLS // (self.contexts * self.items))
        if sets > limit:
            raise InputError(
                f"Exact probabilities for {self.positions} of {self.items} items sum over {sets:,} sets of earlier "
                f"items, and the limit is {limit:,}; use fewer positions, items or contexts."
            )

    def _steering_fields(self) -> tuple[str, ...]:
        return (*super()._steering_fields(), "position_decay")

    def make_problem(self) -> FiniteProblem:
        problem = self._draw_problem(self.items)
        examined = np.arange(1.0, self.positions + 1) ** -self.position_decay
        return FiniteProblem(
            logging=plackett_luce.item_position_probabilities(problem.logging_scores, self.positions),
            target=plackett_luce.item_position_probabilities(problem.target_scores, self.positions),
            rewards=examined[None, :, None] * problem.appeal[:, None],
        )

    def make_simulator(self) -> RankingSimulator:
        problem = self._draw_problem(self.items)
        scores = [problem.logging_scores, problem.target_scores]
        xp = numerics.namespace(scores)
        return RankingSimulator(
            scores=xp.stack(scores).astype(np.float32),
            marginals=TabularSimulator.of(self.make_problem()),
            whole_list=self.estimator == "whole_list",
        )
