"""What `evaluate` returns."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.backend import numerics
from dcips_jax.errors import check_choice, check_integer
from dcips_jax.evaluation import estimates, sentences
from dcips_jax.evaluation.diagnostics import real_rows
from dcips_jax.evaluation.streamed import StreamedBlocks, View
from dcips_jax.grids import DEFAULT_GRID, parse_constant, parse_grid, parse_grids
from dcips_jax.logs.reading import CheckedLog
from dcips_jax.tables.markup import html_text, to_html


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """`lift` has one row a comparison, and `table` one an estimator.

    `diagnostics` and `warnings` say whether to trust them.
    With several targets or metrics, the methods take the name of each, and default to the first.
    """

    table: pl.DataFrame
    diagnostics: dict[str, Any]
    warnings: list[str]
    #: With `reward_bound`: a value that the truth exceeds at the given confidence, for any sample size.
    lower_bound: float | None
    _log: CheckedLog = dataclasses.field(repr=False)
    _z: float = dataclasses.field(repr=False)
    lift: pl.DataFrame = dataclasses.field(default_factory=pl.DataFrame)

    def surface(
        self,
        upper: Any = DEFAULT_GRID,
        lower: Any = DEFAULT_GRID,
        *,
        target: str | None = None,
        metric: str | None = None,
    ) -> pl.DataFrame:
        """dcIPS on this log for every (upper, lower) of a grid."""
        caps, floors = parse_grids(upper, lower)
        with numerics.fixed_numerics():
            values = estimates.surface(self._source(target, metric), caps, floors)
        cells = {"upper": np.repeat(caps, len(floors)), "lower": np.tile(floors, len(caps))}
        return pl.DataFrame(cells | {"estimate": values.ravel()})

    def path(
        self, upper: Any = DEFAULT_GRID, lower: float = np.inf, *, target: str | None = None, metric: str | None = None
    ) -> pl.DataFrame:
        """dcIPS along U at one L, with each point's interval as if its constants were fixed beforehand."""
        caps = parse_grid("upper", upper)
        with numerics.fixed_numerics():
            found = estimates.along_caps(self._source(target, metric), caps, parse_constant("lower", lower), self._z)
        return pl.DataFrame({"upper": caps, "estimate": found.value, "ci_low": found.low, "ci_high": found.high})

    def histogram(self, bins: int = 50, *, target: str | None = None) -> pl.DataFrame:
        """Counts of the positive weights, in bins of equal width on the log scale."""
        with numerics.fixed_numerics():
            source = self._source(target, None)
        smallest = min(rows["weights"].min(initial=1, where=rows["weights"] > 0) for rows in real_rows(source))
        span = np.log([smallest, max(source.scale.max_weight.max(), 1)])
        edges = np.histogram_bin_edges([], check_integer("bins", bins, 1, 10_000), tuple(span))
        counts = np.zeros(len(edges) - 1, np.int64)
        for rows in real_rows(source):
            positive = rows["weights"] > 0
            copies = rows["count"][positive].astype(np.int64) if "count" in rows else None
            counts += np.histogram(
                np.log(rows["weights"][positive]).clip(*span), len(counts), tuple(span), weights=copies
            )[0]
        return pl.DataFrame({"low": np.exp(edges[:-1]), "high": np.exp(edges[1:]), "count": counts})

    def _source(self, target: str | None, metric: str | None) -> StreamedBlocks:
        def index(what: str, name: str | None, names: list[str]) -> int:
            return 0 if name is None else names.index(check_choice(what, name, names))

        return StreamedBlocks(
            self._log, View(index("metric", metric, self._log.metrics), index("target", target, self._log.targets))
        )

    def _repr_html_(self) -> str:
        facts = self.diagnostics
        lines = sentences.headline(facts["comparisons"], facts["confidence"], sentences.unit(facts))
        lines += filter(None, [facts["multiplicity"], *(f"Warning: {warning}" for warning in self.warnings)])
        return "".join(f"<p>{html_text(line)}</p>" for line in lines) + to_html(self.lift) + to_html(self.table)
