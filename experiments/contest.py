"""The tables that compare estimators in the manual.

Usage: python -m experiments.contest [field] [papers] [flaws] [models] [fitted]
"""

import sys
from pathlib import Path

import polars as pl

import dcips_jax as dc
from dcips_jax.gallery.findings import field as field_table
from dcips_jax.gallery.findings import relative_to_beta_ips
from dcips_jax.studies.spec.study_file import read_study_file

SMALL_FLAWS = ("no flaw", "float32", "4 digits", "3 digits", "2% noise", "8% noise", "0.45% unlogged")
LOSS = 1.25  # An MSE of over this many times that of beta-IPS is listed as a loss.
LOW_COVERAGE = 0.93

WITHOUT_MODEL = ("all", "log_sum_exp", "logarithmic_smoothing", "implicit_exploration", "exponential_smoothing")
WITH_MODEL = ("dm", "dr", "sndr", "switch", "shrinkage", "dr_dcips", "cab")

GOOD_OVERLAP = pl.col("effective_sample_size") >= 30
OVER_BETA_IPS = pl.col("mse_over_beta_ips")
WIDTH_RATIO = (pl.col("lift_width") / pl.col("plain_lift_width")).alias("width ratio")


def geometric_mean(ratio: pl.Expr) -> pl.Expr:
    return ratio.log().mean().exp()


def show(title: str, table: pl.DataFrame) -> None:
    print(title)
    print(table.write_csv(float_precision=3))


def field() -> None:
    """Every estimator, on the scenarios of the suite, the confirmation study and the production study."""
    table = field_table(0, WITHOUT_MODEL)
    show("All scenarios", standings(table))
    show("Held out", standings(table.filter("held_out")))

    winners = table.sort("mse").group_by("study", "scenario").first()
    show("The least MSE", winners.group_by("estimator").agg(pl.len(), pl.sum("reliable")).sort("len"))
    show_our_weaknesses(table)
    show_lifts(table)


def papers() -> None:
    """Every estimator on the field's own kinds of study, with a ridge that is fitted to each log."""
    tables = []
    for name in ("synthetic", "supervised"):
        table = dc.compare(name, estimators=[*WITHOUT_MODEL, *WITH_MODEL]).table
        part = pl.col("scenario").str.extract("^(gaussian|unsupported)")
        tables.append(table.with_columns(study=part.fill_null(name)))
    table = relative_to_beta_ips(pl.concat(tables, how="diagonal"), setting=["scenario"])

    by_study = table.group_by("study", "estimator", maintain_order=True).agg(
        scenarios=pl.len(),
        mean=geometric_mean(OVER_BETA_IPS),
        worst=OVER_BETA_IPS.max(),
        unreliable=(~pl.col("reliable")).sum(),
        failing=(pl.col("failures") > 0).sum(),
        coverage=pl.col("coverage").mean(),
        least_coverage=pl.col("coverage").filter(GOOD_OVERLAP).min(),
        width=geometric_mean(pl.col("width")),
    )
    show("MSE relative to beta-IPS", by_study)
    show("By scenario", table.pivot("estimator", index="scenario", values="mse_over_beta_ips"))

    winners = table.filter(pl.col("mse").is_finite()).sort("mse").group_by("scenario").first()
    show("The least MSE", winners.group_by("study", "estimator").len().sort("study", "len"))


def standings(table: pl.DataFrame) -> pl.DataFrame:
    """Each estimator's MSE relative to beta-IPS, where that is reliable and where not, and its least coverage."""
    has_reference = pl.col("beta_ips_reliable")
    columns = {
        "scenarios": has_reference.sum(),
        "unreliable": (~pl.col("reliable")).filter(has_reference).sum(),
        "mean": geometric_mean(OVER_BETA_IPS.filter(has_reference)),
        "worst": OVER_BETA_IPS.filter(has_reference).max(),
    }
    for study in table["study"].unique(maintain_order=True):
        columns[study] = geometric_mean(OVER_BETA_IPS.filter(has_reference, study=study))
    columns["the rest"] = geometric_mean(OVER_BETA_IPS.filter(~has_reference))
    columns["least coverage"] = pl.col("coverage").filter(GOOD_OVERLAP).min()

    return table.group_by("estimator").agg(**columns).sort("mean")


