"""Speed and memory, beside the baselines, in one run.

Usage: python experiments/benchmark.py [case ...]

Each case runs in a new process with no compilation cache, so first calls and peak memory are its own.
Warm times are medians; rivals take turns, so that a drifting machine slows all of them alike.
"""

import functools
import itertools
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import polars as pl

import dcips_jax as dc

GRID = np.geomspace(1, 100, 64)
CASES: dict[str, Callable[[], None]] = {}


def case(function: Callable[[], None]) -> Callable[[], None]:
    CASES[function.__name__] = function
    return function


def seconds(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def race(*functions: Callable[[], object], turns: int = 5) -> np.ndarray:
    return np.median([[seconds(function) for function in functions] for _ in range(turns)], 0)


def peak() -> str:
    unit = 1 if sys.platform == "darwin" else 1024
    return f"peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6:,.0f} MB"


@case
def standard() -> None:
    print(f"dcips_jax: first call {seconds(dc.sweep):.1f} s, {peak()}")
    import sweep_baselines as baselines

    def bits(key: jax.Array, start: int) -> jax.Array:
        """One chunk's 9 x 300 Threefry calls a repetition, in the sweep's steps of 16, and nothing else."""

        def step(total: jax.Array, indices: jax.Array) -> tuple[jax.Array, None]:
            keys = jax.vmap(lambda i: jax.random.split(jax.random.fold_in(key, i), (9, 300)))(indices)
            words = jax.random.key_data(keys)
            return total ^ words[..., 0] ^ words[..., 1], None

        return jax.lax.scan(step, np.zeros((16, 9, 300), np.uint32), start + np.arange(400).reshape(25, 16))[0]

    draw = jax.jit(bits, compiler_options={"xla_cpu_prefer_vector_width": 512})

    def floor() -> None:
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda start: draw(jax.random.key(0), start).block_until_ready(), range(0, 10_000, 400)))

    floor()
    print(f"tuned Numba: first call {seconds(lambda: baselines.tuned_numba(10_000)):.1f} s")
    seeds = itertools.count(1)
    ours, numba, least = race(
        lambda: dc.sweep(seed=next(seeds)), lambda: baselines.tuned_numba(10_000), floor, turns=15
    )
    numpy = seconds(lambda: baselines.plain_numpy(10_000))
    print(f"warm: dcips_jax {ours:.3f} s; tuned Numba {numba:.3f} s ({numba / ours:.2f}x); ", end="")
    print(f"plain NumPy {numpy:.1f} s ({numpy / ours:.0f}x); bits alone {least:.3f} s (ours is {ours / least:.1f}x)")


@case
def baseline_memory() -> None:
    import sweep_baselines

    sweep_baselines.plain_numpy(100)
    print(f"plain NumPy {peak()}")
    sweep_baselines.tuned_numba(10_000)
    print(f"tuned Numba {peak()}; both include the benchmark's own imports")


@case
def repetitions() -> None:
    for count in (10_000, 100_000):
        dc.sweep(repetitions=count)
        print(f"{count:,}: {peak()}")
    small, large = race(lambda: dc.sweep(repetitions=100_000), lambda: dc.sweep(repetitions=10**6), turns=3)
    print(f"100,000: {small:.2f} s; 1,000,000: {large:.1f} s ({large / small:.1f}x), {peak()}")


@case
def rounds() -> None:
    runs = [functools.partial(dc.sweep, repetitions=100, rounds=count) for count in (10**5, 10**6)]
    race(*runs, turns=1)
    small, large = race(*runs, turns=3)
    print(f"100 logs of 100,000 rounds: {small:.2f} s; of 1,000,000: {large:.1f} s ({large / small:.1f}x), {peak()}")


@case
def large_grid() -> None:
    run = functools.partial(dc.sweep, upper="1:100:1024", lower="1:100:1024")
    print(f"1,024 x 1,024: first call {seconds(run):.1f} s, warm {seconds(run):.1f} s, {peak()}")


@case
def search() -> None:
    from scipy.optimize import brentq

    from dcips_jax.theory import values

    print(f"64 values of U: first call {seconds(dc.search):.1f} s, warm {race(dc.search, turns=3)[0]:.2f} s, {peak()}")
    # The search's own sample, which no public function returns.
    model, words = dc.LinearBandit()._model, values.stream_key(0, values.SEARCH_STREAM)
    with jax.enable_x64():
        batches = [jax.jit(values.population_batch)(model, words, batch) for batch in range(values.BATCHES)]
    mass, rewards, weights, _ = (np.concatenate(column).ravel() for column in zip(*batches, strict=True))
    worth = mass * rewards
    value, roots = worth @ weights, []

    def bias(lower: float, upper: float) -> float:
        return worth @ weights.clip(1 / lower, upper) - value

    loop = seconds(lambda: roots.extend(brentq(bias, 1, 1e3, (u,), rtol=1e-4) if bias(1, u) > 0 else 1 for u in GRID))
    gap = np.abs(dc.search().table["lower"].to_numpy() / roots - 1).max()
    print(f"brentq loop on the same {len(weights):,} draws: {loop:.1f} s; largest gap in L {gap:.3%}")


