"""The constants of the `tuned` estimator, from `dc.tune` on a wide family of scenarios.

Usage: python -m experiments.tuned_rule

The family is random, and shares no scenario with the held-out ones of the bundled studies. All its scenarios come from
one generator, so a change in the order of the draws gives another family.
"""

from typing import TypeVar

import numpy as np
from numpy.random import RandomState

import dcips_jax as dc

T = TypeVar("T")

LINEAR_ACTIONS = 8


def pick(rng: RandomState, *values: T) -> T:
    """One of the values at random. A value that is listed twice is twice as likely."""
    return values[rng.randint(len(values))]


def problem_seed(rng: RandomState) -> int:
    return 1000 + rng.randint(10**6)


def linear(rng: RandomState) -> dc.Environment:
    falling_rewards = np.linspace(0.7, -0.7, LINEAR_ACTIONS)
    rising_rewards = np.linspace(-0.7, 0.7, LINEAR_ACTIONS)
    random_rewards = 0.4 * rng.standard_normal(LINEAR_ACTIONS)
    reward_weights = pick(rng, None, None, falling_rewards, rising_rewards, random_rewards)

    rounds = pick(rng, 300, 1000, 1000, 3000)

    rising_target = np.arange(1, LINEAR_ACTIONS + 1) / (LINEAR_ACTIONS + 1)
    noisy_target = rising_target + 0.4 * rng.standard_normal(LINEAR_ACTIONS)
    target_weights = pick(rng, None, None, noisy_target)

    return dc.LinearBandit(
        rounds=rounds,
        target_weights=target_weights,
        reward_weights=reward_weights,
        logging_sharpness=pick(rng, 0, 0.3, 0.6, 1, 1, 1.5, 3),
        target_sharpness=pick(rng, 0.3, 0.6, 1, 1, 2, np.inf),
        reward_threshold=pick(rng, 0, 0, 0.7, 1.5),
        reward=pick(rng, "binary", "binary", "continuous"),
    )


def recommender(rng: RandomState) -> dc.Environment:
    logging_sharpness = pick(rng, np.inf, np.inf, 1.5, 3)
    if logging_sharpness == np.inf:
        logging_exploration = pick(rng, 0.05, 0.1, 0.2)
    else:
        logging_exploration = 0

    target_is_greedy = pick(rng, True, False)
    if target_is_greedy:
        target_changes = (0.3, 0.5, 1)
        target_sharpness = np.inf
        target_exploration = 0
    else:
        target_changes = (0.1, 0.2, 0.3)
        target_sharpness = logging_sharpness
        target_exploration = logging_exploration

    logging_quality = pick(rng, 0.3, 0.5, 0.7)
    return dc.Recommender(
        rounds=pick(rng, 3000, 10_000),
        actions=pick(rng, 5, 10, 20, 50),
        click_rate=pick(rng, 0.005, 0.01, 0.02, 0.05),
        revenue_spread=pick(rng, 0, 0, 1, 1.5),
        merit_effect=pick(rng, 0.4, 0.7, 1),
        logging_quality=logging_quality,
        logging_sharpness=logging_sharpness,
        logging_exploration=logging_exploration,
        target_quality=logging_quality + pick(rng, 0, 0.1, 0.2),
        target_change=pick(rng, *target_changes),
        target_sharpness=target_sharpness,
        target_exploration=target_exploration,
        problem_seed=problem_seed(rng),
    )


def classification(rng: RandomState) -> dc.Environment:
    return dc.Classification(
        rounds=pick(rng, 300, 1000),
        dataset=pick(rng, "digits", "iris", "breast_cancer"),
        logging_share=pick(rng, 0.05, 0.2),
        target_share=pick(rng, 0.03, 0.5),
        logging_sharpness=pick(rng, 2, 4, 7),
        target_sharpness=pick(rng, 4, 10),
        problem_seed=problem_seed(rng),
    )


def family(each: int = 40, seed: int = 1) -> dict[str, dc.Environment]:
    """As many linear bandits as recommenders, and a quarter as many classification problems."""
    rng = RandomState(seed)
    counts = {linear: each, recommender: each, classification: each // 4}

    scenarios = {}
    for make, count in counts.items():
        for _ in range(count):
            name = f"{make.__name__} {len(scenarios)}"
            scenarios[name] = make(rng)
    return scenarios


def main() -> None:
    start = {"cap_factor": 1.0, "balance_power": 0.25, "boldness": 1.0, "evidence": 1.5}

    # The objective is the average alone. The bound on the evidence protects logs whose large weights matter.
    bounds = {"cap_factor": (0.1, 10), "balance_power": (0, 1), "boldness": (0, 1), "evidence": (0, 2)}
    result = dc.tune(family(), estimator="tuned", start=start, bounds=bounds, repetitions=250, steps=36)

    constants = {name: round(value, 2) for name, value in result.parameters.items()}
    print(constants, result.table["status"][0])


if __name__ == "__main__":
    main()
