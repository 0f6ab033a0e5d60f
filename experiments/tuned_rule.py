"""The constants of the `tuned` estimator, from `dc.tune` on a wide family of scenarios.

Usage: python -m experiments.tuned_rule

The family is random, and shares no scenario with the held-out ones of the bundled studies.
"""

import functools

import numpy as np
from jax import Array

import dcips_jax as dc
from dcips_jax.environments import Recommender
from dcips_jax.estimators.tuned import Rule, tuned
from dcips_jax.inference.dense import DenseBlocks
from dcips_jax.inference.fitting import value_of


def family(each: int = 40, seed: int = 1) -> dict[str, dc.Environment]:
    """As many linear bandits as recommenders, and a quarter as many classification problems."""
    rng = np.random.RandomState(seed)

    def pick(*values: object) -> object:
        return values[rng.randint(len(values))]

    def linear() -> dc.Environment:
        rising = np.arange(1, 9) / 9
        rewards = pick(None, None, np.linspace(0.7, -0.7, 8), np.linspace(-0.7, 0.7, 8), 0.4 * rng.standard_normal(8))
        return dc.LinearBandit(
            rounds=pick(300, 1000, 1000, 3000),
            target_weights=pick(None, None, rising + 0.4 * rng.standard_normal(8)),
            reward_weights=rewards,
            logging_sharpness=pick(0, 0.3, 0.6, 1, 1, 1.5, 3),
            target_sharpness=pick(0.3, 0.6, 1, 1, 2, np.inf),
            reward_threshold=pick(0, 0, 0.7, 1.5),
            reward=pick("binary", "binary", "continuous"),
        )

    def recommender() -> dc.Environment:
        sharpness = pick(np.inf, np.inf, 1.5, 3)
        exploration, greedy = pick(0.05, 0.1, 0.2) if sharpness == np.inf else 0, pick(True, False)
        quality = pick(0.3, 0.5, 0.7)
        return Recommender(
            rounds=pick(3000, 10_000),
            actions=pick(5, 10, 20, 50),
            click_rate=pick(0.005, 0.01, 0.02, 0.05),
            revenue_spread=pick(0, 0, 1, 1.5),
            merit_effect=pick(0.4, 0.7, 1),
            logging_quality=quality,
            logging_sharpness=sharpness,
            logging_exploration=exploration,
            target_quality=quality + pick(0, 0.1, 0.2),
            target_change=pick(0.3, 0.5, 1) if greedy else pick(0.1, 0.2, 0.3),
            target_sharpness=np.inf if greedy else sharpness,
            target_exploration=0 if greedy else exploration,
            problem_seed=1000 + rng.randint(10**6),
        )

    def classification() -> dc.Environment:
        return dc.Classification(
            rounds=pick(300, 1000),
            dataset=pick("digits", "iris", "breast_cancer"),
            logging_share=pick(0.05, 0.2),
            target_share=pick(0.03, 0.5),
            logging_sharpness=pick(2, 4, 7),
            target_sharpness=pick(4, 10),
            problem_seed=1000 + rng.randint(10**6),
        )

    makers = [linear] * each + [recommender] * each + [classification] * (each // 4)
    return {f"{make.__name__} {index}": make() for index, make in enumerate(makers)}


def estimate(rewards: Array, weights: Array, **constants: Array) -> Array:
    statistic = functools.partial(tuned, rule=Rule(**constants))
    return value_of(DenseBlocks.of_bandit(rewards, weights), statistic)


if __name__ == "__main__":
    start = {"cap_factor": 1.0, "balance_power": 0.25, "boldness": 1.0, "evidence": 1.5}
    # The objective is the average alone. The bound on the evidence protects logs whose large weights matter.
    bounds = {"cap_factor": (0.1, 10), "balance_power": (0, 1), "boldness": (0, 1), "evidence": (0, 2)}
    result = dc.tune(family(), estimator=estimate, start=start, bounds=bounds, repetitions=250, steps=36)
    print({name: round(value, 2) for name, value in result.parameters.items()}, result.table["status"][0])
