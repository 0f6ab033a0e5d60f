"""Where double clipping wins: the factorial studies, lists, and the suite."""

import functools

import numpy as np
import polars as pl

import dcips_jax as dc
from dcips_jax.studies.study_file import BUNDLED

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
    study = BUNDLED / "lists.toml"
    unclipped = pl.col("mse").filter(upper=np.inf, lower=np.inf).first()
    settings = dc.sweep(study, seed=seed).table.group_by("scenario", "logging_sharpness", maintain_order=True)
    best = settings.agg(**{name: _BEST[name] / unclipped for name in ("best_cips", "best_dcips")})
    rivals = dc.compare(study, seed=seed).table.pivot("estimator", index="scenario", values="relative_mse")
    table = best.rename({"scenario": "structure", "logging_sharpness": "sharpness"}).hstack(
        rivals.drop("scenario", "ips")
    )
    whole = pl.when(pl.col("structure").str.starts_with("Slate")).then("snips_slate").otherwise("snips_pooled")
    return table.with_columns(snips_whole=whole).drop("snips_slate", "snips_pooled")


@functools.cache
def suite(seed: int) -> pl.DataFrame:
    return dc.compare(seed=seed).table
