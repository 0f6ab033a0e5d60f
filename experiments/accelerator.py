"""Each kind of study on a GPU and on the same machine's CPU: whether the tables agree, the times, and the memory.

Usage: python -m experiments.accelerator [--workers N] [study ...]

It fails if a table differs by more than rounding can explain. With no GPU, it runs smaller studies in the accelerator's
form on several CPU devices. That checks the tables, and says nothing of a GPU's speed.

Each study has a new process on each side. First calls, which compile, run side by side, and warm calls one at a time.
"""

import argparse
import concurrent.futures
import contextlib
import enum
import functools
import itertools
import logging
import multiprocessing
import os
import resource
import statistics
import sys
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import polars as pl

import dcips_jax as dc
from dcips_jax.backend import hardware
from experiments.inputs import bandit_rows, timed_rows

GRID = dict.fromkeys(("upper", "lower"), "1:100:16")
SIXTEEN_SETTINGS = {"environment": {"target_sharpness": np.linspace(0.5, 2, 16).tolist()}}
FITS = ["fit_propensities", {"name": "fit_rewards", "model": "logistic"}]
FUNCTIONS = ["psis", "empirical_likelihood", "cips_slope"]

GPU_LOGS = 10_000  # In most studies.
STAND_IN_LOGS = 1000
STAND_IN_DEVICES = 4
STAND_IN_MEMORY = 2**30  # Bytes, of each.
TIMING_SECONDS = 0.5  # Warm calls are repeated for about this long.

# Rounding can turn a rare draw, and can move the size of the sample behind a true value.
ALLOWED_ERRORS = 0.3  # Standard errors, in a column that has them.
ALLOWED_RELATIVE = 1e-3  # In any other column of numbers.
ALLOWED_ROUGH = 0.02  # Relative, in a standard error, and in what a descent finds.
ALLOWED_FLIPS = 0.01  # The share of the marks in `reliable`.
LEAST_SCALE = 1e-3  # A relative gap is divided by at least this, so that numbers near 0 do not inflate it.
DESCENTS = ("search", "tune")


class Side(enum.Enum):
    GPU = "GPU"
    STAND_IN = "stand-in"
    CPU = "CPU"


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
def timed_log(rows: int) -> pl.DataFrame:
    return timed_rows(rows, seed=0)


def simulated_mean(logs: int) -> pl.DataFrame:
    estimates = np.asarray(dc.simulate(jax.random.key(0), dc.LinearBandit(), dc.ips, logs), float)
    return pl.DataFrame({"mean": estimates.mean(), "mean_se": estimates.std() / logs**0.5})


def pure_functions(rows: int) -> pl.DataFrame:
    """Outside a study they compute in float32, where a product might be rounded to TF32."""
    rewards, logging, target = plain_log(rows).cast(pl.Float32).to_numpy().T
    values = [float(getattr(dc.estimators, name)(rewards, target / logging)) for name in FUNCTIONS]
    return pl.DataFrame({"estimator": FUNCTIONS, "value": values})


def many_problems(logs: int) -> dict[str, int]:
    return {"problems": logs // 100, "repetitions": logs // 10}


#: Each takes the usual number of logs.
STUDIES: dict[str, Callable[[int], pl.DataFrame]] = {
    "compare": lambda logs: dc.compare(dc.LinearBandit(), repetitions=logs, lift=True).table,
    "compare_ranking": lambda logs: dc.compare(dc.Ranking(), estimators=["snips", "auto"], repetitions=logs).table,
    "compare_problems": lambda logs: (
        dc.compare(dc.Synthetic(), estimators=["dr", "psis"], prepare=FITS, **many_problems(logs)).table
    ),
    "tune": lambda logs: dc.tune(dc.LinearBandit(), repetitions=logs).table,
    "sweep": lambda logs: dc.sweep(repetitions=10 * logs).table,
    "sweep_settings": lambda logs: dc.sweep(SIXTEEN_SETTINGS, **GRID, repetitions=logs).table,
    "sweep_long_logs": lambda logs: dc.sweep(**GRID, rounds=10 * logs, repetitions=100).table,
    "sweep_own_function": lambda logs: dc.sweep(estimator=clipped, grid=GRID, repetitions=logs, measures="all").table,
    "sweep_whole_logs": lambda logs: dc.sweep(estimator=whole_log_cips, upper="1:100:16", repetitions=logs).table,
    "sweep_slate": lambda logs: dc.sweep(dc.Slate(), **GRID, repetitions=logs).table,
    "sweep_replay": lambda logs: dc.sweep(dc.Replay(table=plain_log(1000)), **GRID, repetitions=logs).table,
    "sweep_problems": lambda logs: dc.sweep(dc.Recommender(), **GRID, **many_problems(logs)).table,
    "search": lambda _: dc.search().table,
    "population_moments": lambda _: dc.population_moments(**GRID).table,
    "simulate": simulated_mean,
    "pure_functions": pure_functions,
    "evaluate": lambda logs: dc.evaluate(plain_log(1000 * logs)).table,
    "evaluate_lift": lambda logs: dc.evaluate(timed_log(100 * logs), columns={"time": "at", "covariate": "x0"}).lift,
}


def set_up(side: Side, workers: int) -> None:
    """This must run before JAX opens any device."""
    logging.getLogger("dcips_jax").setLevel(logging.ERROR)
    if side is Side.GPU:
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        os.environ.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", str(0.75 / workers))
        return

    jax.config.update("jax_platforms", "cpu")
    if side is Side.STAND_IN:
        jax.config.update("jax_num_cpu_devices", STAND_IN_DEVICES)
        hardware.is_cpu = lambda _: False
        hardware.memory_limit = lambda _: STAND_IN_MEMORY


def new_process(side: Side, workers: int) -> ProcessPoolExecutor:
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, initializer=set_up, initargs=(side, workers))


