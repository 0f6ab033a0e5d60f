"""What studies return."""

import dataclasses
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.tables.markup import to_html


@dataclasses.dataclass(frozen=True)
class Result:
    """A tidy `table`, the resolved `study` behind it, and whatever else the call produced."""

    table: pl.DataFrame
    study: dict[str, Any] = dataclasses.field(repr=False)
    #: `sweep(keep_estimates=True)`: (repetitions, *the grid's shape), after a settings axis if there are several.
    estimates: np.ndarray | None = dataclasses.field(default=None, repr=False)
    #: `compare`: the paired MSE difference of every two estimators.
    pairs: pl.DataFrame | None = dataclasses.field(default=None, repr=False)
    #: `search` and `tune`: the optimiser's position and loss at every step.
    trace: pl.DataFrame | None = dataclasses.field(default=None, repr=False)
    #: `tune`: the parameters that it found.
    parameters: dict[str, float] | None = dataclasses.field(default=None, repr=False)

    def _repr_html_(self) -> str:
        return to_html(self.table)
