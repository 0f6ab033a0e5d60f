"""A result's summary, or a frame made from the result, as a table for a paper."""

from collections.abc import Mapping

import polars as pl
from polars import selectors

from dcips_jax.fingerprints import Json
from dcips_jax.studies.results import best, marks
from dcips_jax.studies.results.best import Cell
from dcips_jax.studies.results.summaries import brief, is_among, labels_of, measure_by_estimator
from dcips_jax.studies.results.varied import with_one_column_of_values, without_repeats
from dcips_jax.tables.booktabs import to_booktabs

_OF_INTERVALS = {"coverage", "least_coverage", "width"}


def to_latex(
    frame: pl.DataFrame | None, table: pl.DataFrame, pairs: pl.DataFrame | None, study: Mapping[str, Json]
) -> str:
    """The `frame`, or else the summary, with the notes and the marks that the result's `table` and `pairs` give it."""
    summary, notes = brief(table, study)
    if frame is None:
        frame = summary
    if not _is_from(summary, frame):
        notes = []

    estimators: list[str] = []
    bold: list[Cell] = []
    if pairs is not None and "estimator" in frame.columns:
        bold = _best_rows(frame, summary, table, pairs, labels_of(study))
    elif pairs is not None:
        estimators, measure, bold = _read_columns(frame, table, pairs)
        if measure is not None:
            notes = [f"Each estimator's column holds its {measure}.", *notes]
    if bold:
        notes = [best.NOTE, *notes]
    if "confidence" in study and (estimators or _OF_INTERVALS & set(frame.columns)):
        notes = [*notes, f"Built-in estimators have {100 * study['confidence']:g}% intervals."]

    frame, of_default = with_one_column_of_values(frame)
    notes = [*notes, *of_default]
    marked = marks.marked_values(frame, source=table)
    if marked:
        notes = [marks.MARK_NOTE, *notes]
    if any(name.endswith("_se") for name in frame.columns):
        notes = ["Errors are standard errors.", *notes]
    return to_booktabs(frame.drop(marks.flags(frame)), notes, proper_names=estimators, daggers=marked, bold=bold)


def _is_from(summary: pl.DataFrame, frame: pl.DataFrame) -> bool:
    """Whether the frame has MSEs, and only those of the summary, which its notes are about."""
    shared = [name for name in ("mse", "relative_mse", "cips_mse", "equal_mse") if name in frame and name in summary]
    return bool(shared) and all(is_among(frame[name], summary[name]) for name in shared)


def _read_columns(
    frame: pl.DataFrame, table: pl.DataFrame, pairs: pl.DataFrame
) -> tuple[list[str], str | None, list[Cell]]:
    """Of a frame that may have a column for each estimator: those columns, what they hold, and the best cells."""
    named = [name for name in table["estimator"].unique() if name in frame.columns]
    others = frame.select(selectors.float() - selectors.ends_with("_se")).columns
    columns = [*named, *(name for name in others if name not in (*named, *table.columns))]

    origin = best.origin_of(frame.select(columns), table) if columns else None
    if origin is None:
        return named, measure_by_estimator(table, frame.select(named)), []

    rows = [[Cell(name, row) for name in columns] for row in range(frame.height)]
    measure = origin.measure if origin.scale == 1 else f"{origin.measure} times {origin.scale:,}"
    return columns, measure, best.of_each_scenario(frame, rows, origin, table, pairs)


def _best_rows(
    frame: pl.DataFrame, summary: pl.DataFrame, table: pl.DataFrame, pairs: pl.DataFrame, labels: list[str]
) -> list[Cell]:
    """Of a frame with a row for each estimator, in one setting or in several."""
    labels = [name for name in labels if name in frame.columns]
    distinct = without_repeats(table)
    has_geometric_means = distinct["scenario"].n_unique() > 1 and _is_from(summary, frame)
    if has_geometric_means and not labels:
        return best.over_scenarios(frame, summary, distinct, pairs)

    rows = frame.select("estimator", *labels).with_row_index("_row")
    by_setting = rows.partition_by(labels) if labels else [rows]
    if any(each["estimator"].is_duplicated().any() for each in by_setting):
        return []

    bold = []
    for measure in set(best.MEASURES) & set(frame.columns):
        if (origin := best.origin_of(frame.select(measure), table)) is not None:
            contests = [[Cell(measure, row) for row in each["_row"]] for each in by_setting]
            bold += best.of_each_scenario(frame, contests, origin, table, pairs)
    return bold
