"""A bandit shaped like production: rare clicks, a logger that mostly exploits, and a target that resembles it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import numerics, threefry
from dcips_jax.environments import draws
from dcips_jax.environments.base import MAX_PROBLEM_SEED
from dcips_jax.environments.simulator import Draw, Population, Simulator
from dcips_jax.environments.tabular import (
    MAX_ACTIONS,
    MAX_CONTEXTS,
    FiniteProblem,
    TabularEnvironment,
    TabularSimulator,
    check_cells,
    exploring_softmax,
    noisy_view,
)
from dcips_jax.estimators.whole_log import Log

_REVENUE_KEY = np.uint32(2)  # The tabular simulator splits its key into 0 and 1.
_MAX_MERIT_EFFECT = 5
_MAX_REVENUE_SPREAD = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RevenueSimulator(Simulator):
    """Clicks, each of which earns exp(s z - s^2 / 2) for the spread s and a standard normal z."""

    clicks: TabularSimulator
    spread: float

    def action_count(self) -> int:
        return self.clicks.action_count()

    def reward_spread(self) -> float:
        return float(self.spread)

    def draw(self, key: Array, rounds: int, with_model: bool) -> Draw:
        clicks = self.clicks.draw(key, rounds, with_model)

        spread = jnp.asarray(self.spread, np.float32)
        revenue_key = threefry.fold_in(draws.key_words(key), _REVENUE_KEY)
        noise = draws.normal(threefry.bits(revenue_key, (rounds,)))
        revenue = jnp.exp(spread * noise - spread**2 / 2)
        return clicks._replace(rewards=clicks.rewards * revenue)

    def whole_log(self, key: Array, drawn: Draw, features: None) -> Log:
        """A click's revenue has mean 1, so an action's expected reward is its click rate."""
        return self.clicks.whole_log(key, drawn, features)

    def sums_over_actions(self) -> bool:
        return True

    def has_exact_population(self) -> bool:
        return True

    def exact_population(self) -> Population:
        """That of the clicks. At a click rate p, the reward has mean p and variance p (exp(s^2) - p)."""
        clicks = self.clicks.exact_population()
        mean_square_revenue = numerics.namespace(self).exp(self.spread**2)
        return clicks._replace(variances=clicks.rewards * (mean_square_revenue - clicks.rewards))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recommender(TabularEnvironment, kind="recommender"):
    """A bandit with rare clicks, in which each action has a standard normal merit in each context.

    A policy plays the softmax of its sharpness times its scores, mixed with some uniform play. It also has the
    attributes of `Environment`.

    Attributes:
        actions: The number of actions.
        contexts: The number of contexts, which are equally likely.
        click_rate: The logging policy's share of rounds with a click.
        merit_effect: An action's click rate grows as exp(merit_effect x merit).
        revenue_spread: A click earns a log-normal revenue of mean 1, whose logarithm has this standard deviation.
        logging_quality: The correlation of the logging policy's scores with the merits.
        logging_sharpness: The factor on the logging policy's scores. At `inf`, it plays the best-scored action.
        logging_exploration: The logging policy's share of uniform play.
        target_quality: The correlation of a new model's scores with the merits.
        target_change: The share of the way that the target's scores go, from the logging policy's to the new model's.
        target_sharpness: The factor on the target policy's scores.
        target_exploration: The target policy's share of uniform play.
        problem_seed: The seed of the merits and the scores.

    Example:
        >>> import dcips_jax as dc
        >>> target, logging = dc.Recommender(click_rate=0.05).true_values()
        >>> round(logging, 3)
        0.05
    """

    actions: int = 10
    contexts: int = 500
    click_rate: float = 0.02
    merit_effect: float = 0.7
    revenue_spread: float = 0.0
    logging_quality: float = 0.5
    logging_sharpness: float = np.inf
    logging_exploration: float = 0.2
    target_quality: float = 0.7
    target_change: float = 0.5
    target_sharpness: float = np.inf
    target_exploration: float = 0.0
    problem_seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("actions", 2, MAX_ACTIONS)
        self._check_integer("contexts", 1, MAX_CONTEXTS)
        self._check_integer("problem_seed", 0, MAX_PROBLEM_SEED)
        for name in ("click_rate", "logging_exploration", "target_exploration", "target_change"):
            self._check_number(name, 0, 1)
        for policy in ("logging", "target"):
            self._check_number(f"{policy}_quality", -1, 1)
            self._check_number(f"{policy}_sharpness", 0, np.inf)
        self._check_number("merit_effect", 0, _MAX_MERIT_EFFECT)
        self._check_number("revenue_spread", 0, _MAX_REVENUE_SPREAD)
        check_cells(self.contexts, 1, self.actions)

    def _steering_fields(self) -> tuple[str, ...]:
        return "click_rate", "merit_effect", "logging_quality", "logging_sharpness", "logging_exploration"

    def make_problem(self) -> FiniteProblem:
        xp = numerics.namespace(vars(self))
        random = np.random.RandomState(self.problem_seed)
        merit, logging_noise, new_noise = random.standard_normal((3, self.contexts, 1, self.actions))

        logging_scores = noisy_view(merit, logging_noise, self.logging_quality)
        new_scores = noisy_view(merit, new_noise, self.target_quality)
        target_scores = logging_scores + self.target_change * (new_scores - logging_scores)

        # The appeal is scaled so that the logging policy has the given click rate.
        logging = exploring_softmax(logging_scores, self.logging_sharpness, self.logging_exploration)
        appeal = xp.exp(self.merit_effect * merit)
        logged_appeal = (logging * appeal).sum(-1).mean()
        click_rates = xp.minimum(self.click_rate * appeal / logged_appeal, 1)

        target = exploring_softmax(target_scores, self.target_sharpness, self.target_exploration)
        return FiniteProblem(logging=logging, target=target, rewards=click_rates)

    def make_simulator(self) -> RevenueSimulator:
        clicks = TabularSimulator.of(self.make_problem())
        return RevenueSimulator(clicks=clicks, spread=self.revenue_spread)
