"""What studies return, and how a saved one is loaded."""

import dataclasses
import logging
import os
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.engine.folder import RunFolder


@dataclasses.dataclass(frozen=True)
class Result:
    """A tidy `table`, the resolved `study` behind it, and whatever else the call produced."""

    table: pl.DataFrame
    study: dict[str, Any] = dataclasses.field(repr=False)
    #: `sweep(keep_estimates=True)`: (repetitions, upper, lower), after a settings axis if there are several.
    estimates: np.ndarray | None = dataclasses.field(default=None, repr=False)
    #: `compare`: the paired MSE difference of every two estimators.
    pairs: pl.DataFrame | None = dataclasses.field(default=None, repr=False)
    #: `search`: the optimiser's position and loss at every step.
    trace: pl.DataFrame | None = dataclasses.field(default=None, repr=False)


def load(folder: str | os.PathLike[str]) -> Result:
    """The result that `sweep` or `compare` saved with `out=folder`. Nothing is simulated."""
    run = RunFolder(Path(folder))
    manifest, table = run.read_manifest(), run.read_table("table")
    if (done := table["repetitions"][0]) != manifest["repetitions"]:
        logging.getLogger(__name__).warning(
            f"{folder} has a table of {done:,} repetitions; its extension to {manifest['repetitions']:,} is unfinished."
        )
    study = manifest["study"]
    return Result(table, study, pairs=run.read_table("pairs") if study["command"] == "compare" else None)
