"""A study's table in brief: the best cell of each setting, or each estimator over all scenarios."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, check_choice
from dcips_jax.fingerprints import Json
from dcips_jax.kernels.measures import is_column_of_measure
from dcips_jax.studies.results import marks
from dcips_jax.studies.results.ranks import mean_ranks
from dcips_jax.studies.results.varied import without_repeats

FAIR_SAMPLE_SIZE = 30  # Below this effective sample size, a scenario's coverage is not held against an estimator.

#: One row of a table, by column. Each column has a type of its own.
NamedRow = dict[str, Any]

_FEWEST_WITH_INSIDE = 3  # Of an axis's values.
_Study = Mapping[str, Json]
_USUAL_MEASURES = ("mean", "bias", "variance", "mse", "cips_mse", "mse_minus_cips")


class Brief(NamedTuple):
    table: pl.DataFrame
    notes: list[str]  # What a reader must know of it.


class Winners(NamedTuple):
    """The best rows of one setting of dcIPS."""

    cips: NamedRow | None  # With no floor.
    equal: NamedRow | None  # With U = L.
    free: NamedRow


def brief(table: pl.DataFrame, study: _Study) -> Brief:
    command = study["command"]
    if command == "compare":
        return _of_comparison(without_repeats(table))
    if command == "tune":
        return Brief(table, notes=["The constants are judged on draws that the tuning never saw."])
    if command == "search":
        note = "The search knows the truth, so this is a ceiling for constants that are chosen from one log."
        return Brief(table.drop("variance", "variance_se"), notes=[note])
    return _of_grid(table, study)


def labels_of(study: _Study) -> list[str]:
    """The columns that tell the settings apart. They lead the table, and a lone setting has none."""
    names = [name for setting in study["settings"] for name in setting["labels"]]
    return list(dict.fromkeys(names))


def axes_of(study: _Study) -> dict[str, list[Json]]:
    """The values of each of the estimator's parameters."""
    if "grid" in study:
        return study["grid"]
    return {name: study[name] for name in ("upper", "lower") if name in study}


def _cell_count(study: _Study) -> int:
    return math.prod(map(len, axes_of(study).values()))


def _settings(table: pl.DataFrame, study: _Study) -> Iterator[pl.DataFrame]:
    """Each setting's rows, which are next to each other. Slices copy nothing."""
    return table.iter_slices(_cell_count(study))


def least_index(table: pl.DataFrame, column: str = "mse") -> int:
    """The row with the least value in the column, or the first row if it has no values."""
    return table[column].arg_min() or 0


def least(table: pl.DataFrame, column: str = "mse") -> NamedRow:
    return table.row(least_index(table, column), named=True)


def further_measures(table: pl.DataFrame) -> list[str]:
    """The columns of a sweep that `measures` added, without their standard errors."""
    later = table.columns[table.columns.index("mse") :]
    measured = [name for name in later if f"{name}_se" in later and not name.endswith("_value")]
    return [name for name in measured if name not in _USUAL_MEASURES]


def winners(cells: pl.DataFrame) -> Winners:
    best_cips = None
    if "cips_mse" in cells.columns:
        best_cips = least(cells, "cips_mse")
        best_cips |= {"lower": np.inf, "mse": best_cips["cips_mse"], "mse_se": best_cips["cips_mse_se"]}
        if "reliable" in cells.columns:  # The cell of the lowest floor is the nearest to cIPS.
            best_cips["reliable"] = cells.filter(upper=best_cips["upper"]).sort("lower")["reliable"][-1]
    elif np.inf in cells["lower"]:
        best_cips = least(cells.filter(lower=np.inf))

    # A grid that meets the diagonal only here and there would make U = L look worse than it is.
    finite_uppers = set(cells["upper"].unique()) - {np.inf}
    has_whole_diagonal = finite_uppers <= set(cells["lower"].unique())
    diagonal = cells.filter(pl.col("upper") == pl.col("lower"))

    best_equal = None
    if has_whole_diagonal and not diagonal.is_empty():
        best_equal = least(diagonal)
    return Winners(cips=best_cips, equal=best_equal, free=least(cells))


