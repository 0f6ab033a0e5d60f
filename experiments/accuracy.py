"""The error of our estimators on logs that our simulator did not make.

Usage: python -m experiments.accuracy [shops] [ragged]
"""

import sys

import jax
import numpy as np

import dcips_jax as dc
from experiments import outside_logs

ESTIMATORS = ("tuned", "auto", "capped_snips", "beta_ips")
LOGS_OF_A_BATCH = 400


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


EXPERIMENTS = {"shops": shops, "ragged": ragged}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXPERIMENTS:
        EXPERIMENTS[name]()