def write_log(path: Path, rows: int) -> None:
    def part(seed: int) -> pl.LazyFrame:
        rng, size = np.random.default_rng(seed), rows // 10
        logging, target = rng.beta(2, 1, size), rng.random(size) * 2 / 3
        return pl.LazyFrame(
            {"reward": rng.random(size) < target, "logging_propensity": logging, "target_propensity": target}
        )

    pl.concat(map(part, range(10))).sink_parquet(path)


@case
def evaluate() -> None:
    with tempfile.TemporaryDirectory() as folder:
        paths = {rows: Path(folder, f"{rows}.parquet") for rows in (10**6, 10**7)}
        for rows, path in paths.items():
            write_log(path, rows)
            print(f"{rows:,} rows: first call {seconds(functools.partial(dc.evaluate, path)):.1f} s, {peak()}")
        small, large = race(*(functools.partial(dc.evaluate, path) for path in paths.values()), turns=3)
        print(f"warm: {small:.2f} s and {large:.1f} s ({large / small:.1f}x), {peak()}")
        log, result = pl.read_parquet(paths[10**6]), dc.evaluate(paths[10**6])
    r, w = log["reward"].to_numpy().astype(float), (log["target_propensity"] / log["logging_propensity"]).to_numpy()
    result.surface()
    ours, loop = race(result.surface, lambda: [np.mean(r * np.minimum(w, upper)) for upper in GRID], turns=9)
    print(f"64 x 64 surface on 1,000,000 rows: {ours:.3f} s; NumPy loop over 64 values of U alone: {loop:.3f} s")


@case
def compare() -> None:
    import plain

    from dcips_jax.engine.repetitions import Repetitions
    from dcips_jax.theory.values import stream_key

    print(f"default suite: first call {seconds(dc.compare):.0f} s, warm {seconds(dc.compare):.0f} s, {peak()}")
    # The comparison's own logs, which no public function returns.
    bandit, found = dc.LinearBandit(), []
    logs = jax.vmap(Repetitions(bandit._model, stream_key(0, 0), 300).log)(np.arange(2000))
    rewards, weights = np.array(logs, float)[..., 0]
    run = functools.partial(dc.compare, bandit, repetitions=2000)
    ours, loop = race(run, lambda: found.append(list(map(plain.estimates, rewards, weights))))
    table = run().table
    gap = np.abs(
        ((pl.DataFrame(found[0]).to_numpy() - table["target_value"][0]) ** 2).mean(0) / table["mse"].to_numpy() - 1
    )
    print(
        f"paper's setting, with sampling and intervals: {ours:.3f} s; NumPy loop, with neither: {loop:.2f} s ", end=""
    )
    print(f"({loop / ours:.1f}x); largest gap in MSE {gap.max():.1e}")


@case
def lists() -> None:
    import plain

    rng = np.random.default_rng(0)
    for environment in (dc.Ranking(), dc.Ranking(estimator="whole_list"), dc.Slate()):
        draw = plain.list_sampler(environment)

        def loop(draw: Callable[[np.random.Generator], plain.Log] = draw) -> None:
            sums = np.zeros((4, 64, 64))
            for _ in range(1000):
                r, w = (array.ravel() for array in draw(rng))
                sums += np.cumprod([np.maximum(np.minimum(w, GRID[:, None, None]), 1 / GRID[:, None]) @ r / 300] * 4, 0)

        run = functools.partial(dc.sweep, environment, repetitions=1000)
        first, ours, numpy = seconds(run), race(run)[0], seconds(loop)
        name = f"{type(environment).__name__} {getattr(environment, 'estimator', '')}".strip()
        print(f"{name}, 1,000 repetitions: first call {first:.1f} s, warm {ours:.3f} s; ", end="")
        print(f"NumPy {numpy:.1f} s ({numpy / ours:.0f}x); {peak()}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        CASES[sys.argv[2]]()
    elif unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"Unknown case {unknown.pop()!r}. Choose from: {', '.join(CASES)}.")
    else:
        print(f"Python {sys.version.split()[0]}, jax {jax.__version__}, {os.cpu_count()} cores")
        for name in sys.argv[1:] or CASES:
            print(f"\n[{name}]", flush=True)
            variables = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
            subprocess.run([sys.executable, __file__, "--here", name], check=True, env=variables)
