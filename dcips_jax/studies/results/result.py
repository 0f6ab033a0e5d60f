"""What studies return."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.engine.runner import MAX_REPETITIONS
from dcips_jax.errors import InputError, check_integer
from dcips_jax.estimators.whole_log import Log
from dcips_jax.fingerprints import Json
from dcips_jax.studies.results.latex import to_latex
from dcips_jax.studies.results.logs import Logs, find_setting
from dcips_jax.studies.results.selection import selection
from dcips_jax.studies.results.summaries import brief, by_estimator
from dcips_jax.tables.conversion import as_polars
from dcips_jax.tables.markup import to_html


@dataclasses.dataclass(frozen=True)
class Result:
    """The table that a study gives, the study behind it, and whatever else the call produced.

    `sweep`, `compare`, `search`, `tune`, `population_moments` and `load` each return one. An attribute that the
    call does not produce is None. A notebook shows a result as its table.

    Attributes:
        table: A polars frame with a row for each cell, estimator or answer of each setting. Its first columns tell
            the settings apart. A column that ends in `_se` is the standard error of the column of that name.
            From `sweep` and `compare`, the column `reliable` says whether those errors can be trusted.
        study: The study as JSON, with its defaults filled in: the command, the seed, the options and every setting.
        estimates: From `sweep(keep_estimates=True)`, each repetition's estimates. The first axis is the
            repetitions, and the grid's axes follow it. With several settings, an axis for them comes before all.
        pairs: From `compare`, the paired difference in MSE of every two estimators.
        trace: From `search` and `tune`, the optimiser's position and loss before each step.
        parameters: From `tune`, the value that it found for each parameter: a number, or a pytree like its start.
        repetitions: From `compare(keep_estimates=True)`, a polars frame with a row for each log and estimator: the
            setting's columns, `repetition`, `estimator`, `estimate`, `low`, `high`, `target_value`, and any details.

    Example:
        >>> import dcips_jax as dc
        >>> result = dc.population_moments(upper=[2, 5], lower=2)
        >>> result.table.select("upper", "lower").rows()
        [(2.0, 2.0), (5.0, 2.0)]
        >>> result.study["seed"]
        0
    """

    table: pl.DataFrame
    study: dict[str, Json] = dataclasses.field(repr=False)
    estimates: np.ndarray | None = dataclasses.field(default=None, repr=False)
    pairs: pl.DataFrame | None = dataclasses.field(default=None, repr=False)
    trace: pl.DataFrame | None = dataclasses.field(default=None, repr=False)
    parameters: dict[str, Any] | None = dataclasses.field(default=None, repr=False)
    repetitions: pl.DataFrame | None = dataclasses.field(default=None, repr=False)
    _logs: Logs | None = dataclasses.field(default=None, repr=False, compare=False)

    def summary(self, measure: str | None = None) -> pl.DataFrame:
        """The table in brief, as the command shows it, with standard errors. `plots.result` can draw it.

        A sweep has a row for each setting, with its cell of least MSE. That MSE is the least of many noisy values, so
        it is biased low; run the cell again with another seed for one that is not. For dcIPS, `cips_mse` is the least
        with no floor, and `equal_mse` the least with U = L. A search and a tuning have all their rows.

        A comparison has a row for each estimator. Over several scenarios, `relative_mse` is a geometric mean,
        `reliable` says whether the estimator is so in all of them, and `mean_rank` is its mean place by MSE.

        Args:
            measure: For a comparison, a column such as "mse". The summary then has a row for each setting, and that
                measure in a column for each estimator.

        Returns:
            A polars frame.

        Example:
            >>> import dcips_jax as dc
            >>> study = {"environment": {"rounds": [30, 3000]}}
            >>> summary = dc.sweep(study, upper=[2, 5], lower=[1, 2], repetitions=100).summary()
            >>> summary.select("rounds", "upper", "lower").rows()
            [(30, 2.0, 1.0), (3000, 2.0, 1.0)]
        """
        if measure is not None:
            return by_estimator(self.table, self.study, measure)
        return brief(self.table, self.study).table

    def log(self, repetition: int, setting: int | str = 0) -> Log:
        """Draw one log of a sweep or a comparison again, as its estimators saw it: with any flaws, and prepared.

        Args:
            repetition: The log's number, from 0, as in `repetitions`.
            setting: The setting's place in the table, from 0, or its scenario's name.

        Returns:
            The whole `Log`.

        Example:
            >>> import dcips_jax as dc
            >>> result = dc.sweep(upper=5, lower=2, repetitions=10, keep_estimates=True)
            >>> log = result.log(7)
            >>> bool(abs(dc.dcips(log.rewards, log.weights, 5, 2) - result.estimates[7, 0, 0]) < 1e-5)
            True
        """
        if self._logs is None:
            raise InputError("Only a result of sweep, compare or load has logs.")
        repetition = check_integer("repetition", repetition, 0, MAX_REPETITIONS - 1)
        return self._logs.log(find_setting(self.study, setting), repetition)

    def selection(self, among: str | Sequence[str] = "scenario") -> pl.DataFrame:
        """How well each estimator of a comparison picks the best of several target policies, from one log.

        The comparison needs `keep_estimates=True`. An estimator picks the candidate with its highest estimate, and a
        tie counts as a pick at random.

        Args:
            among: The column, or a list of columns, in which the candidates differ. Each combination of the other
                columns is a choice of its own. By default, the named scenarios are the candidates.

        Returns:
            A polars frame with a row for each choice and estimator. `best_rate` is how often it picks the best
            candidate, `regret` the mean true value that its pick loses, and `rank_correlation` the mean of Spearman's
            correlation between its estimates and the true values. Each has an `_se`.

        Raises:
            InputError: If two candidates differ in their logged actions or rewards. Some logs are drawn again
                to tell, as `log` draws them.

        Example:
            >>> import dcips_jax as dc
            >>> study = {"environment": {"kind": "synthetic", "target_exploration": [0.1, 0.5, 0.9]}}
            >>> result = dc.compare(study, estimators={"blind": lambda r, w: r.mean()}, keep_estimates=True)
            >>> result.selection(among="target_exploration")["best_rate"].round(2).to_list()
            [0.98, 0.33]
        """
        if self.repetitions is None or self._logs is None:
            raise InputError("A selection is made from every log's estimates; run compare with keep_estimates=True.")
        return selection(self.repetitions, self.study, self._logs, among)

    def to_latex(self, table: pl.DataFrame | None = None) -> str:
        r"""The summary as a LaTeX `tabular` for the package booktabs, with notes on how to read it.

        Each value stands with its standard error, and is rounded to the error's second digit. An unreliable one
        gets a dagger. In a comparison, the least MSE is bold, and so is any that paired errors cannot tell from it.

        Args:
            table: Another polars or pandas frame to write, such as some columns of the summary.

        Returns:
            The LaTeX source.

        Example:
            >>> import dcips_jax as dc
            >>> result = dc.sweep(estimator="snips", repetitions=1000)
            >>> print(result.to_latex().splitlines()[3])
            MSE & True value \\
        """
        return to_latex(None if table is None else as_polars(table), self.table, self.pairs, self.study)

    def _repr_html_(self) -> str:
        return to_html(self.table)
