"""Where double clipping wins: the factorial studies, lists, and the contest of all estimators."""

import functools

import numpy as np
import polars as pl

import dcips_jax as dc
from dcips_jax.studies.study import default_suite
from dcips_jax.studies.study_file import BUNDLED, read_study_file

_BEST = {
    "best_cips": pl.col("cips_mse").min(),
    "best_equal": pl.col("mse").filter(pl.col("upper") == pl.col("lower")).min(),
    "best_dcips": pl.col("mse").min(),
}


def when_it_wins(seed: int) -> pl.DataFrame:
    factors = {
        "rounds": ("Rounds $n$", "rounds", "rounds"),
        "divergence": ("Sharpness of the target policy", "target_sharpness", "target_sharpness"),
        "sparsity": ("Reward rate under logging", "reward_threshold", "logging_value"),
    }
    tables = []
    for file, (title, varied, shown) in factors.items():
        table = dc.sweep(BUNDLED / f"{file}.toml", seed=seed).table
        best = table.group_by("scenario", varied, maintain_order=True).agg(
            level=pl.col(shown).first().cast(float), **_BEST
        )
        ratios = {
            f"{name}_over_cips": best[column] / best["best_cips"]
            for name, column in (("equal", "best_equal"), ("free", "best_dcips"))
        }
        tables.append(best.drop(varied).select(pl.lit(title).alias("factor"), pl.all(), **ratios))
    return pl.concat(tables)


def lists(seed: int) -> pl.DataFrame:
    """MSE relative to the unclipped estimator. The sweep and the comparison see the same logs."""
    study = read_study_file(BUNDLED / "lists.toml")
    grid, estimators = study.pop("grid"), study.pop("estimators")
    unclipped = pl.col("mse").filter(upper=np.inf, lower=np.inf).first()
    settings = dc.sweep(study, grid=grid, seed=seed).table.group_by(
        "scenario", "logging_sharpness", maintain_order=True
    )
    best = settings.agg(**{name: _BEST[name] / unclipped for name in ("best_cips", "best_dcips")})
    rivals = dc.compare(study, estimators=estimators, seed=seed).table
    rivals = rivals.pivot("estimator", index="scenario", values="relative_mse")
    table = best.rename({"scenario": "structure", "logging_sharpness": "sharpness"}).hstack(
        rivals.drop("scenario", "ips")
    )
    whole = pl.when(pl.col("structure").str.starts_with("Slate")).then("snips_slate").otherwise("snips_pooled")
    return table.with_columns(snips_whole=whole).drop("snips_slate", "snips_pooled")


@functools.cache
def field(seed: int) -> pl.DataFrame:
    """Every estimator on the three bundled families of clean scenarios, each at its own seed plus `seed`."""
    others = {name: read_study_file(BUNDLED / f"{name}.toml") for name in ("confirmation", "production")}
    tables = []
    for name, study in ({"suite": default_suite()} | others).items():
        table = dc.compare(study, estimators=["all"], lift=True, seed=study["seed"] + seed).table
        tables.append(table.select(pl.lit(name).alias("study"), pl.all()))
    reference = pl.col("mse").filter(estimator="beta_ips").first().over("study", "scenario")
    return pl.concat(tables, how="diagonal").with_columns(mse_over_beta_ips=pl.col("mse") / reference)


def suite(seed: int) -> pl.DataFrame:
    table = field(seed).filter(study="suite")
    return table.select(table.columns[1 : table.columns.index("repetitions") + 1])


def frontier(seed: int) -> pl.DataFrame:
    """Each estimator's average and worst MSE relative to beta-IPS, on the scenarios that were held out."""
    held_out, ratio = field(seed).filter("held_out"), pl.col("mse_over_beta_ips")
    is_production = pl.col("study") == "production"
    families = {"All held-out": pl.lit(True), "Production-like": is_production, "The others": ~is_production}
    return pl.concat(
        held_out.filter(wanted)
        .group_by(pl.lit(name).alias("family"), "estimator", maintain_order=True)
        .agg(scenarios=pl.len(), average=ratio.log().mean().exp(), worst=ratio.max())
        for name, wanted in families.items()
    )
