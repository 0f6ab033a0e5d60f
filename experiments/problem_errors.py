"""With `problems`, whether the stated standard errors match the spread of the results over seeds.

Usage: python -m experiments.problem_errors [SEEDS]
"""

import dataclasses
import logging
import sys
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl

import dcips_jax as dc

ESTIMATORS = ["snips", "auto", "dm", "dr"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class LogNormal(dc.Environment):
    """Log-normal weights, whose spread differs between problems. The larger weights are the better rewarded."""

    spread: float = 1.0

    def draw_problem(self, key: jax.Array) -> dc.Environment:
        return dataclasses.replace(self, spread=jax.random.uniform(key, (), jnp.float32, 0.5, 2))

    def sample(self, key: jax.Array, rounds: int) -> tuple[jax.Array, jax.Array]:
        merit, luck = jax.random.normal(key, (2, rounds), jnp.float32)
        return 1.0 * (merit + luck > 1), jnp.exp(self.spread * merit - self.spread**2 / 2)


def fitted(environment: dc.Environment, problems: int, repetitions: int) -> Callable[[int], pl.DataFrame]:
    options = {"problems": problems, "repetitions": repetitions, "prepare": dc.fit_rewards}
    return lambda seed: dc.compare(environment, estimators=ESTIMATORS, seed=seed, **options).table


def swept(environment: dc.Environment, problems: int, repetitions: int) -> Callable[[int], pl.DataFrame]:
    options = {"problems": problems, "repetitions": repetitions, "measures": "all"}
    return lambda seed: dc.sweep(environment, upper=[2, 10], lower=[2, 10], seed=seed, **options).table


STUDIES = {
    "synthetic, 200 problems of 1 log": fitted(dc.Synthetic(), 200, 200),
    "synthetic, 50 problems of 20 logs": fitted(dc.Synthetic(), 50, 1000),
    "synthetic, 30 problems of 20 logs": swept(dc.Synthetic(), 30, 600),
    "synthetic, 10 problems of 20 logs": swept(dc.Synthetic(), 10, 200),
    "wine, 50 problems of 20 logs": swept(dc.Classification(dataset="wine", fitting_share=0.5), 50, 1000),
    "recommender, 400 problems of 5 logs": swept(dc.Recommender(contexts=5, click_rate=0.2), 400, 2000),
    "log-normal weights, 50 problems of 20 logs": swept(LogNormal(), 50, 1000),
}


def error_ratios(tables: Sequence[pl.DataFrame]) -> dict[str, np.ndarray]:
    """For each measure and row, the root mean square of its stated errors over its standard deviation."""
    ratios = {}
    for name in tables[0].columns:
        if f"{name}_se" in tables[0].columns:
            values = np.array([table[name] for table in tables])
            errors = np.array([table[f"{name}_se"] for table in tables])
            with np.errstate(all="ignore"):
                ratios[name] = np.sqrt((errors**2).mean(0)) / values.std(0, ddof=1)
    return ratios


def main(seeds: int = 40) -> None:
    logging.getLogger("dcips_jax").setLevel(logging.ERROR)
    for name, study in STUDIES.items():
        tables = [study(seed) for seed in range(seeds)]
        ratios = error_ratios(tables)
        of_all = np.concatenate(list(ratios.values()))
        of_all = of_all[np.isfinite(of_all) & (of_all > 0)]

        mse, errors, reliable = (
            np.array([table[column] for table in tables]) for column in ("mse", "mse_se", "reliable")
        )
        is_covered = np.abs(mse - mse.mean(0)) <= 2 * errors
        print(
            f"{name}: stated over seen {np.median(of_all):.2f} ({of_all.min():.2f} to {of_all.max():.2f}), "
            f"bias {ratios['bias'].round(2)}, MSE {ratios['mse'].round(2)}; "
            f"two errors cover the MSE in {is_covered.mean():.0%}; {reliable.mean():.0%} of rows are reliable",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
