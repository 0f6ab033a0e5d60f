"""Speed and memory, beside an earlier release and the baselines.

Usage: python experiments/benchmark.py [--turns N] [case ...]

A case's contenders take turns, so that a drifting machine slows all of them alike, and each figure is the median
over the turns. Every run is a new process with no compilation cache, so first calls and peak memory are its own.
"""

import argparse
import compileall
import functools
import itertools
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

HERE = Path(__file__).resolve().parent
RELEASE = "2d123a6"
C_FLAGS = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp"]

Figures = dict[str, float]
Contender = Callable[[], Figures]


class UnavailableError(Exception):
    """A contender cannot run on this machine, for the reason given."""


def python(*arguments: str | Path, old: bool = False, cache: bool = False) -> str:
    variables = {
        "PYTHONPATH": str(release() if old else HERE.parent),
        "JAX_ENABLE_COMPILATION_CACHE": str(cache),
        "JAX_COMPILATION_CACHE_DIR": str(Path("cache").resolve()),
    }
    done = subprocess.run([sys.executable, *arguments], env=os.environ | variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


@functools.cache
def release() -> Path:
    command = ["git", "-C", HERE.parent, "archive", "-o", Path("release.tar").resolve(), RELEASE]
    if not shutil.which("git") or subprocess.run(command, capture_output=True).returncode:
        raise UnavailableError(f"it needs git, and a clone that has commit {RELEASE}")
    shutil.unpack_archive("release.tar", "release")
    compileall.compile_dir("release/dcips_jax", quiet=1)
    return Path("release").resolve()


def write_inputs(arguments: tuple[str, ...]) -> None:
    if missing := [x for x in arguments if x.endswith((".csv", ".parquet", ".json")) and not Path(x).exists()]:
        python(HERE / "inputs.py", *missing)


def workload(*arguments: str, old: bool = False) -> Contender:
    def run() -> Figures:
        write_inputs(arguments)
        return json.loads(python(HERE / "workloads.py", *arguments, old=old))

    return run


def both(*arguments: str) -> dict[str, Contender]:
    return {"now": workload(*arguments), RELEASE: workload(*arguments, old=True)}


def process(*arguments: str, **options: bool) -> Figures:
    write_inputs(arguments)
    start = time.perf_counter()
    python(*arguments, **options)
    return {"whole process s": time.perf_counter() - start}


def c_program() -> Figures:
    command = ["cc", *C_FLAGS, HERE / "sweep_simd.c", "-lm", "-o", "simd"]
    if not shutil.which("cc") or subprocess.run(command, capture_output=True).returncode:
        raise UnavailableError("it needs a C compiler with OpenMP")
    return {"warm s": statistics.median(float(subprocess.check_output(["./simd"]).split()[0]) for _ in range(15))}


def command_on_new_length(old: bool) -> Contender:
    """After an earlier run on another length, which fills the cache."""
    lengths = itertools.count(2000)

    def run() -> Figures:
        evaluate = functools.partial(process, "-m", "dcips_jax", "evaluate", old=old, cache=True)
        evaluate("log-1999.csv")
        return evaluate(f"log-{next(lengths)}.csv")

    return run


CASES: dict[str, dict[str, Contender]] = {
    "sweep": both("sweep") | {"fast generator": workload("sweep", "fast"), "C": c_program},
    "baselines": {"now": workload("sweep")}
    | {x: workload("sweep_baseline", x) for x in ("tuned_numba", "plain_numpy")},
    "repetitions": {count: workload("sized_sweep", count) for count in ("1e4", "1e5", "1e6")},
    "rounds": {count: workload("sized_sweep", "100", count) for count in ("1e5", "1e6")},
    "large_grid": {"1,024 x 1,024": workload("sized_sweep", "1e4", "300", "1024")},
    "own_function": {"fast path": workload("sized_sweep", "1e4"), "own": workload("own_function", "64")},
    **{kind: both("other_sweep", kind) for kind in ("ranking", "whole-list", "slate", "digits")},
    "small_logs": both("small_logs"),
    "small_command": {
        "now": command_on_new_length(old=False),
        RELEASE: command_on_new_length(old=True),
        "import jax, polars": functools.partial(process, "-c", "import jax, polars"),
    },
    "parquet": both("evaluate", "log-1e7.parquet") | {"polars scan": workload("polars_scan", "log-1e7.parquet")},
    "csv": both("evaluate", "log-1e7.csv") | {"polars scan": workload("polars_scan", "log-1e7.csv")},
    "arrays": both("arrays"),
    "streaming": {rows: workload("evaluate", f"log-{rows}.parquet", "1") for rows in ("1e7", "1e8")}
    | {"from disk and from memory": workload("streamed_gap", "log-1e7.parquet")},
    "candidates": {
        "one": workload("candidates", "candidates-1e7.parquet", "1"),
        "5 x 20 segments": workload("candidates", "candidates-1e7.parquet", "5"),
    },
    "dsjson": {
        "1e6": workload("read_events", "events-1e6.json"),
        "json.loads": workload("json_loop", "events-1e6.json"),
        "1e5": workload("read_events", "events-1e5.json"),
        "1e5, ten times the features": workload("read_events", "wide-1e5.json"),
    },
    "search": both("search"),
    "compare": both("compare") | {"tune": workload("tune")},
    "figures": {
        name: functools.partial(process, "-m", "dcips_jax", "figures", old=name != "now") for name in ("now", RELEASE)
    },
    "memory": {
        "ragged log": workload("evaluate", "ragged.csv", "0"),
        "ranking of 1e7 rounds": workload("long_lists", "ranking"),
        "slate of 32 x 1e6": workload("long_lists", "slate"),
        "longest ranking allowed": workload("longest_lists"),
        "longest bandit allowed": workload("longest_bandit"),
        "summary of 2^24 rows": workload("largest_table"),
    },
}


def race(contenders: dict[str, Contender], turns: int) -> None:
    """Print each contender's figures and, in brackets, their ratios to those of the first."""
    runs: dict[str, list[Figures]] = {name: [] for name in contenders}
    for name in list(contenders) * turns:
        try:
            if name in runs:
                runs[name].append(contenders[name]())
        except UnavailableError as reason:
            print(f"{name}: skipped, as {reason}")
            del runs[name]
    medians = {name: {key: statistics.median(x[key] for x in each) for key in each[0]} for name, each in runs.items()}
    first = next(iter(medians.values()))
    for name, figures in medians.items():
        ratios = {key: f" ({figures[key] / first[key]:.2f}x)" for key in figures.keys() & first if figures is not first}
        print(f"{name}: " + "; ".join(f"{key} {value:.4g}{ratios.get(key, '')}" for key, value in figures.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}")
    print(f"Python {sys.version.split()[0]}, jax {version('jax')}, {os.cpu_count()} cores")
    compileall.compile_dir(HERE.parent / "dcips_jax", quiet=1)  # As pip does when it installs.
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for case in options.cases or CASES:
            print(f"\n[{case}]", flush=True)
            race(CASES[case], options.turns)
