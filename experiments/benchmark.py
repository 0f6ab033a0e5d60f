"""Speed and memory, beside the baselines.

Usage: python experiments/benchmark.py [--turns N] [--against COMMIT] [case ...]

A case's contenders take turns, so that a drifting machine slows all of them alike, and each figure is the median
over the turns. Every run is a new process with no compilation cache, so first calls and peak memory are its own.
With --against, each case's first contender races itself at that commit, in place of the others.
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
C_FLAGS = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp"]

Figures = dict[str, float]
Contender = Callable[[Path], Figures]  # It is given the folder that holds the package.


class UnavailableError(Exception):
    """A contender cannot run on this machine, for the reason given."""


def python(tree: Path, *arguments: str | Path, cache: bool = False) -> str:
    variables = {
        "PYTHONPATH": str(tree),
        "JAX_ENABLE_COMPILATION_CACHE": str(cache),
        "JAX_COMPILATION_CACHE_DIR": str(Path("cache").resolve()),
    }
    done = subprocess.run([sys.executable, *arguments], env=os.environ | variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def check_out(commit: str) -> Path:
    archive = Path("other.tar").resolve()
    subprocess.run(["git", "-C", HERE.parent, "archive", "-o", archive, commit], check=True)
    shutil.unpack_archive(archive, "other")
    return Path("other").resolve()


def write_inputs(arguments: tuple[str, ...]) -> None:
    files = [argument for argument in arguments if argument.endswith((".csv", ".parquet", ".json"))]
    missing = [file for file in files if not Path(file).exists()]
    if missing:
        python(HERE.parent, HERE / "inputs.py", *missing)


def workload(*arguments: str) -> Contender:
    """A function of workloads.py."""

    def run(tree: Path) -> Figures:
        write_inputs(arguments)
        return json.loads(python(tree, HERE / "workloads.py", *arguments))

    return run


def script(name: str) -> Contender:
    """A program that prints its figures as JSON."""
    return lambda tree: json.loads(python(tree, HERE / name))


def process(*arguments: str, cache: bool = False) -> Contender:
    def run(tree: Path) -> Figures:
        write_inputs(arguments)
        start = time.perf_counter()
        python(tree, *arguments, cache=cache)
        return {"whole process s": time.perf_counter() - start}

    return run


def c_program(cells: int = 64, settings: int = 1, logs: int = 10_000) -> Contender:
    """The C sweep, run once for each setting. Its time does not depend on the parameters."""

    def seconds() -> float:
        outputs = [subprocess.check_output(["./simd", str(logs)]) for _ in range(settings)]
        return sum(float(output.split()[0]) for output in outputs)

    def run(_: Path) -> Figures:
        command = ["cc", *C_FLAGS, f"-DGRID={cells}", HERE / "sweep_simd.c", "-lm", "-o", "simd"]
        if not shutil.which("cc") or subprocess.run(command, capture_output=True).returncode:
            raise UnavailableError("it needs a C compiler with OpenMP")
        return {"warm s": statistics.median(seconds() for _ in range(max(15 // settings, 3)))}

    return run


def second_command(command: str) -> Contender:
    """After an earlier run, which fills the cache."""
    once = process("-m", "dcips_jax", command, cache=True)
    has_run = set()

    def run(tree: Path) -> Figures:
        if tree not in has_run:
            once(tree)
            has_run.add(tree)
        return once(tree)

    return run


def command_on_new_length(tree: Path) -> Figures:
    """After an earlier run on another length, which fills the cache."""
    process("-m", "dcips_jax", "evaluate", "log-1999.csv", cache=True)(tree)
    return process("-m", "dcips_jax", "evaluate", f"log-{next(NEW_LENGTHS)}.csv", cache=True)(tree)


def with_and_without(tricks: list[str], *arguments: str) -> dict[str, Contender]:
    """A workload as it is, and with each trick in turn replaced by what JAX provides."""
    contenders = {"as it is": workload(*arguments)}
    for trick in tricks:
        contenders[f"without {trick}"] = workload("without", trick, *arguments)
    return contenders


NEW_LENGTHS = itertools.count(2000)
IMPORTS = process("-c", "import jax, polars")

CASES: dict[str, dict[str, Contender]] = {
    "sweep": {"ours": workload("sweep"), "fast generator": workload("sweep", "fast"), "C": c_program()},
    "factorial": {
        "16 settings": workload("factorial_sweep", "16"),
        "one": workload("factorial_sweep", "1"),
        "C, 16 times": c_program(cells=16, settings=16),
    },
    "new_settings": {"100 new settings": workload("new_settings"), "C, 100 times": c_program(16, 100, logs=2000)},
    "repeated_settings": {count: workload("factorial_sweep", count, "2000", "2") for count in ("70", "64")},
    "simulated_logs": {"ours": script("simulated_logs.py")},
    "factorial_compare": {
        "16 settings": workload("factorial_compare", "16"),
        "one": workload("factorial_compare", "1"),
    },
    "factorial_memory": {
        "16 settings x 1e4": workload("factorial_sweep", "16", "1e4", "0"),
        "16 settings x 1e5": workload("factorial_sweep", "16", "1e5", "0"),
        "1,000 settings x 1e4": workload("factorial_sweep", "1000", "1e4", "0"),
    },
    "kept": {where: workload("kept_rows", "10", "300", where) for where in ("nowhere", "memory", "folder")},
    "kept_cheap": {where: workload("kept_rows", "2", "100", where) for where in ("nowhere", "memory", "folder")},
    "own_sweep": {"one": workload("own_class", "sweep", "1"), "32 settings": workload("own_class", "sweep", "32")},
    "own_compare": {
        "one": workload("own_class", "compare", "1"),
        "32 settings": workload("own_class", "compare", "32"),
    },
    "second_sweep": {"ours": second_command("sweep"), "import jax, polars": IMPORTS},
    "second_search": {"ours": second_command("search")},
    "second_figures": {"ours": second_command("figures")},
    "baselines": {
        "ours": workload("sweep"),
        "Numba": workload("sweep_baseline", "tuned_numba"),
        "NumPy": workload("sweep_baseline", "plain_numpy"),
    },
    "repetitions": {count: workload("sized_sweep", count) for count in ("1e4", "1e5", "1e6")},
    "rounds": {count: workload("sized_sweep", "100", count) for count in ("1e5", "1e6")},
    "large_grid": {"1,024 x 1,024": workload("sized_sweep", "1e4", "300", "1024")},
    "own_function": {"own": workload("own_function", "64"), "fast path": workload("sized_sweep", "1e4")},
    "self_tuning": {
        "the grid, as a function": workload("own_function", "16", "3"),
        **{rule: workload("self_tuned", rule) for rule in ("slope", "least_mse", "cross_validation")},
    },
    "training": {
        "500 synthetic problems": workload("training", "synthetic", "500"),
        "5,000 synthetic problems": workload("training", "synthetic", "5000"),
        "5,000 recommenders": workload("training", "recommender", "5000"),
        "20,000 recommenders": workload("training", "recommender", "20000"),
    },
    "learnt_rule": {"the example": workload("example", "A rule learnt by gradient")},
    "whole_logs": {
        field: workload("whole_log_sweep", field) for field in ("plain", "rewards", "target_policy", "contexts")
    },
    "whole_log_memory": {count: workload("whole_log_sweep", "contexts", count) for count in ("1e4", "1e5")},
    "problems": {
        "ours": workload("many_problems"),
        "ours, cold": process(str(HERE / "workloads.py"), "many_problems", "200", "100", "0"),
        "NumPy and scikit-learn": process(str(HERE / "problem_loop.py")),
    },
    "problems_memory": {
        "200 logs": workload("many_problems", "200", "100", "0"),
        "2,000 logs": workload("many_problems", "2000", "100", "0"),
        "5,000 actions": workload("many_problems", "200", "5000", "0"),
    },
    "ranking": {"ours": workload("other_sweep", "ranking")},
    "whole-list": {"ours": workload("other_sweep", "whole-list")},
    "slate": {"ours": workload("other_sweep", "slate")},
    "digits": {"ours": workload("other_sweep", "digits")},
    "small_logs": {"ours": workload("small_logs")},
    "small_command": {"ours": command_on_new_length, "import jax, polars": IMPORTS},
    "parquet": {
        "ours": workload("evaluate", "log-1e7.parquet"),
        "polars scan": workload("polars_scan", "log-1e7.parquet"),
    },
    "csv": {"ours": workload("evaluate", "log-1e7.csv"), "polars scan": workload("polars_scan", "log-1e7.csv")},
    "arrays": {"ours": workload("arrays")},
    "streaming": {
        "1e8": workload("evaluate", "log-1e8.parquet", "1"),
        "1e7": workload("evaluate", "log-1e7.parquet", "1"),
        "from disk and from memory": workload("streamed_gap", "log-1e7.parquet"),
    },
    "candidates": {
        "5 x 20 segments": workload("candidates", "candidates-1e7.parquet", "5"),
        "one": workload("candidates", "candidates-1e7.parquet", "1"),
    },
    "time_and_covariates": {
        "neither": workload("evaluate", "timed-1e7.parquet"),
        "both": workload("with_time_and_covariates", "timed-1e7.parquet"),
    },
    "stored_times": {"ours": workload("with_time", "timed-1e7.parquet")},
    "written_times": {"ours": workload("with_time", "timed-1e7.csv")},
    "zoned_times": {"ours": workload("with_time", "zoned-1e7.csv")},
    "dsjson": {
        "1e6": workload("read_events", "events-1e6.json"),
        "json.loads": workload("json_loop", "events-1e6.json"),
        "1e5": workload("read_events", "events-1e5.json"),
        "1e5, ten times the features": workload("read_events", "wide-1e5.json"),
    },
    "search": {"ours": workload("search")},
    "compare": {"ours": workload("compare")},
    "first_compare": {"500 logs": workload("compare", "500")},
    "tune": {"ours": workload("tune")},
    "figures": {"ours": process("-m", "dcips_jax", "figures")},
    "memory": {
        "longest ranking allowed": workload("longest_lists"),
        "longest bandit allowed": workload("longest_bandit"),
        "ragged log": workload("evaluate", "ragged.csv", "0"),
        "ranking of 1e7 rounds": workload("long_lists", "ranking"),
        "slate of 32 x 1e6": workload("long_lists", "slate"),
        "summary of 2^24 rows": workload("largest_table"),
    },
    "sweep_tricks": with_and_without(["threefry", "WIDE_VECTORS"], "sweep"),
    "small_tricks": with_and_without(["interpreter", "OLDER_EMITTERS"], "small_logs"),
    "sum_tricks": with_and_without(["NO_LIBRARY_SUMS", "NO_TREE_SUMS"], "arrays"),
}


def race(runners: dict[str, Callable[[], Figures]], turns: int) -> dict[str, Figures]:
    """The median figures of each runner that can run here."""
    runs: dict[str, list[Figures]] = {name: [] for name in runners}
    for _ in range(turns):
        for name in list(runs):
            try:
                runs[name].append(runners[name]())
            except UnavailableError as reason:
                print(f"{name}: skipped, as {reason}")
                del runs[name]

    medians = {}
    for name, each in runs.items():
        medians[name] = {key: statistics.median(figures[key] for figures in each) for key in each[0]}
    return medians


def show(medians: dict[str, Figures]) -> None:
    """Print each runner's figures and, in brackets, their ratios to those of the first."""
    first = next(iter(medians.values()))
    for name, figures in medians.items():
        entries = []
        for key, value in figures.items():
            entry = f"{key} {value:.4g}"
            if figures is not first and key in first:
                entry += f" ({value / first[key]:.2f}x)"
            entries.append(entry)
        print(f"{name}: {'; '.join(entries)}", flush=True)


def run_cases(cases: list[str], turns: int, commit: str | None) -> None:
    trees = {"now": HERE.parent}
    if commit:
        trees[commit] = check_out(commit)
    for tree in trees.values():
        compileall.compile_dir(tree / "dcips_jax", quiet=1)  # As pip does when it installs.

    for case in cases:
        print(f"\n[{case}]", flush=True)
        if commit:
            first = next(iter(CASES[case].values()))
            runners = {name: functools.partial(first, tree) for name, tree in trees.items()}
        else:
            runners = {name: functools.partial(contender, HERE.parent) for name, contender in CASES[case].items()}
        show(race(runners, turns))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    options = parser.parse_args()
    for case in options.cases:
        if case not in CASES:
            parser.error(f"there is no case {case!r}")

    print(f"Python {sys.version.split()[0]}, jax {version('jax')}, {os.cpu_count()} cores")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        run_cases(options.cases or list(CASES), options.turns, options.against)


if __name__ == "__main__":
    main()
