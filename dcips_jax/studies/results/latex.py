"""A result's summary, or a frame made from the result, as a table for a paper."""

from collections.abc import Mapping

import polars as pl

from dcips_jax.fingerprints import Json
from dcips_jax.studies.results import best, marks
from dcips_jax.studies.results.best import Cell
from dcips_jax.studies.results.summaries import brief, is_among, labels_of, measure_by_estimator
from dcips_jax.studies.results.varied import with_one_column_of_values, without_repeats
from dcips_jax.tables.booktabs import to_booktabs


def to_latex(
    frame: pl.DataFrame | None, table: pl.DataFrame, pairs: pl.DataFrame | None, study: Mapping[str, Json]
) -> str:
    """The `frame`, or else the summary, with the notes and the marks that the result's `table` and `pairs` give it."""
    summary, notes = brief(table, study)
    if frame is None:
        frame = summary
    is_summary = _is_from(summary, frame)
    if not is_summary:
        notes = []

    estimators = []
    if study["command"] == "compare":
        estimators = [name for name in table["estimator"].unique() if name in frame.columns]
    measure = measure_by_estimator(table, frame.select(estimators))
    if measure is not None:
        notes = [f"Each estimator's column holds its {measure}.", *notes]

    bold: list[Cell] = []
    if pairs is not None and measure in best.MEASURES:
        rows = [{name: Cell(name, row) for name in estimators} for row in range(frame.height)]
        bold = best.of_each_scenario(frame, rows, measure, table, pairs)
    elif pairs is not None and "estimator" in frame.columns:
        bold = _best_rows(frame, is_summary, table, pairs, study)
    if bold:
        notes = [best.NOTE, *notes]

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


def _best_rows(
    frame: pl.DataFrame, is_summary: bool, table: pl.DataFrame, pairs: pl.DataFrame, study: Mapping[str, Json]
) -> list[Cell]:
    """Of a frame with a row for each estimator, in one setting or in several."""
    labels = [name for name in labels_of(study) if name in frame.columns]
    rows = frame.select("estimator", *labels).with_row_index("_row")
    by_setting = [each.select("estimator", "_row").rows() for each in (rows.partition_by(labels) if labels else [rows])]

    distinct = without_repeats(table)
    bold = []
    for measure in set(best.MEASURES) & set(frame.columns):
        contests = [{name: Cell(measure, row) for name, row in each} for each in by_setting if each]
        if is_summary and contests and not labels and distinct["scenario"].n_unique() > 1:
            bold += best.over_scenarios(frame, contests[0], distinct, pairs)
        elif sum(map(len, contests)) == frame.height:  # No estimator is in a contest twice.
            bold += best.of_each_scenario(frame, contests, measure, table, pairs)
    return bold
