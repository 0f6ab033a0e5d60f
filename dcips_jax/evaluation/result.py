"""What `evaluate` returns."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from dcips_jax.backend import numerics
from dcips_jax.errors import Audience, Notice, check_choice, check_integer, word_options
from dcips_jax.evaluation import curves
from dcips_jax.evaluation.comparison import Comparison, shown_lifts
from dcips_jax.evaluation.rows import View
from dcips_jax.evaluation.sentences import what_was_read
from dcips_jax.evaluation.streamed import StreamedBlocks
from dcips_jax.grids import DEFAULT_GRID, Grid, parse_constant, parse_grid, parse_grids
from dcips_jax.logs.reading import CheckedLog
from dcips_jax.logs.storage.periods import Periods
from dcips_jax.tables.markup import html_text, to_html

_MOST_BINS = 10_000


class Records(NamedTuple):
    """What an evaluation's tables and warnings were made from, for the package's own reports."""

    comparisons: Sequence[Comparison] = ()
    notices: Sequence[Notice] = ()
    headline: Sequence[str] = ()  # With its options marked.
    shown_table: pl.DataFrame | None = None  # The estimates as people are shown them.
    periods: Periods | None = None


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """What `evaluate` found in one log.

    With several targets or metrics, the methods take the name of each, and default to the first.

    Attributes:
        lift: A row for each comparison of two policies, with the lift, its interval and the verdict.
        decisions: The rows and columns of `lift`, and then why. `deciding_low` and `deciding_high` are the interval
            that the verdict was read from, and `reasons` lists all that left it undecided.
        table: A row for each estimator, with its estimate of the target's value, its interval and its constants.
        diagnostics: Numbers that say how far to trust the estimates. The manual lists the keys.
        warnings: The same in sentences, and whatever was odd about the log.
        lower_bound: With `reward_bound`, a value that the truth exceeds at the given confidence, for any sample size.

    Example:
        >>> from dcips_jax import evaluate
        >>> result = evaluate([1, 0, 1, 1], [8, 1, 0.125, 1.5])
        >>> result.decisions.select("verdict", "reasons").row(0)
        ('undecided', ['it is thin', 'overlap is poor', 'the deciding interval includes 0'])
    """

    table: pl.DataFrame
    diagnostics: dict[str, Any]
    warnings: list[str]
    lower_bound: float | None
    _log: CheckedLog = dataclasses.field(repr=False)
    _z: float = dataclasses.field(repr=False)
    lift: pl.DataFrame = dataclasses.field(default_factory=pl.DataFrame)
    decisions: pl.DataFrame = dataclasses.field(default_factory=pl.DataFrame, repr=False)
    _records: Records = dataclasses.field(default_factory=Records, repr=False)

    def surface(
        self,
        upper: Grid = DEFAULT_GRID,
        lower: Grid = DEFAULT_GRID,
        *,
        target: str | None = None,
        metric: str | None = None,
    ) -> pl.DataFrame:
        """dcIPS on this log for every pair of constants in a grid.

        Args:
            upper: The values of U: numbers, `"1,2,inf"`, or a log-spaced `"start:stop:count"`.
            lower: The values of L, in the same forms.
            target: The name of a target.
            metric: The name of a reward column.

        Returns:
            A row for each pair, with the columns `upper`, `lower` and `estimate`.

        Example:
            >>> from dcips_jax import evaluate
            >>> evaluate([1, 0, 1, 1], [8, 1, 0.125, 1.5]).surface(upper=2, lower="2,inf").rows()
            [(2.0, 2.0, 1.0), (2.0, inf, 0.90625)]
        """
        uppers, lowers = parse_grids(upper, lower)
        with numerics.fixed_numerics():
            values = curves.surface(self._blocks(target, metric), uppers, lowers)
        return pl.DataFrame(
            {
                "upper": np.repeat(uppers, len(lowers)),
                "lower": np.tile(lowers, len(uppers)),
                "estimate": values.ravel(),
            }
        )

    def path(
        self,
        upper: Grid = DEFAULT_GRID,
        lower: float = np.inf,
        *,
        target: str | None = None,
        metric: str | None = None,
    ) -> pl.DataFrame:
        """dcIPS along U at one L, with each point's interval as if its constants were fixed beforehand.

        Args:
            upper: The values of U, as for `surface`.
            lower: One value of L.
            target: The name of a target.
            metric: The name of a reward column.

        Returns:
            A row for each U, with the columns `upper`, `estimate`, `ci_low` and `ci_high`.

        Example:
            >>> from dcips_jax import evaluate
            >>> evaluate([1, 0, 1, 1], [8, 1, 0.125, 1.5]).path(upper="2,inf")["estimate"].to_list()
            [0.90625, 2.40625]
        """
        caps = parse_grid("upper", upper)
        with numerics.fixed_numerics():
            curve = curves.along_caps(self._blocks(target, metric), caps, parse_constant("lower", lower), self._z)
        return pl.DataFrame({"upper": caps, "estimate": curve.value, "ci_low": curve.low, "ci_high": curve.high})

    def histogram(self, bins: int = 50, *, target: str | None = None) -> pl.DataFrame:
        """Count the positive weights, in bins of equal width on the log scale.

        Args:
            bins: How many.
            target: The name of a target.

        Returns:
            A row for each bin, with the columns `low`, `high` and `count`.

        Example:
            >>> from dcips_jax import evaluate
            >>> evaluate([1, 0, 1, 1], [8, 1.1, 0.125, 1.5]).histogram(bins=2)["count"].to_list()
            [1, 3]
        """
        bins = check_integer("bins", bins, 1, _MOST_BINS)
        with numerics.fixed_numerics():
            blocks = self._blocks(target, metric=None)

        # The bins always reach a weight of 1.
        smallest = min(rows.weights.min(initial=1, where=rows.weights > 0) for rows in blocks.rows())
        largest = max(float(blocks.overview.max_weight.max()), 1)
        span = (np.log(smallest), np.log(largest))

        counts = np.zeros(bins, np.int64)
        for rows in blocks.rows():
            positive = rows.take(rows.weights > 0)
            copies = None if positive.copies is None else positive.copies.astype(np.int64)
            logarithms = np.log(positive.weights).clip(*span)
            counts += np.histogram(logarithms, bins, span, weights=copies)[0]

        edges = np.exp(np.histogram_bin_edges([], bins, span))
        return pl.DataFrame({"low": edges[:-1], "high": edges[1:], "count": counts})

    def _blocks(self, target: str | None, metric: str | None) -> StreamedBlocks:
        view = View(
            metric=_index("metric", metric, self._log.metrics),
            target=_index("target", target, self._log.targets),
        )
        return StreamedBlocks(self._log, view)

    def _repr_html_(self) -> str:
        lines = [word_options(paragraph, Audience.PYTHON) for paragraph in self._records.headline]
        if self.diagnostics["multiplicity"]:
            lines.append(self.diagnostics["multiplicity"])
        lines.append(what_was_read(self.diagnostics))
        lines += [f"Warning: {notice.worded(Audience.PYTHON)}" for notice in self._records.notices]
        paragraphs = "".join(f"<p>{html_text(line)}</p>" for line in lines)
        table = self.table if self._records.shown_table is None else self._records.shown_table
        return paragraphs + to_html(shown_lifts(self.decisions)) + to_html(table)


def records_of(evaluation: Evaluation) -> Records:
    return evaluation._records  # noqa: SLF001


def _index(what: str, name: str | None, names: list[str]) -> int:
    return 0 if name is None else names.index(check_choice(what, name, names))
