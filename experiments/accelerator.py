"""Each kind of study on a GPU and on the same machine's CPU: whether the results agree, and how long each takes.

Usage: python -m experiments.devices [--device PLATFORM] [--workers N] [study ...]

The first calls, which compile, run side by side in several processes. The warm calls are then timed one at a time.
The gap between two tables is in standard errors, for the columns that have them, and relative for the others.
"""

import argparse
import functools
import logging
import multiprocessing
import os
import statistics
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor

import jax
import numpy as np
import polars as pl

import dcips_jax as dc
from experiments.inputs import bandit_rows, timed_rows

GRID = dict.fromkeys(("upper", "lower"), "1:100:64")
SMALL_GRID = dict.fromkeys(("upper", "lower"), "1:100:16")
SIXTEEN_SETTINGS = {"environment": {"target_sharpness": np.linspace(0.5, 2, 16).tolist()}}
SYNTHETIC = dc.Synthetic(actions=100, rounds=3000)
PROBLEMS = {"problems": 200, "repetitions": 2000}
LOGISTIC_FITS = ["fit_propensities", {"name": "fit_rewards", "model": "logistic"}]
TIMING_SECONDS = 1.0  # Warm calls are repeated for about this long.
LEAST_SCALE = 1e-3  # A relative gap is divided by at least this, so that numbers near 0 do not inflate it.

TableAndSeconds = tuple[pl.DataFrame, float]


def clipped(rewards: jax.Array, weights: jax.Array, upper: jax.Array, lower: jax.Array) -> jax.Array:
    return (rewards * weights.clip(1 / lower, upper)).mean()


@dc.takes_log
def whole_log_cips(log: dc.Log, upper: jax.Array) -> jax.Array:
    """cIPS, written to read the logging policy, so that whole logs must be drawn."""
    least_propensity = log.logging_policy.min(axis=1).clip(min=1 / upper)
    return (log.rewards * log.weights.clip(max=1 / least_propensity)).mean()


@functools.cache
def plain_log(rows: int) -> pl.DataFrame:
    return bandit_rows(rows)


@functools.cache
def timed_log() -> pl.DataFrame:
    return timed_rows(10**6, seed=0)


def simulated_estimates() -> pl.DataFrame:
    estimates = dc.simulate(jax.random.key(0), dc.LinearBandit(), dc.ips, 10**4)
    return pl.DataFrame({"estimate": np.asarray(estimates)})


STUDIES: dict[str, Callable[[], pl.DataFrame]] = {
    "sweep": lambda: dc.sweep().table,
    "sweep_million": lambda: dc.sweep(repetitions=10**6).table,
    "sweep_long_logs": lambda: dc.sweep(rounds=10**5, repetitions=1000).table,
    "sweep_settings": lambda: dc.sweep(SIXTEEN_SETTINGS, **SMALL_GRID).table,
    "sweep_own_function": lambda: dc.sweep(estimator=clipped, grid=GRID).table,
    "sweep_whole_logs": lambda: dc.sweep(estimator=whole_log_cips, upper="1:100:16").table,
    "sweep_recommender": lambda: dc.sweep(dc.Recommender()).table,
    "sweep_ranking": lambda: dc.sweep(dc.Ranking()).table,
    "sweep_slate": lambda: dc.sweep(dc.Slate()).table,
    "sweep_digits": lambda: dc.sweep(dc.Classification()).table,
    "sweep_replay": lambda: dc.sweep(dc.Replay(table=plain_log(10**4))).table,
    "compare": lambda: dc.compare(dc.LinearBandit(), repetitions=10**4, lift=True).table,
    "compare_ranking": lambda: dc.compare(dc.Ranking(), repetitions=10**4).table,
    "compare_problems": lambda: dc.compare(SYNTHETIC, prepare=dc.fit_rewards, **PROBLEMS).table,
    "compare_logistic": lambda: dc.compare(dc.Synthetic(), prepare=LOGISTIC_FITS, **PROBLEMS).table,
    "sweep_problems": lambda: dc.sweep(dc.Recommender(), **SMALL_GRID, **PROBLEMS).table,
    "population_moments": lambda: dc.population_moments().table,
    "search": lambda: dc.search().table,
    "tune": lambda: dc.tune(dc.LinearBandit()).table,
    "simulate": simulated_estimates,
    "evaluate": lambda: dc.evaluate(plain_log(10**7)).table,
    "evaluate_small": lambda: dc.evaluate(plain_log(2000)).table,
    "evaluate_lift": lambda: dc.evaluate(timed_log(), columns={"time": "at", "covariate": ["x0", "x1"]}).lift,
}


