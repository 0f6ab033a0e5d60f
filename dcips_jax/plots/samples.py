"""The values whose distribution `error_cdf` draws: squared errors over logs, or relative MSEs over settings."""

from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.plots import lines, thinning
from dcips_jax.plots.frames import as_frame
from dcips_jax.studies.results import marks
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.results.varied import without_repeats

_MOST_PANELS = 12  # More settings are pooled.
_LEAST_SHARE = 0.05  # Of squared errors. The least would fill decades of the axis with a flat line.


class Sample(NamedTuple):
    """One estimator's values in one panel."""

    values: np.ndarray  # In rising order. A failure is inf.
    shares: np.ndarray  # The share of the whole weight that each value and the earlier ones have.
    unreliable: np.ndarray  # Some of the values.

    def share_up_to(self, x: np.ndarray) -> np.ndarray:
        return np.append(0, self.shares)[np.searchsorted(self.values, x, side="right")]

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.shares, shares)]


class Samples(NamedTuple):
    estimators: list[object]
    panels: dict[str, dict[object, Sample]]  # By title, and then by estimator.
    x_label: str
    y_label: str
    notes: list[str]
    share_left_out: float = 0  # Of the least values, which need not be on the axis.


def read(given: object, over: str | None) -> Samples:
    """The samples over "logs" or "settings". If `over` is None, they are over logs where those were kept."""
    table = as_frame(given)
    if "estimator" not in table.columns or (isinstance(given, Result) and given.study["command"] != "compare"):
        raise InputError("error_cdf draws a comparison; give a result of compare, its table or its repetitions.")

    repetitions = table if "estimate" in table.columns else None
    if isinstance(given, Result):
        repetitions = given.repetitions

    estimators = thinning.levels(table["estimator"])
    if len(estimators) > thinning.MOST_NAMED_LINES:
        raise InputError(f"The table has {len(estimators):,} estimators; filter it to {thinning.MOST_NAMED_LINES}.")

    if over == "settings" or (over is None and repetitions is None):
        return _over_settings(as_frame(table, "scenario", "relative_mse"), estimators)
    if repetitions is None:
        raise InputError(
            "There are no estimates of single logs here; give keep_estimates=True to compare, and draw its result or "
            "its repetitions."
        )
    return _over_logs(as_frame(repetitions, "scenario", "repetition", "estimate", "target_value"), estimators)


def _over_settings(table: pl.DataFrame, estimators: list[object]) -> Samples:
    table = _each_once(table, "scenario", "estimator")
    table = table.select(
        "scenario",
        "estimator",
        value=_failures_last(pl.col("relative_mse")),
        weight=1.0,
        is_unreliable=marks.is_unreliable(table, "relative_mse"),
    )

    count = table["scenario"].n_unique()
    notes = _end_notes(table, "settings") + lines.cross_notes(table["is_unreliable"])
    if table.height < count * len(estimators):
        notes.append("Some estimators lack some settings, so each curve is over those that it has.")
    return Samples(
        estimators=estimators,
        panels={"": _by_estimator(table)},
        x_label="MSE relative to IPS",
        y_label=f"Share of the {count:,} settings" if count > 1 else "Share of settings (there is one)",
        notes=notes,
    )


def _over_logs(repetitions: pl.DataFrame, estimators: list[object]) -> Samples:
    error = pl.col("estimate").cast(float) - pl.col("target_value").cast(float)
    table = _each_once(repetitions, "scenario", "estimator", "repetition").select(
        "scenario",
        "estimator",
        value=_failures_last(error**2),
        weight=1 / pl.len().over("scenario", "estimator"),
        is_unreliable=False,
    )

    if table["scenario"].n_unique() <= _MOST_PANELS:
        by_setting = thinning.by_combination(table, ["scenario"])
        panels = {str(name): _by_estimator(rows) for (name,), rows in by_setting.items()}
        x_label = "Squared error"
        notes: list[str] = []
    else:
        table, notes = _relative_to_ips(table)
        panels = {"": _by_estimator(table)}
        x_label = "Squared error / MSE of IPS in its setting"

    notes += _end_notes(table, "logs")
    return Samples(
        estimators=estimators,
        panels=panels,
        x_label=x_label,
        y_label="Share of logs",
        notes=notes,
        share_left_out=_LEAST_SHARE,
    )


def _relative_to_ips(table: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """Put the squared errors of all settings on one scale, and say so."""
    value = pl.col("value")
    scale = value.filter(pl.col("estimator") == "ips", value.is_finite()).mean().over("scenario")
    scaled = table.with_columns(scale=scale).filter(pl.col("scale") > 0, pl.col("scale").is_finite())

    count = table["scenario"].n_unique()
    if scaled.is_empty():
        raise InputError(
            f"To pool {count:,} settings takes the errors of ips as a scale, and there are none; keep its rows, or "
            f"filter to {_MOST_PANELS} settings or fewer."
        )

    pooled = scaled["scenario"].n_unique()
    notes = [
        f"The logs of {pooled:,} settings are pooled, and each setting has the same weight. For a panel of each, "
        f"filter the repetitions to {_MOST_PANELS} settings or fewer."
    ]
    if pooled < count:
        notes.append(f"Left out: {count - pooled:,} of {count:,} settings, in which IPS has no error to divide by.")
    return scaled.with_columns(value / pl.col("scale")), notes


def _each_once(table: pl.DataFrame, *keys: str) -> pl.DataFrame:
    if table.n_unique(keys) < table.height:
        raise InputError(f"The table has two rows with the same {' and '.join(keys)}; filter it to one comparison.")
    return without_repeats(table)


def _failures_last(values: pl.Expr) -> pl.Expr:
    return values.cast(float).fill_nan(None).fill_null(np.inf)


def _by_estimator(table: pl.DataFrame) -> dict[object, Sample]:
    found = {}
    for (name,), rows in thinning.by_combination(table, ["estimator"]).items():
        rows = rows.sort("value")
        weights = np.cumsum(rows["weight"].to_numpy())
        unreliable = rows.filter("is_unreliable")["value"].to_numpy()
        found[name] = Sample(values=rows["value"].to_numpy(), shares=weights / weights[-1], unreliable=unreliable)
    return found


def _end_notes(table: pl.DataFrame, units: str) -> list[str]:
    """Say which curves start above 0 or end below 1, for values that have no place on a log axis."""
    openings = {
        0.0: "Errors of exactly zero lie left of the axis, so a curve starts above 0",
        np.inf: "Failures (NaN or infinite) count as the worst errors, so a curve ends below 1",
    }
    notes = []
    for end, opening in openings.items():
        counts = table.group_by("estimator", maintain_order=True).agg((pl.col("value") == end).sum(), pl.len())
        entries = [f"{name} in {count:,} of {total:,} {units}" for name, count, total in counts.rows() if count]
        if entries:
            notes.append(f"{opening}: {'; '.join(entries)}.")
    return notes