def accelerators() -> list[str]:
    return [device.device_kind for device in jax.local_devices() if device.platform != "cpu"]


def run(study: str, logs: int) -> tuple[pl.DataFrame, float]:
    start = time.perf_counter()
    table = STUDIES[study](logs)
    return table, time.perf_counter() - start


def warm_seconds(study: str, logs: int) -> float:
    times = []
    while sum(times) < TIMING_SECONDS:
        _, seconds = run(study, logs)
        times.append(seconds)
    return statistics.median(times)


def peak_megabytes() -> float:
    """Of the fullest card, or of the whole process where there is none."""
    on_cards = [(device.memory_stats() or {}).get("peak_bytes_in_use", 0) for device in jax.local_devices()]
    bytes_per_count = 1 if sys.platform == "darwin" else 1024
    return (max(on_cards) or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_count) / 1e6


def gaps_by_column(found: pl.DataFrame, expected: pl.DataFrame, is_rough: bool) -> dict[str, float]:
    """Each column's largest gap, over what is allowed. It is infinite where only one table has a number."""
    if found.schema != expected.schema or found.height != expected.height:
        return {"the table's shape": np.inf}

    gaps = {}
    for name, column in expected.to_dict().items():
        if not column.dtype.is_float():
            unequal = found[name].ne_missing(column).sum()
            allowed_flips = ALLOWED_FLIPS * len(column) if name == "reliable" else 0
            gaps[name] = unequal / max(allowed_flips, 0.5)
            continue

        first = found[name].to_numpy()
        second = column.to_numpy()
        relative = ALLOWED_ROUGH if is_rough or name.endswith("_se") else ALLOWED_RELATIVE
        allowed = relative * np.abs(second).clip(min=LEAST_SCALE)
        if f"{name}_se" in expected.columns:
            allowed = np.fmax(allowed, ALLOWED_ERRORS * expected[f"{name}_se"].to_numpy())

        differ = ~np.isclose(first, second, rtol=0, atol=0, equal_nan=True)
        with np.errstate(all="ignore"):
            shares = np.abs(first - second) / allowed
        gaps[name] = np.nan_to_num(shares[differ], nan=np.inf, posinf=np.inf).max(initial=0)
    return gaps


def check_side_by_side(studies: Sequence[str], side: Side, workers: int) -> list[str]:
    """Print a line for each study, and return those that failed."""
    logs = GPU_LOGS if side is Side.GPU else STAND_IN_LOGS
    failed = []
    with contextlib.ExitStack() as stack:
        processes = {}
        first_calls = {}
        for study in studies:
            processes[study] = [stack.enter_context(new_process(each, workers)) for each in (side, Side.CPU)]
            first_calls[study] = [process.submit(run, study, logs) for process in processes[study]]
        concurrent.futures.wait(itertools.chain(*first_calls.values()))

        for study in studies:
            try:
                (found, first), (expected, cpu_first) = [call.result() for call in first_calls[study]]
                warm, cpu_warm = [process.submit(warm_seconds, study, logs).result() for process in processes[study]]
            except Exception:
                print(f"{study}: FAILED\n{traceback.format_exc()}", flush=True)
                failed.append(study)
                continue

            peak = processes[study][0].submit(peak_megabytes).result()
            gaps = gaps_by_column(found, expected, is_rough=study in DESCENTS)
            worst = max(gaps, key=gaps.__getitem__)
            verdict = f"same ({gaps[worst]:.0%})"
            if gaps[worst] > 1:
                verdict = f"DIFFERS in {worst} ({gaps[worst]:.0%})"
                failed.append(study)

            times = f"{first:8.1f}{cpu_first:8.1f}{warm:9.3f}{cpu_warm:9.3f}{cpu_warm / warm:9.2f}x"
            print(f"{study:20}{times}{peak:9.0f}  {verdict}", flush=True)
    return failed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cores = os.cpu_count() or 1
    parser.add_argument("--workers", type=int, default=min(max(cores // 2, 1), 4), help="The studies to run at once.")
    parser.add_argument("studies", nargs="*", help=", ".join(STUDIES))
    options = parser.parse_args()
    if options.workers < 1:
        parser.error("--workers must be at least 1")
    for study in options.studies:
        if study not in STUDIES:
            parser.error(f"there is no study {study!r}")

    with new_process(Side.GPU, options.workers) as process:
        cards = process.submit(accelerators).result()
    side = Side.GPU if cards else Side.STAND_IN
    if cards:
        print(f"{len(cards)} x {cards[0]}, beside {cores} cores, with jax {jax.__version__}.")
    else:
        print(f"There is no GPU, so {STAND_IN_DEVICES} CPU devices stand in for it, in the accelerator's form.")
        print("This checks the tables. The times and the memory say nothing of a GPU.")

    print("Times are in seconds. After each table's verdict is its largest gap, as a share of what is allowed.")
    print(f"{'':20}{'first':>8}{'on CPU':>8}{'warm':>9}{'on CPU':>9}{'speed-up':>10}{'peak MB':>9}  table", flush=True)
    studies = list(dict.fromkeys(options.studies or STUDIES))
    failed = []
    for start in range(0, len(studies), options.workers):
        failed += check_side_by_side(studies[start : start + options.workers], side, options.workers)

    if failed:
        sys.exit(f"These failed: {', '.join(failed)}.")
    print("Every table agrees.")


if __name__ == "__main__":
    main()
