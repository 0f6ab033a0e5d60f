"""The tables that compare estimators in the manual.

Usage: python -m experiments.contest [field] [flaws] [models]
"""

import sys
from pathlib import Path

import polars as pl

import dcips_jax as dc
from dcips_jax.gallery.findings import field as field_table
from dcips_jax.studies.study_file import read_study_file

SMALL_FLAWS = "no flaw", "float32", "4 digits", "3 digits", "2% noise", "8% noise", "0.45% unlogged"
WELL_COVERED = pl.col("effective_sample_size") >= 30


def mean(ratio: pl.Expr) -> pl.Expr:
    return ratio.log().mean().exp()


def show(title: str, table: pl.DataFrame) -> None:
    print(title, table.write_csv(float_precision=3), sep="\n")


def field() -> None:
    table, ratio = field_table(0), pl.col("mse_over_beta_ips")
    for title, rows in ("All scenarios", table), ("Held out", table.filter("held_out")):
        by_study = {name: mean(ratio.filter(study=name)) for name in table["study"].unique(maintain_order=True)}
        coverage = pl.col("coverage").filter(WELL_COVERED)
        summary = {"mean": mean(ratio), "worst": ratio.max(), "least coverage": coverage.min(), **by_study}
        show(title, rows.group_by("estimator").agg(**summary).sort("mean"))
    ours = table.filter(pl.col("estimator").is_in(["auto", "tuned", "dcips"]))
    show("Losses", ours.filter(ratio > 1.25).select("study", "scenario", "held_out", "estimator", ratio))
    short = ours.filter(WELL_COVERED, pl.col("coverage") < 0.93)
    show("Coverage below 93%", short.select("scenario", "held_out", "estimator", "coverage"))
    poor = ours.filter(~WELL_COVERED, estimator="auto")
    show("Poor overlap", poor.select("scenario", "coverage", "overlap_warning_rate"))

    lifts = table.filter(WELL_COVERED, estimator="ips")
    widths = (pl.col("lift_width") / pl.col("plain_lift_width")).alias("width ratio")
    show("The lift's least coverage", lifts.sort("lift_coverage").select("scenario", "lift_coverage", widths).head(8))
    close = lifts.filter(pl.col("scenario").str.contains("small change|mild"))
    show("Close policies", close.select("scenario", "lift_coverage", widths))


def flaws() -> None:
    table = dc.compare("flaws").table.with_columns(
        policies=pl.col("scenario").str.split("; ").list.first(), flaw=pl.col("scenario").str.split("; ").list.last()
    )
    for name, worst in ("relative_mse", "max"), ("coverage", "min"):
        by_flaw = table.pivot("estimator", index="flaw", values=name, aggregate_function=worst)
        show(f"The {worst} of {name} over the pairs of policies", by_flaw)
    lifts = table.filter(pl.col("flaw").is_in(SMALL_FLAWS), estimator="ips").group_by("policies", maintain_order=True)
    width, decided = pl.col("lift_width") / pl.col("plain_lift_width"), 1 - pl.col("undecided_rate")
    show("The lift under small flaws", lifts.agg(pl.min("lift_coverage"), width=width.max(), decided=decided.max()))


def models() -> None:
    table = dc.compare("models").table.group_by("model_quality", "estimator", maintain_order=True)
    means = table.agg(mean(pl.col("relative_mse")))
    show("MSE relative to IPS", means.pivot("model_quality", index="estimator"))

    # The same caps with and without a floor, on the same logs.
    grid = {"upper": "1,2,5,10,20,50,inf", "lower": "1,1.5,2,5,inf"}
    study = {key: value for key, value in read_study_file(Path("models")).items() if key != "estimators"}
    swept = dc.sweep(study, estimator="dr_dcips", grid=grid).table
    gain = (pl.col("mse").min() / pl.col("mse").filter(pl.col("lower").is_infinite()).min()).alias("floor")
    gains = swept.group_by("scenario", "model_quality", maintain_order=True).agg(gain)
    show("The best (U, L) over the best U alone, in hindsight", gains.pivot("model_quality", index="scenario"))


if __name__ == "__main__":
    for name in sys.argv[1:] or ("field", "flaws", "models"):
        {"field": field, "flaws": flaws, "models": models}[name]()