def _selection_notes(summary: pl.DataFrame, study: _Study) -> list[str]:
    """What must be said of the best cells of a grid."""
    notes = []
    count = _cell_count(study)
    if count > 1 and study["command"] == "sweep":
        notes.append(
            f"Each MSE is the least of up to {count:,} noisy cells, so it is biased low, and its standard error does "
            "not allow for that. A run of that cell with another seed is unbiased."
        )

    for name, values in axes_of(study).items():
        if len(values) < _FEWEST_WITH_INSIDE or not summary[name].dtype.is_numeric():
            continue
        numbers = [float(value) for value in values]
        natural_ends = (1, math.inf) if name in ("upper", "lower") else (0, math.inf)
        ends = [end for end in (min(numbers), max(numbers)) if end not in natural_ends]

        at_end = sum(value in ends for value in summary[name])
        if at_end:
            where = f" in {at_end:,} of {summary.height:,} settings" if summary.height > 1 else ""
            notes.append(f"The best {name} is at an end of its grid{where}, so a better one may lie beyond.")
    return notes


def _of_grid(table: pl.DataFrame, study: _Study) -> Brief:
    """Of a sweep, or of the population's moments."""
    labels = [name for name in labels_of(study) if name in table.columns]
    measured = [column for name in ("mse", *further_measures(table)) for column in (name, f"{name}_se")]
    best = pl.concat([cells[least_index(cells)] for cells in _settings(table, study)])
    summary = best.select(*labels, *axes_of(study), *measured, marks.FLAG)

    if "estimator" not in study:
        by_setting = [winners(cells) for cells in _settings(table, study)]
        summary = _with_mse(summary, "cips_mse", [each.cips for each in by_setting])
        summary = _with_mse(summary, "equal_mse", [each.equal for each in by_setting])

    summary = marks.flags_last(summary.with_columns(best["target_value"]))
    return Brief(summary, [*_selection_notes(summary, study), *_notes_on_unreliable_winners(summary)])


def _notes_on_unreliable_winners(summary: pl.DataFrame) -> list[str]:
    titles = {"mse": "The best cell", "cips_mse": "The best cIPS", "equal_mse": "The best cell with U = L"}
    sentences = []
    for column, title in titles.items():
        count = marks.is_unreliable(summary, column).sum() if column in summary.columns else 0
        if count:
            where = f" in {count:,} of {summary.height:,} settings" if summary.height > 1 else ""
            sentences.append(f"{title} is unreliable{where}.")

    if not sentences:
        return []
    return [f"{' '.join(sentences)} Such a cell may have won by the luck of its logs."]


def _with_mse(summary: pl.DataFrame, name: str, rows: list[NamedRow | None]) -> pl.DataFrame:
    """Add the MSE of each setting's row, with its error. All settings share a grid, so all have such a row or none."""
    found = [row for row in rows if row is not None]
    if not found:
        return summary
    mse = pl.Series(name, [row["mse"] for row in found])
    errors = pl.Series(f"{name}_se", [row["mse_se"] for row in found])
    summary = summary.with_columns(mse, errors)
    if "reliable" not in summary.columns:
        return summary
    return summary.with_columns(pl.Series(f"{name}_reliable", [row["reliable"] for row in found], pl.Boolean))


def _of_comparison(table: pl.DataFrame) -> Brief:
    count = table["scenario"].n_unique()
    if count == 1:
        measures = ("bias", "mse", "relative_mse", "coverage", "width")
        columns = [column for name in measures for column in (name, f"{name}_se")]
        further = [column for name in further_of_comparison(table) for column in (name, f"{name}_se")]
        return Brief(table.select("estimator", *columns, marks.FLAG, *further), notes=reliability_notes(table))

    summary = ranking(table)
    if "held_out" in table.columns and table["held_out"].any():
        held_out = ranking(table.filter("held_out"))
        held_out = held_out.select("estimator", pl.col("relative_mse", "relative_mse_se").name.prefix("held_out_"))
        summary = summary.join(held_out, on="estimator", maintain_order="left")

    note = (
        f"MSE relative to IPS is a geometric mean over {count} scenarios. They share random numbers, so its error is "
        f"an upper bound. The least coverage is over those with an effective sample size of {FAIR_SAMPLE_SIZE} or "
        "more. The worst of many noisy values looks a little worse than it is."
    )
    summary = marks.flags_last(summary.drop("mean_rank")).with_columns(summary["mean_rank"])
    return Brief(summary, notes=[note, *reliability_notes(table)])


def further_of_comparison(table: pl.DataFrame) -> list[str]:
    """`gap` if any estimator gives a one-sided bound, and the columns that `measures` added."""
    has_bound = "gap_se" in table.columns and table["gap"].is_finite().any()
    asked = [name for name in _measures(table) if is_column_of_measure(name)]
    return ["gap", *asked] if has_bound else asked