def set_up_worker(platform: str) -> None:
    """This must run before JAX opens any device."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_default_device", jax.devices(platform)[0])
    logging.getLogger("dcips_jax").setLevel(logging.ERROR)


def device_name() -> str:
    return jax.default_device.value.device_kind


def run(study: str) -> TableAndSeconds:
    start = time.perf_counter()
    table = STUDIES[study]()
    return table, time.perf_counter() - start


def warm_seconds(study: str) -> float:
    times = []
    while sum(times) < TIMING_SECONDS:
        _, seconds = run(study)
        times.append(seconds)
    return statistics.median(times)


def largest_gap(found: pl.Series, expected: pl.Series, scale: np.ndarray) -> float:
    """It is infinite where only one of the two has a number."""
    first = found.to_numpy()
    second = expected.to_numpy()
    differ = ~np.isclose(first, second, rtol=1e-12, atol=1e-15, equal_nan=True)
    with np.errstate(all="ignore"):
        gaps = np.abs(first - second) / scale
    return np.nan_to_num(gaps[differ], nan=np.inf, posinf=np.inf).max(initial=0)


def describe_gaps(found: pl.DataFrame, expected: pl.DataFrame) -> str:
    in_errors = {}
    relative = {}
    unequal = {}
    for name, column in expected.to_dict().items():
        if not column.dtype.is_float():
            unequal[name] = found[name].ne_missing(column).sum()
        elif f"{name}_se" in expected.columns:
            in_errors[name] = largest_gap(found[name], column, expected[f"{name}_se"].to_numpy())
        else:
            relative[name] = largest_gap(found[name], column, np.abs(column.to_numpy()).clip(min=LEAST_SCALE))

    parts = []
    for kind, gaps in {"in errors": in_errors, "relative": relative, "unequal entries": unequal}.items():
        worst = sorted(gaps, key=gaps.get, reverse=True)[:3]
        listed = ", ".join(f"{name} {gaps[name]:.2g}" for name in worst if gaps[name])
        parts.append(f"{kind}: {listed or 0}")
    return "; ".join(parts)


def start_workers(platform: str, count: int) -> list[ProcessPoolExecutor]:
    """Each is one process, so that a warm call finds what the first call compiled."""
    context = multiprocessing.get_context("spawn")
    workers = [ProcessPoolExecutor(1, context) for _ in range(count)]
    setups = [worker.submit(set_up_worker, platform) for worker in workers]
    for setup in setups:
        setup.result()  # If there is no such device, this raises JAX's own error.
    return workers


def report_first_calls(study: str, on_device: Future[TableAndSeconds], on_cpu: Future[TableAndSeconds]) -> bool:
    """Print how the two first calls compare, and return whether both ran."""
    try:
        found, device_seconds = on_device.result()
        expected, cpu_seconds = on_cpu.result()
    except Exception:
        print(f"{study}: FAILED\n{traceback.format_exc()}", flush=True)
        return False
    times = f"first {device_seconds:.3g} s, CPU {cpu_seconds:.3g} s"
    print(f"{study}: {times}; {describe_gaps(found, expected)}", flush=True)
    return True


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--workers", type=int, default=4, help="The processes for each of the two devices.")
    parser.add_argument("studies", nargs="*", help=", ".join(STUDIES))
    options = parser.parse_args()
    for study in options.studies:
        if study not in STUDIES:
            parser.error(f"there is no study {study!r}")

    device_workers = start_workers(options.device, options.workers)
    cpu_workers = start_workers("cpu", options.workers)
    name = device_workers[0].submit(device_name).result()
    print(f"{name}, beside {os.cpu_count()} cores, with jax {jax.__version__}", flush=True)

    workers = {}
    first_calls = {}
    for index, study in enumerate(options.studies or STUDIES):
        turn = index % options.workers
        workers[study] = (device_workers[turn], cpu_workers[turn])
        first_calls[study] = [worker.submit(run, study) for worker in workers[study]]

    finished = []
    for study, calls in first_calls.items():
        both_ran = report_first_calls(study, *calls)
        if both_ran:
            finished.append(study)

    for study in finished:
        device_seconds, cpu_seconds = [worker.submit(warm_seconds, study).result() for worker in workers[study]]
        print(f"{study}: warm {device_seconds:.3g} s, CPU {cpu_seconds:.3g} s", flush=True)

    if len(finished) < len(first_calls):
        sys.exit("Some studies failed.")


if __name__ == "__main__":
    main()
