"""What studies return."""

import dataclasses

import numpy as np
import polars as pl

from dcips_jax.backend.identity import Json
from dcips_jax.tables.markup import to_html


@dataclasses.dataclass(frozen=True)
class Result:
    """The table that a study gives, the study behind it, and whatever else the call produced.

    `sweep`, `compare`, `search`, `tune`, `population_moments` and `load` each return one. An attribute that the
    call does not produce is None. A notebook shows a result as its table.

    Attributes:
        table: A polars frame with a row for each cell, estimator or answer of each setting. Its first columns tell
            the settings apart. A column that ends in `_se` is the standard error of the column of that name.
        study: The study as JSON, with its defaults filled in: the command, the seed, the options and every setting.
        estimates: From `sweep(keep_estimates=True)`, each repetition's estimates. The first axis is the
            repetitions, and the grid's axes follow it. With several settings, an axis for them comes before all.
        pairs: From `compare`, the paired difference in MSE of every two estimators.
        trace: From `search` and `tune`, the optimiser's position and loss before each step.
        parameters: From `tune`, the value that it found for each parameter.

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
    parameters: dict[str, float] | None = dataclasses.field(default=None, repr=False)

    def _repr_html_(self) -> str:
        return to_html(self.table)
