"""Soft clipping and the gradient search, in the paper's setting."""

import functools
import itertools

import jax
import numpy as np
import polars as pl
from scipy.optimize import brentq

import dcips_jax as dc
from dcips_jax.estimators.soft import VARIANTS
from dcips_jax.gallery.paper import theory


def curves(seed: int) -> pl.DataFrame:
    weights = np.geomspace(0.02, 50, 121)
    tables = []
    for variant, temperature in itertools.product(VARIANTS, (1.0, 0.3, 0.1)):
        soft = np.asarray(dc.soft_clip(weights, 4, 4, temperature, variant), float)
        columns = {"weight": weights, "soft": soft, "hard": weights.clip(1 / 4, 4)}
        tables.append(pl.DataFrame({"variant": variant, "temperature": temperature} | columns))
    return pl.concat(tables)


def temperature_error(seed: int) -> pl.DataFrame:
    """The worst error over six values of U, each with the L that cancels its bias."""
    upper = np.array([2.0, 5, 10, 20, 50, 100])
    lower = dc.search(upper=upper, seed=seed).table["lower"].to_numpy()
    rewards, weights = (np.asarray(array, float) for array in dc.LinearBandit().sample(jax.random.key(seed), 200_000))
    rows = []
    for variant, temperature in itertools.product(VARIANTS, (0.01, 0.03, 0.1, 0.3, 1.0)):
        with jax.enable_x64():
            gap = max(
                abs(
                    float(
                        dc.soft_dcips(rewards, weights, u, v, temperature, variant) - dc.dcips(rewards, weights, u, v)
                    )
                )
                for u, v in zip(upper, lower, strict=True)
            )
        fixed = dc.search(upper=upper, seed=seed, variant=variant, temperature=(temperature, temperature))
        assert fixed.trace is not None
        reached = fixed.trace.filter(pl.col("step") == pl.col("step").max())["lower"].to_numpy()
        rows.append((variant, temperature, gap, np.abs(reached / lower - 1).max()))
    return pl.DataFrame(rows, ["variant", "temperature", "estimate_error", "lower_error"], orient="row")


def best_lower(seed: int) -> pl.DataFrame:
    """The searched L, beside Brent's root of the hard clip's bias on an independent sample."""
    bias, mse = _searched(seed, "bias"), _searched(seed, "mse")
    with jax.enable_x64():
        population = dc.LinearBandit().sample_population(jax.random.key_data(jax.random.key(seed)), 2**22)
    mass, rewards, weights, _ = (np.asarray(column, float) for column in population)
    worth = mass * rewards

    def root(upper: float) -> float | None:
        def gap(lower: float) -> float:
            return worth @ (weights.clip(1 / lower, upper) - weights)

        return brentq(gap, 1, 1e3, rtol=1e-6) if gap(1) > 0 else None

    return bias.select(
        "upper",
        zero_bias_lower=pl.when(pl.col("status") == "ok").then("lower"),
        least_mse_lower=mse["lower"],
        brent_lower=pl.Series([root(upper) for upper in bias["upper"]], dtype=pl.Float64),
    )


def searched_mse(seed: int) -> pl.DataFrame:
    return _searched(seed, "bias").select(
        "upper",
        cips=theory(seed).filter(lower=np.inf)["mse"],
        equal=theory(seed).filter(pl.col("upper") == pl.col("lower"))["mse"],
        zero_bias="mse",
        least_mse=_searched(seed, "mse")["mse"],
    )


def paths(seed: int) -> pl.DataFrame:
    upper = [1.2, 1.5, 3, 4, 9, 15, 25, 50, 70, 80]
    lower = [4, 70, 20, 1.2, 60, 8, 1.5, 40, 4, 1.3]
    trace = dc.search(objective="joint", upper=upper, start_lower=lower, seed=seed).trace
    assert trace is not None
    cells = theory(seed).filter(pl.col("lower").is_finite()).select("upper", "lower", "mse")
    return pl.concat([trace.select("row", "step", "upper", "lower"), cells], how="diagonal")


@functools.cache
def _searched(seed: int, objective: str) -> pl.DataFrame:
    return dc.search(objective=objective, seed=seed).table
