"""An evaluation's verdicts in plain words."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from dcips_jax.evaluation.lifts import THIN
from dcips_jax.tables.markup import cell

Row = Mapping[str, Any]  # A `Comparison`, by field.


def headline(comparisons: Sequence[Row], confidence: float, unit: str) -> list[str]:
    """For each metric, a sentence on each target against the logging policy."""
    rows = [row for row in comparisons if row["segment"] is None and row["versus"] == "logging"]
    several_targets, several_metrics = (len({row[name] for row in rows}) > 1 for name in ("target", "metric"))
    sentences = []
    for row in rows:
        subject = cell(row["target"]) if several_targets else "The target policy"
        metric = f" on {cell(row['metric'])}" * several_metrics
        relative = "" if math.isnan(row["relative_lift"]) else f" ({row['relative_lift']:+.1%})"
        size = f"{row['lift']:+.3g} a {unit}{relative}"
        if not math.isnan(row["ci_low"]):
            size += f", {100 * confidence:g}% interval {row['ci_low']:+.3g} to {row['ci_high']:+.3g}"
        if row["verdict"] != "undecided":
            sentences.append(f"{subject} is {row['verdict']} than the logging policy{metric}: {size}.")
        else:
            subject = subject if several_targets else subject.lower()
            sentences.append(
                f"It is undecided whether {subject} is better than the logging policy{metric}: {size}. {_why(row)}"
            )
    return sentences


def _why(row: Row) -> str:
    if row["reason"]:
        return f"No verdict is given, as {'the log is thin' if row['reason'] == THIN else row['reason']}."
    text = f"This log could have detected a lift of about {row['detectable_lift']:.2g}"
    if row["rows_to_settle"] < 1e15:
        text += f"; about {float(format(row['rows_to_settle'], '.2g')):,.0f} rows would settle the one seen"
    return text + "."


def multiplicity(comparisons: Sequence[Row], confidence: float) -> str | None:
    if len(comparisons) == 1:
        return None
    shared = (
        "shared equally"
        if all(row["segment"] is None for row in comparisons)
        else "split in half between the whole log and the segments, and shared equally within each"
    )
    return (
        f"Each interval stands alone. The verdicts allow for all {len(comparisons):,} comparisons: a "
        f"{100 * (1 - confidence):.3g}% risk of any false one is {shared} (Bonferroni)."
    )


def thin_segments(comparisons: Sequence[Row]) -> list[str]:
    thin = list(dict.fromkeys(row["segment"] for row in comparisons if row["segment"] and row["reason"] == THIN))
    listed = ", ".join(map(repr, thin[:5])) + f" and {len(thin) - 5} more" * (len(thin) > 5)
    return [f"Thin segments, with too few rounds or clusters for a verdict: {listed}."] * bool(thin)


def unit(diagnostics: Mapping[str, Any]) -> str:
    return "round" if diagnostics["structure"] == "bandit" else "list"
