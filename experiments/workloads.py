"""What the benchmark times. Each function runs in a process of its own, and returns its figures by name.

Usage: python experiments/workloads.py NAME [ARGUMENT ...]

Those that also run on the earlier release use the public interface alone.
"""

import contextlib
import io
import itertools
import json
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import polars as pl
from inputs import bandit_rows

import dcips_jax as dc

GRID = np.geomspace(1, 100, 64)
Figures = dict[str, float]


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def timed(function: Callable[[], Any], turns: int = 3) -> Figures:
    first = {"first s": seconds(function)}
    return first | ({"warm s": np.median([seconds(function) for _ in range(turns)])} if turns else {})


def sweep(generator: str = "") -> Figures:
    seeds, options = itertools.count(), {"generator": generator} if generator else {}
    return timed(lambda: dc.sweep(seed=next(seeds), **options), 15)


def sweep_baseline(name: str) -> Figures:
    import sweep_baselines

    return timed(lambda: getattr(sweep_baselines, name)(10_000), 5 * (name == "tuned_numba"))


def sized_sweep(repetitions: str, rounds: str = "300", cells: str = "64") -> Figures:
    grid, size = f"1:100:{cells}", {"repetitions": int(float(repetitions)), "rounds": int(float(rounds))}
    return timed(lambda: dc.sweep(upper=grid, lower=grid, **size), 1)


def own_function(cells: str) -> Figures:
    def clipped(rewards: jax.Array, weights: jax.Array, upper: jax.Array, lower: jax.Array) -> jax.Array:
        return (rewards * weights.clip(1 / lower, upper)).mean()

    grid = dict.fromkeys(("upper", "lower"), f"1:100:{cells}")
    return timed(lambda: dc.sweep(estimator=clipped, grid=grid), 1)


def other_sweep(kind: str) -> Figures:
    environments = {
        "ranking": dc.Ranking,
        "whole-list": lambda: dc.Ranking(estimator="whole_list"),
        "slate": dc.Slate,
        "digits": dc.Classification,
    }
    environment = environments[kind]()
    return timed(lambda: dc.sweep(environment))


def small_logs() -> Figures:
    logs = [bandit_rows(rows) for rows in range(1500, 2300, 100)]
    return timed(lambda: [dc.evaluate(log) for log in logs], 1)


def evaluate(path: str, turns: str = "2") -> Figures:
    return timed(lambda: dc.evaluate(path), int(turns))


def streamed_gap(path: str) -> Figures:
    """The largest relative gap between the estimates and intervals of a file and of its rows held in memory."""
    from dcips_jax.logs import spool

    def numbers(log: str | pl.DataFrame, memory: float) -> np.ndarray:
        spool.MEMORY_BYTES = memory
        return dc.evaluate(log).table.select("estimate", "ci_low", "ci_high").to_numpy()

    return {"gap": np.abs(numbers(path, 0) / numbers(pl.read_parquet(path), np.inf) - 1).max()}


def arrays() -> Figures:
    rewards, logging, target = bandit_rows(3 * 10**6).cast(float).to_numpy().T.copy()
    weights = target / logging
    return timed(lambda: dc.evaluate(rewards, weights), 1)


def polars_scan(path: str) -> Figures:
    scan = pl.scan_csv if path.endswith(".csv") else pl.scan_parquet
    ips = (pl.col("reward") * pl.col("target_propensity") / pl.col("logging_propensity")).mean()
    return timed(lambda: scan(path).select(ips).collect())


def candidates(path: str, count: str) -> Figures:
    columns = {"target": [f"new_{index}" for index in range(int(count))], "segment": "country" * (count != "1") or None}
    return timed(lambda: dc.evaluate(path, columns=columns), 1)


def read_events(path: str) -> Figures:
    from dcips_jax.logs.options import ReadOptions
    from dcips_jax.logs.reading import read_log

    return timed(lambda: read_log(path, ReadOptions(target="uniform")), 1)


def json_loop(path: str) -> Figures:
    def read() -> list[tuple[float, float, int]]:
        with open(path, "rb") as file:
            return [(x["_label_cost"], x["_label_probability"], len(x["a"])) for x in map(json.loads, file)]

    return timed(read, 0)


def search() -> Figures:
    return timed(dc.search, 1)


def compare() -> Figures:
    return timed(dc.compare, 1)


def tune() -> Figures:
    return timed(lambda: dc.tune("suite"), 1)


def long_lists(kind: str) -> Figures:
    """A comparison at the corner of the limits. It may be refused."""
    environment = dc.Ranking(rounds=10**7) if kind == "ranking" else dc.Slate(rounds=10**6, slots=32)
    start = time.perf_counter()
    try:
        dc.compare(environment, repetitions=2)
    except dc.InputError:
        return {"refused after s": time.perf_counter() - start}
    return {"first s": time.perf_counter() - start}


def longest_lists() -> Figures:
    """The largest comparison that is accepted."""
    from dcips_jax.engine.repetitions import MAX_WHOLE_CELLS

    return timed(lambda: dc.compare(dc.Ranking(rounds=MAX_WHOLE_CELLS // 3), repetitions=2), 0)


def longest_bandit() -> Figures:
    return timed(lambda: dc.compare(dc.LinearBandit(rounds=10**7), repetitions=2), 0)


def largest_table() -> Figures:
    from dcips_jax.cli.options import Format
    from dcips_jax.cli.summaries import show

    study = {"environment": {"target_sharpness": np.linspace(0.5, 2, 16).tolist()}}
    with contextlib.redirect_stdout(io.StringIO()):
        return timed(
            lambda: show(dc.sweep(study, upper="1:99:1024", lower="1:99:1024", repetitions=10), Format.table), 0
        )


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](*sys.argv[2:])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps(figures | {"peak MB": peak / 1e6}))
