"""Ways to choose an estimator's constants from one log, on the five bundled families.

Usage: python -m experiments.self_tuning [regret] [rivals]

`regret` sets the rules for dcIPS beside its best constants in hindsight, and `rivals` races the other estimators with
their constants self-tuned.
"""

import sys

import jax
import polars as pl

import dcips_jax as dc
from dcips_jax.gallery import choices
from dcips_jax.kernels.self_tuned.rules import RULES
from experiments.contest import GOOD_OVERLAP, geometric_mean, show

STRENGTHS = "0,0.001:1:7"
RIVALS = {
    "cips": {"upper": choices.GRID["upper"]},
    "capped_snips": {"upper": choices.GRID["upper"]},
    "subgaussian": {"subgaussian_lambda": STRENGTHS},
    "log_sum_exp": {"lse_lambda": STRENGTHS},
    "logarithmic_smoothing": {"smoothing_lambda": STRENGTHS},
    "implicit_exploration": {"exploration_gamma": STRENGTHS},
}
RIVALS_WITH_MODEL = {
    "switch": {"switch_threshold": "0,0.3:300:7,inf"},
    "shrinkage": {"shrinkage_lambda": "0.001,0.1:100000:7,inf"},
    "cab": {"cab_threshold": "0,0.3:300:7,inf"},
}
FAMILIES_WITH_MODEL = ("synthetic", "supervised")


def of_estimator(name: str, column: str) -> pl.Expr:
    """One estimator's value, on every row of its scenario."""
    return pl.col(column).filter(estimator=name).first().over("family", "scenario")


def by_family(table: pl.DataFrame, ratio: pl.Expr) -> pl.DataFrame:
    """For each estimator, the ratio's geometric mean in each family, and its worst. A † marks unreliable MSEs."""
    has_sales = pl.col("scenario").str.contains("sales") & (pl.col("family") == "production")
    table = table.with_columns(ratio=ratio, family=pl.when(has_sales).then(pl.lit("sales")).otherwise("family"))

    def cell(rows: pl.Expr) -> pl.Expr:
        mean = geometric_mean(pl.col("ratio").filter(rows)).round_sig_figs(3).cast(str)
        return mean + pl.when(pl.col("reliable").filter(rows).all()).then(pl.lit("")).otherwise(pl.lit(" †"))

    columns = {"paper": cell((pl.col("family") == "suite") & (pl.col("scenario") == "paper"))}
    for family in table["family"].unique(maintain_order=True):
        columns[family] = cell(pl.col("family") == family)
    by_estimator = table.group_by("estimator", maintain_order=True)
    return by_estimator.agg(**columns, all=geometric_mean(pl.col("ratio")), worst=pl.max("ratio"))


def regret_table() -> pl.DataFrame:
    estimators = choices.rules() | {"auto": "auto", "beta_ips": "beta_ips"}
    for rule in ("least_mse", "cross_validation"):
        estimators[f"{rule}, by beta_ips"] = dc.self_tuning("dcips", choices.GRID, rule, reference="beta_ips")

    tables = []
    for name in choices.FAMILIES:
        study = choices.family(name)
        table = dc.compare(study, estimators=estimators).table
        best = choices.in_hindsight(study, study["seed"]).with_columns(table["scenario"].unique(maintain_order=True))
        tables.append(table.join(best, on="scenario", maintain_order="left").with_columns(family=pl.lit(name)))
    return pl.concat(tables, how="diagonal_relaxed")


def show_regret(table: pl.DataFrame) -> None:
    show("MSE over that of the best constants in hindsight", by_family(table, pl.col("mse") / pl.col("best_mse")))

    compared = table.with_columns(
        over_ours=pl.col("mse") / of_estimator("select_constants", "mse"),
        width=pl.col("width") / of_estimator("ips", "width"),
    )
    summary = compared.group_by("estimator", maintain_order=True).agg(
        scenarios=pl.len(),
        less_mse_than_ours=(pl.col("over_ours") < 1).sum(),
        least_over_ours=pl.min("over_ours"),
        coverage=pl.col("coverage").filter(GOOD_OVERLAP).mean(),
        least_coverage=pl.col("coverage").filter(GOOD_OVERLAP).min(),
        width_over_ips=geometric_mean(pl.col("width").filter(GOOD_OVERLAP)),
    )
    show("Beside select_constants, and the intervals where overlap is not poor", summary)


def rivals_table(family: str) -> pl.DataFrame:
    has_model = family in FAMILIES_WITH_MODEL
    estimators: list[object] = ["beta_ips", "auto", "tuned", "dcips"]
    for rival, grid in (RIVALS | RIVALS_WITH_MODEL if has_model else RIVALS).items():
        estimators += [rival, *(dc.self_tuning(rival, grid, rule) for rule in RULES)]

    jax.clear_caches()  # These programs are large.
    result = dc.compare(choices.family(family), estimators=estimators, prepare="fit_rewards" if has_model else None)
    return result.table.with_columns(family=pl.lit(family))


def show_rivals(table: pl.DataFrame) -> None:
    show("MSE over that of auto", by_family(table, pl.col("mse") / of_estimator("auto", "mse")))


def main(*parts: str) -> None:
    if "regret" in parts or not parts:
        show_regret(regret_table())
    if "rivals" in parts or not parts:
        show_rivals(pl.concat(map(rivals_table, choices.FAMILIES), how="diagonal_relaxed"))


if __name__ == "__main__":
    main(*sys.argv[1:])