def reliability_notes(table: pl.DataFrame) -> list[str]:
    """Name a comparison's unreliable estimators, so that none is taken for the best unawares."""
    rivals = table.filter(marks.is_unreliable(table), pl.col("estimator") != "ips")
    counts = rivals.group_by("estimator", maintain_order=True).len().rows()
    scenarios = table["scenario"].n_unique()

    notes = []
    if counts:
        names = [
            name if scenarios == 1 else f"{name} in {count:,} of {scenarios:,} scenarios" for name, count in counts
        ]
        notes.append(f"These are unreliable, and may owe their rank to the luck of their logs: {', '.join(names)}.")
    return notes + marks.notes_on_ips(table)


def ranking(table: pl.DataFrame) -> pl.DataFrame:
    """A row for each estimator of a comparison, with the best first.

    The error of a mean of logarithms is at most the mean of their errors, however the scenarios are correlated.
    """
    ratio = pl.col("relative_mse")
    ratio_error = pl.col("relative_mse_se")
    geometric_mean = ratio.log().mean().exp()
    worst_row = ratio.fill_nan(np.inf).arg_max()

    is_fair = pl.col("effective_sample_size") >= FAIR_SAMPLE_SIZE
    coverage = pl.col("coverage").filter(is_fair)
    coverage_error = pl.col("coverage_se").filter(is_fair)

    flag = {"reliable": pl.col("reliable").all(ignore_nulls=False)} if "reliable" in table.columns else {}
    by_scenario = table["mse"].to_numpy().reshape(-1, table["estimator"].n_unique())
    ranked = table.with_columns(mean_rank=mean_ranks(by_scenario).ravel())
    estimators = ranked.group_by("estimator", maintain_order=True).agg(
        relative_mse=geometric_mean,
        relative_mse_se=geometric_mean * (ratio_error / ratio).mean(),
        least_coverage=coverage.min(),
        least_coverage_se=coverage_error.sort_by(coverage).first(),
        worst_relative_mse=ratio.get(worst_row),
        worst_relative_mse_se=ratio_error.get(worst_row),
        worst_scenario=pl.col("scenario").get(worst_row),
        **flag,
        mean_rank=pl.col("mean_rank").mean(),
    )
    # IPS ties with itself everywhere.
    estimators = estimators.with_columns(worst_scenario=pl.when(pl.col("estimator") != "ips").then("worst_scenario"))
    return estimators.sort("relative_mse", maintain_order=True)


def by_estimator(table: pl.DataFrame, study: _Study, measure: str) -> pl.DataFrame:
    """A comparison's measure, with a row for each setting, and a column and its error for each estimator."""
    if study["command"] != "compare":
        raise InputError("Only a comparison has a column for each estimator; call summary() with no measure.")
    check_choice("measure", measure, _measures(table))

    # A scenario's name repeats the factors, so it is left out if they tell the settings apart.
    labels = [name for name in labels_of(study) if name in table.columns]
    settings = table.filter(estimator="ips").select(labels)
    factors = settings.drop("scenario", "held_out", strict=False)
    if factors.width and factors.is_unique().all() and not any(factors.null_count().row(0)):
        settings = settings.drop("scenario")

    if "reliable" in table.columns:
        is_known = pl.col("reliable").is_not_null()
        table = table.with_columns(reliable=pl.when(is_known).then(~marks.is_unreliable(table, measure)))

    columns = []
    flags = []
    for (name,), rows in table.partition_by("estimator", as_dict=True).items():
        if name in settings.columns:
            raise InputError(f"An estimator and a factor are both called {name}; rename the estimator.")
        columns += [rows[measure].alias(str(name)), rows[f"{measure}_se"].alias(f"{name}_se")]
        if "reliable" in rows.columns:
            flags.append(rows["reliable"].alias(f"{name}_reliable"))
    return settings.with_columns(*columns, *flags)


def measure_by_estimator(table: pl.DataFrame, columns: pl.DataFrame) -> str | None:
    """The measure of a comparison that these columns hold, each for the estimator of its name, if only one fits."""
    if columns.is_empty():
        return None

    fitting = set(_measures(table))
    for column in columns:
        rows = table.filter(estimator=column.name)
        fitting = {name for name in fitting if is_among(column, rows[name])}
    return fitting.pop() if len(fitting) == 1 else None


def is_among(column: pl.Series, other: pl.Series) -> bool:
    """Whether every value of the column is also one of the other's. NaN counts as missing."""
    return column.dtype.is_numeric() and set(column.fill_nan(None)) <= set(other.fill_nan(None))


def _measures(table: pl.DataFrame) -> list[str]:
    return [name for name in table.columns if f"{name}_se" in table.columns]
