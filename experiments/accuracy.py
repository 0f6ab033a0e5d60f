"""The error of our estimators on logs that our simulator did not make.

Usage: python -m experiments.accuracy [shops] [ragged] [synthetic]
"""

import sys
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

import dcips_jax as dc
from dcips_jax.estimators.estimating import estimate
from dcips_jax.inference.dense import DenseBlocks
from dcips_jax.inference.student import Quantiles
from experiments import outside_logs

ESTIMATORS = ("tuned", "auto", "capped_snips", "beta_ips")
LOGS_OF_A_BATCH = 400

ON_SYNTHETIC = ("auto", "tuned", "dcips", "snips", "capped_snips", "beta_ips")
LOGS_OF_A_PROBLEM = 10
GOOD_OVERLAP = 30  # The least effective sample size.


def shops(problems: int = 30, batches: int = 5) -> None:
    """The MSE relative to beta-IPS on production-like logs, as a geometric mean and at worst."""
    rng = np.random.default_rng(0)
    functions = [jax.jit(jax.vmap(getattr(dc.estimators, name))) for name in ESTIMATORS]

    for generator in (outside_logs.factor_shop, outside_logs.thompson_shop):
        ratios = []
        for _ in range(problems):
            shop = generator(rng)
            mse = np.zeros(len(functions))
            for _ in range(batches):
                drawn = shop.draw(rng, LOGS_OF_A_BATCH)
                errors = np.array([function(*drawn) for function in functions]) - shop.target_value
                mse += (errors**2).mean(1) / batches
            ratios.append(mse / mse[-1])

        for name, of_estimator in zip(ESTIMATORS, np.transpose(ratios), strict=True):
            mean = np.exp(np.log(of_estimator).mean())
            print(f"{generator.__name__}, {name}: {mean:.2f}, and at worst {of_estimator.max():.2f}")


def ragged(logs: int = 200) -> None:
    """The MSE of `auto` relative to IPS, on rankings in which few lists are long."""
    rng = np.random.default_rng(0)
    shapes = {
        "600 of 2, and 6 of 150": np.repeat([2, 150], [600, 6]),
        "600 of 2, and 1 of 150": np.repeat([2, 150], [600, 1]),
        "600 of 2, and 40 of 150": np.repeat([2, 150], [600, 40]),
        "200 of 2, and 20 of 20": np.repeat([2, 20], [200, 20]),
        "500 of geometric lengths": rng.geometric(0.1, 500),
    }
    for name, lengths in shapes.items():
        for decay in (0, 0.5):
            errors = []
            for _ in range(logs):
                log, value = outside_logs.ragged_lists(rng, lengths, decay)
                estimates = dict(dc.evaluate(log, upper=2, lower=2).table["estimator", "estimate"].rows())
                errors.append([estimates["auto"] - value, estimates["ips"] - value])
            auto, ips = np.square(errors).mean(0)
            print(f"{name}, attention decaying by {decay}: {auto / ips:.2f}")


class Measured(NamedTuple):
    """The measures of one setting, each shaped (estimators,), or of several, shaped (settings, estimators)."""

    mse: np.ndarray
    coverage: np.ndarray
    width: np.ndarray
    effective_size: np.ndarray  # n / E[w^2], as a median over the problems. It has no axis of estimators.


@jax.jit
@jax.vmap
def with_intervals(rewards: Array, weights: Array) -> Array:
    """Each estimate of `ON_SYNTHETIC` and the ends of its interval, shaped (logs, 3, estimators)."""
    wanted: dict[str, dict[str, object]] = {name: {} for name in ON_SYNTHETIC}
    found = estimate(DenseBlocks.of_bandit(rewards, weights), wanted, Quantiles.for_units(len(rewards)))
    return jax.numpy.array([[each.value, each.low, each.high] for each in found.values()]).T


def measure(setting: outside_logs.Synthetic, rng: np.random.Generator, problems: int) -> Measured:
    """Each log is judged against the true value of its own problem."""
    errors = []
    effective_sizes = []
    for _ in range(problems):
        bandit = setting.problem(rng)
        found = with_intervals(*bandit.draw(rng, LOGS_OF_A_PROBLEM))
        errors.append(np.asarray(found) - bandit.target_value)
        mean_square_weight = (bandit.target**2 / bandit.logging).sum(1).mean()
        effective_sizes.append(bandit.rounds / mean_square_weight)

    error, low, high = np.concatenate(errors).swapaxes(0, 1)
    return Measured(
        mse=np.mean(error**2, 0),
        coverage=np.mean((low <= 0) & (high >= 0), 0),
        width=np.mean(high - low, 0),
        effective_size=np.median(effective_sizes),
    )


def geometric_mean(ratios: np.ndarray) -> float:
    return np.exp(np.log(ratios).mean())


def synthetic(problems: int = 100) -> None:
    """The MSE and the interval's width relative to beta-IPS, and the coverage, on the held-out synthetic settings."""
    rng = np.random.default_rng(0)
    settings = outside_logs.synthetic_settings(held_out=True)
    with jax.enable_x64():
        of_each = [measure(setting, rng, problems) for setting in settings]
    found = Measured(*map(np.array, zip(*of_each, strict=True)))
    relative_mse = found.mse / found.mse[:, -1:]
    relative_width = found.width / found.width[:, -1:]

    is_binary = np.array([setting.reward == "binary" for setting in settings])
    groups = {
        "All": np.full(len(settings), True),
        "Binary rewards": is_binary,
        "Gaussian rewards": ~is_binary,
        "Good overlap": found.effective_size >= GOOD_OVERLAP,
        "Poor overlap": found.effective_size < GOOD_OVERLAP,
    }
    for title, chosen in groups.items():
        print(f"{title}, {chosen.sum()} settings")
        for column, name in enumerate(ON_SYNTHETIC):
            mse = relative_mse[chosen, column]
            coverage = found.coverage[chosen, column]
            width = relative_width[chosen, column]
            print(
                f"  {name}: MSE {geometric_mean(mse):.2f}, and at worst {mse.max():.2f}; "
                f"coverage {coverage.mean():.1%}, and at least {coverage.min():.1%}; width {geometric_mean(width):.2f}"
            )

    of_auto = ON_SYNTHETIC.index("auto")
    print("The worst MSE of auto:", settings[relative_mse[:, of_auto].argmax()])
    print("Its least coverage:", settings[found.coverage[:, of_auto].argmin()])


EXPERIMENTS = {"shops": shops, "ragged": ragged, "synthetic": synthetic}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXPERIMENTS:
        EXPERIMENTS[name]()
