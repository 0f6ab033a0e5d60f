"""The constants that each rule chooses from a log, beside the best ones in hindsight."""

from typing import Any

import polars as pl

import dcips_jax as dc
from dcips_jax.studies.spec.estimators import Spelling
from dcips_jax.studies.spec.study import default_suite
from dcips_jax.studies.spec.study_file import BUNDLED, read_study_file

FAMILIES = ("suite", "confirmation", "production", "synthetic", "supervised")
GRID = {"upper": "1:300:8,inf", "lower": "1,1.5,3,10,inf"}  # The rules' candidates.
LOGS = 1000

_FINE_GRID = "1:1000:60,inf"


def family(name: str) -> dict[str, Any]:
    """A bundled study, with no estimators and no fitted model."""
    study = default_suite() if name == "suite" else read_study_file(BUNDLED / f"{name}.toml")
    return {key: value for key, value in study.items() if key not in ("estimators", "prepare")} | {"repetitions": LOGS}


def rules() -> dict[str, Spelling]:
    return {
        "select_constants": "dcips",
        "SLOPE": dc.self_tuning("dcips", GRID, "slope"),
        "Least estimated MSE": dc.self_tuning("dcips", GRID, "least_mse"),
        "Cross-validation": dc.self_tuning("dcips", GRID, "cross_validation"),
    }


def in_hindsight(study: dict[str, Any], seed: int) -> pl.DataFrame:
    """Each setting's best U and L on the logs of another seed, and their MSE on the logs of this one."""
    chosen = dc.sweep(study, upper=_FINE_GRID, lower=_FINE_GRID, seed=seed + 1).summary()
    judged = dc.sweep(study, upper=_FINE_GRID, lower=_FINE_GRID, seed=seed).table

    cell = chosen.columns[: chosen.columns.index("lower") + 1]
    best = judged.join(chosen, on=cell, how="semi", maintain_order="left")
    return best.select(best_upper="upper", best_lower="lower", best_mse="mse")


def chosen_constants(seed: int) -> pl.DataFrame:
    """Each rule's U and L on every log of the first scenario of each family, and its regret there."""
    tables = []
    for name in FAMILIES:
        study = family(name)
        study["scenario"] = study["scenario"][:1]
        if name == "supervised":
            study["environment"]["dataset"] = "digits"

        result = dc.compare(study, estimators=rules(), seed=seed, keep_estimates=True)
        assert result.repetitions is not None
        errors = result.table.select("estimator", "mse", "reliable").join(in_hindsight(study, seed), how="cross")
        regrets = errors.with_columns(regret=pl.col("mse") / pl.col("best_mse")).drop("mse", "best_mse")

        constants = pl.col("upper", "lower").round_sig_figs(2)
        choices = result.repetitions.filter(pl.col("estimator") != "ips").select("scenario", "estimator", constants)
        shares = choices.group_by(pl.all(), maintain_order=True).agg(share=pl.len() / LOGS)
        table = shares.join(regrets, on="estimator", maintain_order="left")
        tables.append(table.select(pl.lit(name).alias("family"), pl.all()))
    return pl.concat(tables)
