"""Log-sum-exp and logarithmic smoothing on heavy-tailed rewards, beside the results of Behnamnia et al. (2025).

Usage: python -m experiments.heavy_tails

The logging policy draws x from N(1, 0.25), and the target from N(0.5, 0.25). The reward is exp(alpha x^2). The
published numbers are from `code/syn_res_n_gaussian_1K.txt` in the repository armin-behnamnia/lse-offpolicy-learning.
That file negates the rewards, so its biases have the other sign.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

import dcips_jax as dc

ROUNDS = 1000
LOGS = 10_000
LOGS_OF_A_BATCH = 1000
LAMBDAS = (0.001, 0.01, 0.1, 1.0, 5.0)

LOGGING = stats.norm(1, 0.5)
TARGET = stats.norm(0.5, 0.5)


class Published(NamedTuple):
    bias: float
    mse: float


#: By estimator and alpha.
PUBLISHED = {
    ("log_sum_exp", 1.0): Published(bias=-0.0216, mse=0.00344),
    ("log_sum_exp", 1.1): Published(bias=-0.0530, mse=0.00888),
    ("logarithmic_smoothing", 1.0): Published(bias=-0.0457, mse=0.00523),
    ("logarithmic_smoothing", 1.1): Published(bias=-0.0820, mse=0.0136),
}


class Measured(NamedTuple):
    best_lambda: float
    bias: float
    bias_se: float
    mse: float
    mse_se: float


def true_value(alpha: float) -> float:
    """The target's mean of exp(alpha x^2)."""
    stretch = 1 - 2 * alpha * TARGET.var()
    return np.exp(alpha * TARGET.mean() ** 2 / stretch) / np.sqrt(stretch)


def measure(name: str, alpha: float, seed: int = 0) -> Measured:
    """An estimator at the lambda of least MSE, which is chosen on the same logs, as the published one was."""
    rng = np.random.default_rng(seed)
    on_logs = jax.jit(jax.vmap(getattr(dc.estimators, name), (0, 0, None)))

    batches = []
    for _ in range(LOGS // LOGS_OF_A_BATCH):
        actions = LOGGING.rvs((LOGS_OF_A_BATCH, ROUNDS), random_state=rng)
        rewards = np.exp(alpha * actions**2)
        weights = TARGET.pdf(actions) / LOGGING.pdf(actions)
        batches.append([on_logs(rewards, weights, strength) for strength in LAMBDAS])
    errors = np.concatenate(batches, axis=1, dtype=float) - true_value(alpha)  # (lambdas, logs)

    best = np.mean(errors**2, axis=1).argmin()
    return Measured(
        best_lambda=LAMBDAS[best],
        bias=errors[best].mean(),
        bias_se=stats.sem(errors[best]),
        mse=np.mean(errors[best] ** 2),
        mse_se=stats.sem(errors[best] ** 2),
    )


def main() -> None:
    for (name, alpha), published in PUBLISHED.items():
        ours = measure(name, alpha)
        print(f"{name}, alpha {alpha}, at lambda {ours.best_lambda}")
        print(f"  bias {ours.bias:.4f} +- {ours.bias_se:.4f}, published {published.bias:.4f}")
        print(f"  MSE {ours.mse:.5f} +- {ours.mse_se:.5f}, published {published.mse:.5f}")


if __name__ == "__main__":
    main()
