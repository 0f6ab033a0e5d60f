"""A/B tests from plain NumPy, with the textbook's answer to each. The experiments and the tests use them."""

from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.random import Generator
from scipy import stats

#: The columns of the two targets, in a log from `counted`.
ARMS = {"target": ["always_a", "always_b"], "count": "count"}


class Trial(NamedTuple):
    log: pl.DataFrame
    low: float  # The textbook's 95% interval.
    high: float


def counted(in_b: np.ndarray, rows: np.ndarray, clicks: np.ndarray, propensities: tuple[float, float]) -> pl.DataFrame:
    """Two rows for each group of rounds: one counts its clicks, and one the rest. The propensities are a's and b's."""
    groups = pl.DataFrame(
        {
            "group": np.arange(len(in_b)),
            "action": np.where(in_b, "b", "a"),
            "pscore": np.where(in_b, propensities[1], propensities[0]),
            "always_a": 1.0 - in_b,
            "always_b": 1.0 * in_b,
        }
    )
    return pl.concat([groups.with_columns(reward=1, count=clicks), groups.with_columns(reward=0, count=rows - clicks)])


def by_row(rng: Generator, rows: int, share: float, rate: float, effect: float, decimals: int = 16) -> Trial:
    """Arm b gets this share of the rows, and `effect` more clicks a row. The textbook is Welch's, for b less a."""
    in_b = rng.binomial(rows, share)
    sizes = np.array([rows - in_b, in_b])
    clicks = rng.binomial(sizes, [rate, rate + effect])
    log = counted(np.array([False, True]), sizes, clicks, (round(1 - share, decimals), round(share, decimals)))

    means = clicks / sizes
    return Trial(log, *welch(means, means * (1 - means) * sizes / (sizes - 1), sizes))


def by_user(rng: Generator, sizes: np.ndarray, share: float, rate: float, effect: float) -> Trial:
    """Each user, with so many rows, stays in one arm. Their click rates spread by 40%. Welch takes their means."""
    in_b = rng.random(len(sizes)) < share
    while not 2 <= in_b.sum() <= len(sizes) - 2:  # Welch's test needs two users in each arm.
        in_b = rng.random(len(sizes)) < share

    rates = rate * rng.gamma(6.25, 0.16, len(sizes)) + effect * in_b
    clicks = rng.binomial(sizes, rates.clip(0, 1))
    arms = [(clicks / sizes)[in_b == is_b] for is_b in (False, True)]
    means, variances, users = np.transpose([(arm.mean(), arm.var(ddof=1), len(arm)) for arm in arms])
    return Trial(counted(in_b, sizes, clicks, (1 - share, share)), *welch(means, variances, users))


def welch(means: np.ndarray, variances: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """The 95% interval for the second arm's mean less the first's."""
    of_means = variances / sizes
    freedom = of_means.sum() ** 2 / (of_means**2 / (sizes - 1)).sum()
    reach = stats.t.ppf(0.975, freedom) * np.sqrt(of_means.sum())
    return means[1] - means[0] - reach, means[1] - means[0] + reach


def predictable(rng: Generator, rows: int, explained: float, effect: float, share: float = 0.5) -> Trial:
    """Rewards of variance 1, of which the covariate x0 explains this share. x1 and x2 explain nothing.

    The target is always b, and the columns q and q_target are the true model. The textbook is AIPW with that model,
    for the lift over the logging policy, which is (1 - share) effect.
    """
    covariates = rng.standard_normal((3, rows))
    in_b = rng.random(rows) < share
    in_a_would_earn = explained**0.5 * covariates[0]
    expected = in_a_would_earn + effect * in_b
    rewards = expected + (1 - explained) ** 0.5 * rng.standard_normal(rows)
    log = pl.DataFrame(covariates.T, ["x0", "x1", "x2"]).with_columns(
        reward=rewards,
        pscore=np.where(in_b, share, 1 - share),
        target_propensity=1.0 * in_b,
        q=expected,
        q_target=in_a_would_earn + effect,
    )

    terms = (1 - share) * effect + (in_b / share - 1) * (rewards - expected)
    reach = 1.96 * terms.std(ddof=1) / rows**0.5
    return Trial(log, terms.mean() - reach, terms.mean() + reach)
