"""What each part of the lift's interval buys: its coverage with all of them, and without each.

Usage: python -m experiments.allowances
"""

from collections.abc import Iterator

import jax
import numpy as np

import dcips_jax as dc
from dcips_jax.studies.spec.study import resolve
from experiments import plain_lift

LOGS = 1000
BUNDLED = {
    "production": "26: epsilon-greedy, small change, 5 actions, 1.0% clicks",
    "confirmation": "continuous, rising, very sparse",
    "flaws": "close; 0.45% unlogged",
}

Log = tuple[np.ndarray, np.ndarray, np.ndarray]  # Rewards, differences and units.


def bundled(study: str, scenario: str) -> tuple[Iterator[Log], float]:
    (environment,) = [each.environment for each in resolve(study).settings if each.labels["scenario"] == scenario]
    drawn = dc.simulate(jax.random.key(0), environment, lambda rewards, weights: (rewards, weights), LOGS)
    rewards, weights = np.asarray(drawn, float)
    values = dc.true_values(environment)
    logs = ((each, weights[index] - 1, np.arange(len(each))) for index, each in enumerate(rewards))
    return logs, values.target - values.logging


def few_users(rng: np.random.Generator) -> Log:
    """A tenth of 50 users get the target's action, which changes nothing."""
    in_b = rng.permutation(50) < max(rng.binomial(50, 0.1), 2)
    units = np.arange(50).repeat(20)
    return rng.standard_normal(50)[units] + rng.standard_normal(len(units)), 10.0 * in_b[units] - 1, units


def rounded_thirds(rng: np.random.Generator, rounds: int = 400_000) -> Log:
    """One of three actions earns 1 more, with little noise. The lift of always taking it is 2/3."""
    is_best = rng.random(rounds) < 1 / 3
    return is_best + 0.1 * rng.standard_normal(rounds), is_best / 0.33 - 1, np.arange(rounds)


def main() -> None:
    rng = np.random.default_rng(0)
    cases = {scenario: bundled(study, scenario) for study, scenario in BUNDLED.items()}
    cases["a tenth of 50 users"] = (few_users(rng) for _ in range(LOGS)), 0
    cases["thirds stored as 0.33"] = (rounded_thirds(rng) for _ in range(LOGS // 5)), 2 / 3

    variants = ("nothing", *plain_lift.PARTS)
    for name, (logs, truth) in cases.items():
        intervals = np.array([[plain_lift.lift(*log, without)[1:] for without in variants] for log in logs])
        coverage = ((intervals[..., 0] <= truth) & (truth <= intervals[..., 1])).mean(0)
        print(f"{name}, without", ", ".join(map("{} {:.0%}".format, variants, coverage)), flush=True)


if __name__ == "__main__":
    main()
