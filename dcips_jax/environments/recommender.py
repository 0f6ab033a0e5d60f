"""A bandit shaped like production: rare clicks, a logger that mostly exploits, and a target that resembles it."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import numerics, threefry
from dcips_jax.environments import draws
from dcips_jax.environments.base import Draw, Population
from dcips_jax.environments.tabular import FiniteProblem, TabularEnvironment, check_cells, noisy_view, softmax

_REVENUE_KEY = np.uint32(2)  # The tabular sampler splits its key into 0 and 1.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recommender(TabularEnvironment, kind="recommender"):
    """Each action has a standard normal merit in each context, and its click rate grows as exp(merit_effect x merit).

    A policy plays the softmax of `sharpness` times its scores (`inf` is the argmax), mixed with a share
    `exploration` of uniform play. The logger's scores have correlation `logging_quality` with the merit. The target's
    go a share `target_change` of the way from those to a new model's, of `target_quality`. A click earns a
    log-normal revenue of mean 1, whose logarithm has standard deviation `revenue_spread`.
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

    drawing_fields = ("revenue_spread",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("actions", 2, 1000)
        self._check_integer("contexts", 1, 10**6)
        self._check_integer("problem_seed", 0, 2**32 - 1)
        for name in ("click_rate", "logging_exploration", "target_exploration", "target_change"):
            self._check_number(name, 0, 1)
        for policy in ("logging", "target"):
            self._check_number(f"{policy}_quality", -1, 1)
            self._check_number(f"{policy}_sharpness", 0, np.inf)
        self._check_number("merit_effect", 0, 5)
        self._check_number("revenue_spread", 0, 3)
        check_cells(self.contexts, 1, self.actions)

    def make_problem(self) -> FiniteProblem:
        xp, shape = numerics.namespace(vars(self)), (3, self.contexts, 1, self.actions)
        merit, old_noise, new_noise = np.random.RandomState(self.problem_seed).standard_normal(shape)
        old = noisy_view(merit, old_noise, self.logging_quality)
        new = old + self.target_change * (noisy_view(merit, new_noise, self.target_quality) - old)

        def policy(scores: Any, sharpness: Any, exploration: Any) -> Any:
            greedy = softmax(xp.minimum(sharpness, 1e20) * (scores - scores.max(-1, keepdims=True)))
            return (1 - exploration) * greedy + exploration / self.actions

        logging = policy(old, self.logging_sharpness, self.logging_exploration)
        appeal = xp.exp(self.merit_effect * merit)
        # Scaled so that the logging policy has the given click rate.
        clicks = xp.minimum(self.click_rate * appeal / (logging * appeal).sum(-1).mean(), 1)
        return FiniteProblem(logging, policy(new, self.target_sharpness, self.target_exploration), clicks)

    def sample_details(self, key: Array, rounds: int) -> Draw:
        clicks, spread = super().sample_details(key, rounds), jnp.asarray(self.revenue_spread, np.float32)
        noise = draws.normal(threefry.bits(threefry.fold_in(draws.key_words(key), _REVENUE_KEY), (rounds,)))
        return clicks._replace(rewards=clicks.rewards * jnp.exp(spread * noise - spread**2 / 2))

    def sample_population(self, key: Array, size: int) -> Population | None:
        clicks = super().sample_population(key, size)
        assert clicks is not None
        return clicks._replace(variances=clicks.rewards * (jnp.exp(self.revenue_spread**2) - clicks.rewards))
