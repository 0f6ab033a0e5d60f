"""The paper's experiment."""

import functools

import polars as pl

import dcips_jax as dc
from dcips_jax.grids import DEFAULT_GRID

WITH_CIPS = f"{DEFAULT_GRID},inf"
_COLUMNS = "upper", "lower", "mean", "mean_se", "bias", "bias_se", "variance", "mse", "mse_se"


def _paths(table: pl.DataFrame) -> pl.DataFrame:
    on_path = pl.col("lower").is_infinite() | (pl.col("lower") == pl.col("upper"))
    return table.filter(on_path).select(pl.col("^(" + "|".join(_COLUMNS) + ")$"), "target_value", "logging_value")


@functools.cache
def as_published(seed: int) -> pl.DataFrame:
    """100 repetitions. As in the paper, the logging reward is the one observed: dcIPS at U = L = 1."""
    table = dc.sweep(lower=WITH_CIPS, repetitions=100, seed=seed).table
    return _paths(table).with_columns(logging_value=table.filter(upper=1, lower=1)["mean"].item())


@functools.cache
def _precise(seed: int) -> pl.DataFrame:
    return dc.sweep(lower=WITH_CIPS, repetitions=100_000, seed=seed).table


@functools.cache
def theory(seed: int) -> pl.DataFrame:
    return dc.population_moments(lower=WITH_CIPS, seed=seed).table


def with_theory(seed: int) -> pl.DataFrame:
    tables = {"simulation": _precise(seed), "theory": theory(seed)}
    return pl.concat(
        [_paths(table).select(pl.lit(name).alias("source"), pl.all()) for name, table in tables.items()],
        how="diagonal",
    )


def maps(seed: int) -> pl.DataFrame:
    return (
        _precise(seed).filter(pl.col("lower").is_finite()).select("upper", "lower", "bias", "bias_se", "mse", "mse_se")
    )
