"""One comparison of two policies, and the tables that list them."""

from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from dcips_jax.decision.verdict import Reason
from dcips_jax.evaluation.over_time import Timeline
from dcips_jax.tables.conversion import from_rows

_LIFT_SCHEMA = pl.Schema(
    {
        "metric": pl.String,
        "segment": pl.String,
        "target": pl.String,
        "versus": pl.String,
        "lift": pl.Float64,
        "ci_low": pl.Float64,
        "ci_high": pl.Float64,
        "relative_lift": pl.Float64,
        "verdict": pl.String,
    }
)
_DECISION_SCHEMA = pl.Schema(
    {"deciding_low": pl.Float64(), "deciding_high": pl.Float64(), "reasons": pl.List(pl.String)}
)
_DIAGNOSTICS = (*_LIFT_SCHEMA, "reason", "detectable_lift", "rows_to_settle")
_OF_LATEST = ("lift", "ci_low", "ci_high", "relative_lift", "verdict", "reason")


class Comparison(NamedTuple):
    metric: str
    segment: str | None
    target: str
    versus: str
    lift: float
    ci_low: float
    ci_high: float
    relative_lift: float
    verdict: str
    reason: str | None  # The first reason why no verdict can be given, whatever the interval says.
    detectable_lift: float  # The minimum detectable effect: this log would give a verdict on it with 80% power.
    rows_to_settle: float  # So would this many rows, on the lift that was seen.
    deciding_low: float
    deciding_high: float
    reasons: list[Reason]
    versus_value: float  # The target's is this plus the lift.
    # For the report's sentences and its plot.
    lower_is_better: bool
    is_leaky: bool  # The log's predictions were left out, because they would bias the lift.
    narrowing: float | None  # The standard error with the log's predictions, if it has any, over that without them.
    imbalance: float  # The mean difference of the two policies' weights.
    imbalance_error: float
    round_mass: float
    timeline: Timeline | None
    latest: "LatestComparison | None" = None

    def as_diagnostics(self) -> dict[str, object]:
        """Its entry in `diagnostics["comparisons"]`."""
        entry = {name: getattr(self, name) for name in _DIAGNOSTICS}
        entry["target_value"] = self.versus_value + self.lift
        entry["versus_value"] = self.versus_value
        if self.timeline is not None:
            entry["varies_over_time"] = self.timeline.variation is not None
            entry["latest"] = None if self.latest is None else self.latest.as_diagnostics()
        return entry


class LatestComparison(NamedTuple):
    """The same comparison in the latest periods, which stand apart from the earlier ones."""

    since: str  # The name of the first of them.
    span: str  # All of them, in words.
    has_new_policy: bool  # The logging policy has changed, and not only the lift.
    comparison: Comparison

    def as_diagnostics(self) -> dict[str, object]:
        numbers = {name: getattr(self.comparison, name) for name in _OF_LATEST}
        return {"since": self.since, "has_new_policy": self.has_new_policy, **numbers}


def decisions_table(comparisons: Sequence[Comparison]) -> pl.DataFrame:
    schema = {**_LIFT_SCHEMA, **_DECISION_SCHEMA}
    rows = []
    for comparison in comparisons:
        fields = comparison._asdict() | {"reasons": list(map(str, comparison.reasons))}
        rows.append([fields[name] for name in schema])
    return from_rows(rows, schema)


def lift_table(decisions: pl.DataFrame) -> pl.DataFrame:
    return decisions[_LIFT_SCHEMA.names()]


def shown_lifts(decisions: pl.DataFrame) -> pl.DataFrame:
    """The lifts as people are shown them: no numbers where overlap is too poor, and no interval from totals."""
    has_overlap = ~pl.col("reasons").list.contains(Reason.POOR_OVERLAP.value)
    has_interval = ~pl.col("reasons").list.contains(Reason.SUMMARISED.value)
    shown = decisions.with_columns(pl.when(has_overlap).then(pl.col(pl.Float64)))
    return lift_table(shown.with_columns(pl.when(has_interval).then(pl.col("ci_low", "ci_high"))))
