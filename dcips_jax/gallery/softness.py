"""Soft clipping and the gradient search, in the paper's setting."""

import functools
import itertools

import jax
import numpy as np
import polars as pl

import dcips_jax as dc
from dcips_jax.estimators.soft import VARIANTS
from dcips_jax.gallery.paper import theory

_LONG_LOG_ROUNDS = 200_000
_POPULATION_ROUNDS = 2**22
_LARGEST_ROOT = 1e3


def curves(seed: int) -> pl.DataFrame:
    """Each variant of the soft clip at three temperatures, and the hard clip. Nothing in it is random."""
    upper = 4
    lower = 4
    weights = np.geomspace(0.02, 50, 121)
    hard = weights.clip(1 / lower, upper)

    tables = []
    for variant, temperature in itertools.product(VARIANTS, (1.0, 0.3, 0.1)):
        soft = dc.soft_clip(weights, upper, lower, temperature, variant)
        columns = {
            "variant": variant,
            "temperature": temperature,
            "weight": weights,
            "soft": np.asarray(soft, float),
            "hard": hard,
        }
        tables.append(pl.DataFrame(columns))
    return pl.concat(tables)


def temperature_error(seed: int) -> pl.DataFrame:
    """The worst errors that softness causes, over six values of U, each with the L that cancels its bias.

    `estimate_error` is the gap between the soft and the hard estimate on one long log. `lower_error` is the relative
    error of the L that a search reaches if its temperature never falls.
    """
    uppers = np.array([2.0, 5, 10, 20, 50, 100])
    lowers = dc.search(upper=uppers, seed=seed).table["lower"].to_numpy()

    drawn_rewards, drawn_weights = dc.LinearBandit().sample(jax.random.key(seed), _LONG_LOG_ROUNDS)
    rewards = np.asarray(drawn_rewards, float)
    weights = np.asarray(drawn_weights, float)

    rows = []
    for variant, temperature in itertools.product(VARIANTS, (0.01, 0.03, 0.1, 0.3, 1.0)):
        gaps = []
        with jax.enable_x64():
            for upper, lower in zip(uppers, lowers, strict=True):
                soft = dc.soft_dcips(rewards, weights, upper, lower, temperature, variant)
                hard = dc.dcips(rewards, weights, upper, lower)
                gaps.append(abs(float(soft - hard)))

        held_fixed = dc.search(upper=uppers, seed=seed, variant=variant, temperature=(temperature, temperature))
        assert held_fixed.trace is not None
        last_step = held_fixed.trace.filter(pl.col("step") == pl.col("step").max())
        relative_errors = np.abs(last_step["lower"].to_numpy() / lowers - 1)

        row = {
            "variant": variant,
            "temperature": temperature,
            "estimate_error": max(gaps),
            "lower_error": relative_errors.max(),
        }
        rows.append(row)
    return pl.DataFrame(rows)


def best_lower(seed: int) -> pl.DataFrame:
    """For each U, the searched L, beside Brent's root of the hard clip's bias on an independent sample."""
    from scipy.optimize import brentq  # It is slow to import, and the other figures do without it.

    zero_bias = _searched(seed, "bias")
    least_mse = _searched(seed, "mse")

    with jax.enable_x64():
        key_data = jax.random.key_data(jax.random.key(seed))
        population = dc.LinearBandit().sample_population(key_data, _POPULATION_ROUNDS)
    assert population is not None
    weights = np.asarray(population.weights, float)
    reward_mass = np.asarray(population.mass, float) * np.asarray(population.rewards, float)

    def bias(lower: float, upper: float) -> float:
        return reward_mass @ (weights.clip(1 / lower, upper) - weights)

    roots = []
    for upper in zero_bias["upper"]:
        # The bias falls as L rises, so it has a root only if it is positive at L = 1.
        if bias(1, upper) > 0:
            roots.append(brentq(bias, 1, _LARGEST_ROOT, args=(upper,), rtol=1e-6))
        else:
            roots.append(None)

    return zero_bias.select(
        "upper",
        zero_bias_lower=pl.when(pl.col("status") == "ok").then("lower"),
        least_mse_lower=least_mse["lower"],
        brent_lower=pl.Series(roots, dtype=pl.Float64),
    )


def searched_mse(seed: int) -> pl.DataFrame:
    """For each U, the MSE with no floor, with L = U, and with the L that each search finds."""
    moments = theory(seed)
    without_floor = moments.filter(lower=np.inf)
    diagonal = moments.filter(pl.col("upper") == pl.col("lower"))

    return _searched(seed, "bias").select(
        "upper",
        cips=without_floor["mse"],
        equal=diagonal["mse"],
        zero_bias="mse",
        least_mse=_searched(seed, "mse")["mse"],
    )


def paths(seed: int) -> pl.DataFrame:
    """The steps of a joint search from ten starts, followed by the MSE over the finite grid."""
    start_uppers = [1.2, 1.5, 3, 4, 9, 15, 25, 50, 70, 80]
    start_lowers = [4, 70, 20, 1.2, 60, 8, 1.5, 40, 4, 1.3]
    trace = dc.search(objective="joint", upper=start_uppers, start_lower=start_lowers, seed=seed).trace
    assert trace is not None

    steps = trace.select("row", "step", "upper", "lower")
    cells = theory(seed).filter(pl.col("lower").is_finite()).select("upper", "lower", "mse")
    return pl.concat([steps, cells], how="diagonal")


@functools.cache
def _searched(seed: int, objective: str) -> pl.DataFrame:
    return dc.search(objective=objective, seed=seed).table