def show_our_weaknesses(table: pl.DataFrame) -> None:
    ours = table.filter(pl.col("estimator").is_in(["auto", "tuned", "dcips"]))

    losses = ours.filter(OVER_BETA_IPS > LOSS)
    show("Losses", losses.select("study", "scenario", "held_out", "estimator", OVER_BETA_IPS, "beta_ips_reliable"))

    short = ours.filter(GOOD_OVERLAP, pl.col("coverage") < LOW_COVERAGE)
    show(f"Coverage below {LOW_COVERAGE:.0%}", short.select("scenario", "held_out", "estimator", "coverage"))

    poor = ours.filter(~GOOD_OVERLAP, estimator="auto")
    show("Poor overlap", poor.select("scenario", "coverage", "overlap_warning_rate"))


def show_lifts(table: pl.DataFrame) -> None:
    # Every estimator's row repeats the columns of the lift, so any one of them will do.
    lifts = table.filter(GOOD_OVERLAP, estimator="ips")
    lifts = lifts.select("scenario", "lift_coverage", WIDTH_RATIO)
    show("The lift's least coverage", lifts.sort("lift_coverage").head(8))

    is_close = pl.col("scenario").str.contains("small change|mild")
    show("Close policies", lifts.filter(is_close))


def flaws() -> None:
    """The worst case of each estimator, and of the lift, under each flaw in the propensities."""
    labels = pl.col("scenario").str.split("; ")
    table = dc.compare("flaws").table
    table = table.with_columns(policies=labels.list.first(), flaw=labels.list.last())

    for measure, worst in (("relative_mse", "max"), ("coverage", "min")):
        by_flaw = table.pivot("estimator", index="flaw", values=measure, aggregate_function=worst)
        show(f"The {worst} of {measure} over the pairs of policies", by_flaw)

    lifts = table.filter(pl.col("flaw").is_in(SMALL_FLAWS), estimator="ips")
    decided = 1 - pl.col("undecided_rate")
    by_policies = lifts.group_by("policies", maintain_order=True).agg(
        pl.min("lift_coverage"),
        width=WIDTH_RATIO.max(),
        decided=decided.max(),
    )
    show("The lift under small flaws", by_policies)


def models() -> None:
    """What a reward model gains at each quality, and what a floor gains on top of it."""
    table = relative_to_beta_ips(dc.compare("models").table, setting=["scenario"])
    by_quality = table.group_by("model_quality", "estimator", maintain_order=True)
    means = by_quality.agg(geometric_mean(OVER_BETA_IPS))
    show("MSE relative to beta-IPS", means.pivot("model_quality", index="estimator"))
    show("Unreliable rows", table.group_by("estimator", maintain_order=True).agg((~pl.col("reliable")).sum()))

    # The same caps with and without a floor, on the same logs.
    study = dict(read_study_file(Path("models")))
    study.pop("estimators", None)
    grid = {"upper": "1,2,5,10,20,50,inf", "lower": "1,1.5,2,5,inf"}
    swept = dc.sweep(study, estimator="dr_dcips", grid=grid).table

    best = pl.col("mse").min()
    best_without_floor = pl.col("mse").filter(pl.col("lower").is_infinite()).min()
    by_setting = swept.group_by("scenario", "model_quality", maintain_order=True)
    gains = by_setting.agg(floor=best / best_without_floor, reliable=pl.col("reliable").sort_by("mse").first())
    show("The best (U, L) over the best U alone, in hindsight", gains)


def fitted() -> None:
    """What each kind of fit gains, relative to beta-IPS with the true propensities, where rewards are binary."""
    fits = {
        "ridge": "fit_rewards",
        "logistic": {"name": "fit_rewards", "model": "logistic"},
        "ridge of the whole log": {"name": "fit_rewards", "folds": 1},
        "ridge and propensities": ["fit_propensities", "fit_rewards"],
    }
    study = read_study_file(Path("synthetic"))
    left_out = ("gaussian", "unsupported", "250 actions")
    study["scenario"] = [each for each in study["scenario"] if not each["name"].startswith(left_out)]
    estimators = ["beta_ips", "auto", "dm", "dr", "sndr", "shrinkage"]

    tables = []
    for name, prepare in fits.items():
        table = dc.compare(study, estimators=estimators, prepare=prepare, repetitions=1000).table
        tables.append(table.with_columns(fit=pl.lit(name)))
    table = relative_to_beta_ips(pl.concat(tables), setting=["scenario"])  # The first of each is with the ridge alone.

    by_fit = table.group_by("fit", "estimator", maintain_order=True)
    means = by_fit.agg(geometric_mean(OVER_BETA_IPS), pl.mean("coverage"), pl.len(), (~pl.col("reliable")).sum())
    show("MSE relative to beta-IPS", means)


EXPERIMENTS = {"field": field, "papers": papers, "flaws": flaws, "models": models, "fitted": fitted}

if __name__ == "__main__":
    for name in sys.argv[1:] or EXPERIMENTS:
        EXPERIMENTS[name]()
