"""How often two standard errors cover the true MSE, in the rows that are marked reliable and in the others.

Usage: python -m experiments.reliability [fixed] [precision] [estimators]
"""

import dataclasses
import functools
import logging
import sys

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from scipy import stats

import dcips_jax as dc

SEEDS = range(40)
GRID = {"upper": [1.5, 5, 20, 100, 1000, np.inf], "lower": [2, np.inf]}
SOUND_COVERAGE = 0.93
LONG_RUN = 400_000
ESTIMATORS = ["snips", "beta_ips", "auto", "tuned", "cips", "truncated", "subgaussian", "psis"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class LogNormal(dc.Environment):
    """A user's class, whose tail only draws can show: log-normal weights, and independent log-normal rewards."""

    weight_spread: float = 1.0
    reward_spread: float = 0.0
    reward_rate: float = 0.5

    def sample(self, key: jax.Array, rounds: int) -> tuple[jax.Array, jax.Array]:
        first, second, third = jax.random.normal(key, (3, rounds), jnp.float32)
        weights = jnp.exp(self.weight_spread * first - self.weight_spread**2 / 2)
        revenue = jnp.exp(self.reward_spread * second - self.reward_spread**2 / 2)
        return revenue * (third < stats.norm.ppf(self.reward_rate)), weights

    def true_values(self) -> tuple[float, float]:
        return self.reward_rate, self.reward_rate

    def exact_mse(self, upper: float, lower: float) -> float:
        """By quadrature over the weight's normal."""
        normal = np.linspace(-10, 20, 300_001)
        mass = stats.norm.pdf(normal) * (normal[1] - normal[0])
        clipped = np.exp(self.weight_spread * normal - self.weight_spread**2 / 2).clip(1 / lower, upper)

        mean = self.reward_rate * mass @ clipped
        square = self.reward_rate * np.exp(self.reward_spread**2) * mass @ clipped**2
        return (mean - self.reward_rate) ** 2 + (square - mean**2) / self.rounds


SETTINGS = {
    "mild": dc.LinearBandit(rounds=100, logging_sharpness=0.3, target_sharpness=0.3),
    "paper": dc.LinearBandit(),
    "sharpness 1.5": dc.LinearBandit(rounds=100, logging_sharpness=1.5, target_sharpness=1.5),
    "sharpness 2": dc.LinearBandit(logging_sharpness=2, target_sharpness=2),
    "logger at 5": dc.LinearBandit(rounds=100, logging_sharpness=5),
    "greedy target": dc.LinearBandit(rounds=100, target_sharpness=np.inf),
    "sparse, continuous": dc.LinearBandit(rounds=100, reward="continuous", reward_threshold=2),
    "recommender": dc.Recommender(rounds=300),
    "rare exploration": dc.Recommender(rounds=100, logging_exploration=0.01, click_rate=0.005),
    "revenue": dc.Recommender(rounds=300, revenue_spread=1.5, click_rate=0.1),
    "noisy propensities": dc.Recommender(rounds=100, click_rate=0.2, propensity_noise=0.7),
    "rounded propensities": dc.LinearBandit(rounds=100, logging_sharpness=2, propensity_digits=2),
    "iris": dc.Classification(rounds=100, dataset="iris", logging_sharpness=8),
    "ranking": dc.Ranking(rounds=100, logging_sharpness=1.5),
    "whole lists": dc.Ranking(rounds=100, estimator="whole_list"),
    "slate": dc.Slate(rounds=100, logging_sharpness=2),
    "own, spread 1": LogNormal(rounds=100),
    "own, spread 1.5": LogNormal(rounds=100, weight_spread=1.5),
    "own, spread 3": LogNormal(rounds=100, weight_spread=3),
    "own, heavy rewards": LogNormal(rounds=100, weight_spread=0.5, reward_spread=1.5, reward_rate=0.1),
}

# Their populations are plain draws, one of which is hardly more exact than a sweep. So many are pooled.
ONLY_DRAWN = ("noisy propensities", "rounded propensities", "ranking", "whole lists", "slate")
POPULATIONS = 30

OTHER_SETTINGS = {name: SETTINGS[name] for name in ("paper", "sharpness 2", "logger at 5", "rare exploration")}
OTHER_SETTINGS["returning users"] = dc.Recommender(rounds=100, user_rounds=20, user_repeat=0.5)
OTHER_SETTINGS["own, spread 3"] = SETTINGS["own, spread 3"]


@functools.cache
def exact_mses() -> pl.DataFrame:
    tables = []
    for name, environment in SETTINGS.items():
        seeds = range(POPULATIONS if name in ONLY_DRAWN else 1)
        populations = pl.concat(dc.population_moments({name: environment}, seed=seed, **GRID).table for seed in seeds)
        cells = populations.group_by("scenario", "upper", "lower", maintain_order=True)
        table = cells.agg(exact=pl.col("bias").mean() ** 2 + pl.col("variance").mean())

        if isinstance(environment, LogNormal):
            exact = [environment.exact_mse(*cell) for cell in table["upper", "lower"].rows()]
            table = table.with_columns(exact=pl.Series(exact))
        tables.append(table)
    return pl.concat(tables)


def report(title: str, runs: list[pl.DataFrame], exact: pl.DataFrame) -> pl.DataFrame:
    """A cell is a row of the table, over all the seeds. It is sound if its errors cover often enough."""
    keys = [name for name in exact.columns if name != "exact"]
    covers = (pl.col("mse") - pl.col("exact")).abs() <= 2 * pl.col("mse_se")
    rows = pl.concat(runs).join(exact, on=keys).with_columns(covers=covers)
    rows = rows.with_columns(is_sound=pl.col("covers").mean().over(keys) >= SOUND_COVERAGE)

    reliable = pl.col("reliable")
    figures = {
        "marked reliable": reliable.mean(),
        "coverage of all": pl.col("covers").mean(),
        "of reliable": pl.col("covers").filter(reliable).mean(),
        "of unreliable": pl.col("covers").filter(~reliable).mean(),
        "sound but marked": (~reliable).filter("is_sound").mean(),
        "median logs": pl.col("repetitions").median(),
    }
    by_setting = rows.group_by("scenario", maintain_order=True).agg(**figures)
    overall = rows.select(scenario=pl.lit("all"), **figures)
    print(title)
    print(pl.concat([by_setting, overall]).write_csv(float_precision=3), flush=True)
    return rows


def fixed() -> None:
    exact = exact_mses()
    for repetitions in (100, 1000, 10_000):
        runs = [dc.sweep(SETTINGS, repetitions=repetitions, seed=seed, **GRID).table for seed in SEEDS]
        report(f"{repetitions:,} logs", runs, exact)


def precision() -> None:
    """A setting stops when all its cells do, so each cap runs by itself. That leaves the most to chance."""
    runs = []
    for upper in GRID["upper"]:
        for seed in SEEDS:
            options = {"upper": upper, "lower": np.inf, "precision": 0.1, "repetitions": 20_000}
            runs.append(dc.sweep(SETTINGS, seed=seed, **options).table)
    report("A precision of 0.1, with at most 20,000 logs", runs, exact_mses())


def estimators() -> None:
    """These have no formula. A long run stands for the truth, where it is reliable itself."""
    long_run = dc.compare(OTHER_SETTINGS, estimators=ESTIMATORS, repetitions=LONG_RUN, seed=len(SEEDS)).table
    exact = long_run.filter("reliable").select("scenario", "estimator", exact="mse")
    for repetitions in (200, 2000):
        options = {"estimators": ESTIMATORS, "repetitions": repetitions}
        runs = [dc.compare(OTHER_SETTINGS, seed=seed, **options).table for seed in SEEDS]
        report(f"Other estimators, {repetitions:,} logs", runs, exact)


EXPERIMENTS = {"fixed": fixed, "precision": precision, "estimators": estimators}

if __name__ == "__main__":
    logging.getLogger("dcips_jax").setLevel(logging.ERROR)
    for name in sys.argv[1:] or EXPERIMENTS:
        EXPERIMENTS[name]()
