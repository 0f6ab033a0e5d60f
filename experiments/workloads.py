"""What the benchmark times. Each function runs in a process of its own, and returns its figures by name.

Usage: python experiments/workloads.py NAME [ARGUMENT ...]

Most use the public interface alone, so that they also run on another commit.
"""

import contextlib
import functools
import io
import itertools
import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import polars as pl
from inputs import bandit_rows

import dcips_jax as dc

GRID = np.geomspace(1, 100, 64)
Figures = dict[str, float]


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def timed(function: Callable[[], object], turns: int = 3) -> Figures:
    """The first call, and the median of `turns` more."""
    figures = {"first s": seconds(function)}
    if turns:
        figures["warm s"] = np.median([seconds(function) for _ in range(turns)])
    return figures


def without(trick: str, workload: str, *arguments: str) -> Figures:
    """Another workload, with what JAX provides in place of one of the package's tricks."""
    from dcips_jax.backend import compiling, interpreter, threefry

    def as_key(words: jax.Array) -> jax.Array:
        return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")

    def word_pairs(key: jax.Array, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
        words = jax.random.key_data(jax.random.split(as_key(key), shape))
        return words[..., 0], words[..., 1]

    if trick == "threefry":
        threefry.word_pairs = word_pairs
        threefry.fold_in = lambda key, number: jax.random.key_data(jax.random.fold_in(as_key(key), number))
    elif trick == "interpreter":
        interpreter.trace = lambda *_: None
    else:
        left_out = getattr(compiling, trick)
        is_supported = compiling.is_supported
        compiling.is_supported = lambda option: option != left_out and is_supported(option)
    return globals()[workload](*arguments)


def sweep(generator: str | None = None) -> Figures:
    seeds = itertools.count()
    return timed(lambda: dc.sweep(seed=next(seeds), generator=generator), 15)


def sweep_baseline(name: str) -> Figures:
    import sweep_baselines

    warm_turns = 5 if name == "tuned_numba" else 0
    return timed(lambda: getattr(sweep_baselines, name)(10_000), warm_turns)


def sized_sweep(repetitions: str, rounds: str = "300", cells: str = "64") -> Figures:
    grid = f"1:100:{cells}"
    size = {"repetitions": int(float(repetitions)), "rounds": int(float(rounds))}
    return timed(lambda: dc.sweep(upper=grid, lower=grid, **size), 1)


def factorial_study(settings: str) -> dict[str, object]:
    return {"environment": {"target_sharpness": np.linspace(0.5, 2, int(settings)).tolist()}}


def factorial_sweep(settings: str, repetitions: str = "1e4", turns: str = "5") -> Figures:
    study = factorial_study(settings)
    size = int(float(repetitions))
    return timed(lambda: dc.sweep(study, upper="1:100:16", lower="1:100:16", repetitions=size), int(turns))


def new_settings(settings: str = "100") -> Figures:
    """Every call has values that no earlier one had, so none finds its true values in a cache."""
    shifts = itertools.count()

    def run() -> None:
        values = np.linspace(0.5, 2, int(settings)) + next(shifts) / 1000
        study = {"environment": {"target_sharpness": values.tolist()}}
        dc.sweep(study, upper="1:100:16", lower="1:100:16", repetitions=2000)

    return timed(run, 2)


def factorial_compare(settings: str) -> Figures:
    return timed(lambda: dc.compare(factorial_study(settings), repetitions=2000))


def kept_rows(estimators: str, rounds: str, where: str) -> Figures:
    """A comparison that has 10^6 rows to keep: "nowhere", in "memory", or in a "folder" too."""
    names = ["snips", "cips", "dcips", "auto", "beta_ips", "truncated", "subgaussian", "log_smoothing", "capped_snips"]
    options = {"estimators": names[: int(estimators) - 1], "repetitions": 10**6 // int(estimators)}
    if where != "nowhere":
        options["keep_estimates"] = True

    def run() -> None:
        with tempfile.TemporaryDirectory() as folder:
            dc.compare(dc.LinearBandit(rounds=int(rounds)), out=folder if where == "folder" else None, **options)

    return timed(run, 5)


def own_class(command: str, settings: str) -> Figures:
    """The manual's neural environment at several values of its sharpness, from a cold start."""
    from own_environments import Neural, layers

    shared = layers()
    quality = 0.8 if command == "compare" else None
    sharpnesses = np.linspace(1, 2, int(settings)).tolist()
    study = {str(each): Neural(layers=shared, sharpness=each, model_quality=quality) for each in sharpnesses}
    if command == "compare":
        return timed(lambda: dc.compare(study, estimators=["snips", "dr"], repetitions=2000), turns=0)
    return timed(lambda: dc.sweep(study, upper="1:100:16", lower="1:100:16"), turns=0)


def _memory_maps() -> int:
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def many_settings(settings: str) -> Figures:
    """The memory maps after a tenth of the settings of a user's class, and at most after that. It needs Linux."""
    from own_environments import Neural, layers

    maps = []
    section = {"kind": Neural, "layers": layers(), "sharpness": list(np.linspace(0.5, 2, int(settings)))}

    def note_maps(*_: int) -> None:
        maps.append(_memory_maps())

    def sweep_all() -> None:
        dc.sweep({"environment": section}, upper=5, lower=2, repetitions=200, progress=note_maps)

    return timed(sweep_all, turns=0) | {"early maps": maps[len(maps) // 10], "most maps": max(maps)}


def many_functions(functions: str) -> Figures:
    """The same, over sweeps that each have a new estimator."""
    maps = []

    def capped(rewards: jax.Array, weights: jax.Array, upper: float) -> jax.Array:
        return (rewards * weights.clip(max=upper)).mean()

    def sweep_each() -> None:
        for upper in np.linspace(2, 20, int(functions)).tolist():
            dc.sweep(estimator=functools.partial(capped, upper=upper), repetitions=100)
            maps.append(_memory_maps())

    return timed(sweep_each, turns=0) | {"early maps": maps[len(maps) // 10], "most maps": max(maps)}


def own_function(cells: str, turns: str = "1") -> Figures:
    def clipped(rewards: jax.Array, weights: jax.Array, upper: jax.Array, lower: jax.Array) -> jax.Array:
        return (rewards * weights.clip(1 / lower, upper)).mean()

    grid = dict.fromkeys(("upper", "lower"), f"1:100:{cells}")
    return timed(lambda: dc.sweep(estimator=clipped, grid=grid), int(turns))


def self_tuned(rule: str) -> Figures:
    """On the grid and the logs of `own_function(16)`."""
    estimator = dc.self_tuning("dcips", dict.fromkeys(("upper", "lower"), "1:100:16"), rule)
    return timed(lambda: dc.sweep(estimator=estimator))


def training(kind: str, problems: str) -> Figures:
    """A network of 16 hidden units that chooses U and L, with all that `tune` does by default."""

    def learnt(rewards: jax.Array, weights: jax.Array, layers: list[jax.Array]) -> jax.Array:
        sizes = jax.numpy.stack([rewards.mean(), weights.mean(), weights.std(), weights.max()])
        hidden = jax.nn.tanh(jax.numpy.log(sizes + 0.001) @ layers[0])
        upper, lower = 1 + jax.numpy.exp(hidden @ layers[1])
        return dc.soft_dcips(rewards, weights, upper, lower, temperature=0.1)

    start = {"layers": [0.3 * jax.random.normal(jax.random.key(0), (4, 16)), np.zeros((16, 2))]}
    study = {"environment": {"kind": kind}, "problems": int(problems)}
    return timed(lambda: dc.tune(study, estimator=learnt, start=start), turns=0)


def example(heading: str) -> Figures:
    """The program under this heading of docs/examples.md."""
    page = (Path(__file__).parents[1] / "docs" / "examples.md").read_text()
    program = page.split(f"## {heading}")[1].split("```python")[1].split("```")[0]
    with contextlib.redirect_stdout(io.StringIO()):
        return timed(lambda: exec(program, {}), turns=0)


def whole_log_sweep(field: str, repetitions: str = "1e4") -> Figures:
    """An estimator that reads one field of a whole log, on 16 cells. With "plain", it takes rewards and weights."""

    def plain(rewards: jax.Array, weights: jax.Array, upper: jax.Array) -> jax.Array:
        return (rewards * weights.clip(max=upper)).mean()

    @dc.takes_log
    def reading(log: dc.Log, upper: jax.Array) -> jax.Array:
        return plain(log.rewards, log.weights, upper) * getattr(log, field).mean()

    estimator = plain if field == "plain" else reading
    return timed(lambda: dc.sweep(estimator=estimator, upper="1:100:16", repetitions=int(float(repetitions))), 3)


def many_problems(logs: str = "200", actions: str = "100", turns: str = "3") -> Figures:
    """Up to 200 problems of 3,000 rounds, a fitted ridge and eight estimators. Each call has new problems."""
    estimators = ["ips", "snips", "beta_ips", "truncated", "dm", "dr", "switch", "shrinkage"]
    seeds = itertools.count()
    bandit = dc.Synthetic(actions=int(actions), rounds=3000)
    options = {"problems": min(int(logs), 200), "repetitions": int(logs), "prepare": dc.fit_rewards}
    return timed(lambda: dc.compare(bandit, estimators=estimators, seed=next(seeds), **options), int(turns))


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
    return timed(lambda: [dc.evaluate(log) for log in logs], 3)


def evaluate(path: str, turns: str = "2") -> Figures:
    return timed(lambda: dc.evaluate(path), int(turns))


def streamed_gap(path: str) -> Figures:
    """The largest relative gap between the estimates and intervals of a file and of its rows held in memory."""
    from dcips_jax.logs.storage import spool

    def numbers(log: str | pl.DataFrame, memory: float) -> np.ndarray:
        spool.MEMORY_BYTES = memory
        return dc.evaluate(log).table.select("estimate", "ci_low", "ci_high").to_numpy()

    from_disk = numbers(path, memory=0)
    from_memory = numbers(pl.read_parquet(path), memory=np.inf)
    return {"gap": np.abs(from_disk / from_memory - 1).max()}


def arrays() -> Figures:
    rewards, logging, target = bandit_rows(3 * 10**6).cast(float).to_numpy().T.copy()
    weights = target / logging
    return timed(lambda: dc.evaluate(rewards, weights), 7)


def polars_scan(path: str) -> Figures:
    scan = pl.scan_csv if path.endswith(".csv") else pl.scan_parquet
    ips = (pl.col("reward") * pl.col("target_propensity") / pl.col("logging_propensity")).mean()
    return timed(lambda: scan(path).select(ips).collect())


def candidates(path: str, count: str) -> Figures:
    columns = {"target": [f"new_{index}" for index in range(int(count))]}
    if count != "1":
        columns["segment"] = "country"
    return timed(lambda: dc.evaluate(path, columns=columns), 1)


def with_time(path: str, turns: str = "2") -> Figures:
    return timed(lambda: dc.evaluate(path, columns={"time": "at"}), int(turns))


def with_time_and_covariates(path: str, turns: str = "2") -> Figures:
    return timed(lambda: dc.evaluate(path, columns={"time": "at", "covariate": ["x0", "x1", "x2"]}), int(turns))


def read_events(path: str) -> Figures:
    from dcips_jax.logs.reading import read_log
    from dcips_jax.logs.schema.options import ReadOptions

    return timed(lambda: read_log(path, ReadOptions(target="uniform")), 1)


def json_loop(path: str) -> Figures:
    def read() -> list[tuple[float, float, int]]:
        with open(path, "rb") as file:
            return [(x["_label_cost"], x["_label_probability"], len(x["a"])) for x in map(json.loads, file)]

    return timed(read, 0)


def search() -> Figures:
    return timed(dc.search, 1)


def compare(repetitions: str = "2000") -> Figures:
    """The suite, and the programs that it compiles."""
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, _, **details: events.append(event))
    figures = timed(lambda: dc.compare(repetitions=int(repetitions)), 1)
    return figures | {"programs": sum(event.endswith("backend_compile_duration") for event in events)}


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
    from dcips_jax.kernels.loops import MAX_WHOLE_CELLS

    return timed(lambda: dc.compare(dc.Ranking(rounds=MAX_WHOLE_CELLS // 3), repetitions=2), 0)


def longest_bandit() -> Figures:
    return timed(lambda: dc.compare(dc.LinearBandit(rounds=10**7), repetitions=2), 0)


def largest_table() -> Figures:
    from dcips_jax.cli.options import Format
    from dcips_jax.cli.summaries import show

    study = factorial_study("16")

    def sweep_and_summarise() -> None:
        show(dc.sweep(study, upper="1:99:1024", lower="1:99:1024", repetitions=10), Format.table)

    with contextlib.redirect_stdout(io.StringIO()):
        return timed(sweep_and_summarise, 0)


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    bytes_per_count = 1 if sys.platform == "darwin" else 1024
    return peak * bytes_per_count / 1e6


if __name__ == "__main__":
    name, *arguments = sys.argv[1:]
    found = globals()[name](*arguments)
    print(json.dumps(found | {"peak MB": peak_megabytes()}))
