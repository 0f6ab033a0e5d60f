"""A comparison's tables and figures for a paper, as files in one folder."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from dcips_jax import plots
from dcips_jax.cli.printing import save
from dcips_jax.errors import InputError, inform, warn
from dcips_jax.studies.results.best import MOST_POWER

if TYPE_CHECKING:
    from dcips_jax import Result


def write_paper(result: "Result", folder: Path) -> None:
    """A figure that this result cannot give is left out, with a warning."""
    if result.pairs is None:
        raise InputError("--paper needs a comparison, and this run is a sweep.")
    tables = {"mse.tex": result.to_latex(_scaled_mse(result)), "summary.tex": result.to_latex()}
    folder.mkdir(parents=True, exist_ok=True)
    for name, latex in tables.items():
        (folder / name).write_text(latex, encoding="utf-8")

    written = list(tables)
    for name, plot in {"decomposition.pdf": plots.decomposition, "error_cdf.pdf": plots.error_cdf}.items():
        try:
            save(plot(result), folder / name)
            written.append(name)
        except InputError as error:
            warn("not-drawn", f"{name} is not drawn. {error.text}")
    inform("written", f"{folder} has {', '.join(written)}.")


def _scaled_mse(result: "Result") -> pl.DataFrame:
    """The MSEs times the power of ten that rids a typical one of its leading zeros, which would widen the table."""
    mse = result.table["mse"].to_numpy()
    positive = mse[np.isfinite(mse) & (mse > 0)]
    power = -math.floor(np.log10(np.median(positive))) if len(positive) else 0
    scale = 10 ** min(max(power, 0), MOST_POWER)

    wide = result.summary("mse")
    columns = [name + ending for name in result.table["estimator"].unique() for ending in ("", "_se")]
    return wide.with_columns(wide[name] * scale for name in columns)
