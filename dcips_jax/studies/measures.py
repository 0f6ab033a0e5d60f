"""Further measures of a sweep's errors. Each is a sum over repetitions, so chunks merge and memory is fixed."""

import dataclasses
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.errors import InputError, check_choice
from dcips_jax.studies.moments import standard_error
from dcips_jax.theory.values import Truth

MAX_QUANTILE_CELLS = 2**14
PILOT = 256  # Repetitions that place the histogram's bins.

_NAMES = ("mae", "overestimate", "misrank", "quantiles")
_DEFAULT_QUANTILES = ("q05", "q50", "q95")
_QUANTILE = re.compile(r"q(0[1-9]|[1-9]\d|0?\d\.\d*[1-9]|\d\d\.\d*[1-9])")
# Bins are even in asinh((error - location) / width): fine in the bulk, and of equal relative size in the tails.
_BINS, _REACH = 1024, 10.0


def parse_measures(given: Any) -> tuple[str, ...]:
    """Names from a list or from `"mae,q05"`; `"all"` or True is every measure."""
    if given is True or (isinstance(given, str) and given == "all"):
        given = _NAMES
    names = [name.strip() for name in given.split(",")] if isinstance(given, str) else given or ()
    if not isinstance(names, list | tuple):
        raise InputError(f"measures is {given!r}; give a list such as ['mae', 'q95'], or 'all'.")
    for name in names:
        if not _QUANTILE.fullmatch(str(name)):
            check_choice("measure", name, [*_NAMES, *_DEFAULT_QUANTILES])
    return tuple(dict.fromkeys(x for name in names for x in (_DEFAULT_QUANTILES if name == "quantiles" else [name])))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Measures:
    names: tuple[str, ...]

    @property
    def quantiles(self) -> list[str]:
        return [name for name in self.names if _QUANTILE.fullmatch(name)]

    def check_size(self, cells: int) -> None:
        if self.quantiles and cells > MAX_QUANTILE_CELLS:
            raise InputError(
                f"Quantiles keep a histogram for each of {cells:,} cells and the limit is {MAX_QUANTILE_CELLS:,}; "
                "use a smaller grid, or other measures."
            )

    def place_bins(self, errors: np.ndarray) -> dict[str, np.ndarray]:
        """From the errors of the first repetitions, shaped (repetitions, cells)."""
        low, location, high = np.quantile(np.nan_to_num(errors), [0.25, 0.5, 0.75], axis=0)
        width = np.where(high > low, (high - low) / 2, np.nan_to_num(errors).std(0))
        return {"bin_location": location, "bin_width": np.maximum(width, 1e-3 * np.abs(location) + 1e-30)}

    def sums(self, estimates: Array, logged: Array, live: Array, fixed: dict[str, Array]) -> dict[str, Array]:
        """From estimates shaped (repetitions, cells), each log's mean reward, and which repetitions count."""
        truth = Truth(*fixed["truth"])
        errors = estimates - truth.target_value
        # An estimate that equals the log's mean reward, to rounding, prefers neither policy.
        margin = (estimates - logged[:, None]) * jnp.sign(truth.target_value - truth.logging_value)
        tied = jnp.abs(margin) <= 1e-5 * jnp.abs(logged[:, None])
        terms = {"mae": jnp.abs(errors), "overestimate": errors > 0, "misrank": (margin < 0) & ~tied}
        sums = {name: jnp.where(live[:, None], terms[name], 0).sum(0) for name in self.names if name in terms}
        if self.quantiles:
            scaled = jnp.arcsinh((errors - fixed["bin_location"][None]) / fixed["bin_width"][None])
            bins = jnp.clip((scaled / _REACH + 1) * (_BINS / 2) + 0.5, 0, _BINS - 1).astype(np.int32)
            counts = jnp.zeros((errors.shape[1], _BINS), np.int32)
            sums["histogram"] = counts.at[jnp.arange(errors.shape[1])[None], bins].add(live[:, None].astype(np.int32))
        return sums

    def columns(
        self, sums: dict[str, np.ndarray], count: int, fixed: dict[str, np.ndarray], mse: np.ndarray
    ) -> dict[str, np.ndarray]:
        truth, columns = Truth(*fixed["truth"]), {}
        tie = 4 * np.hypot(truth.target_value_se, truth.logging_value_se) + 1e-7 * abs(truth.logging_value)
        for name in self.names:
            if name in self.quantiles:
                value, error = _quantile(sums["histogram"], float(name[1:]) / 100, fixed)
                error = np.hypot(error, truth.target_value_se)
            else:
                value = sums[name].reshape(-1) / count
                if name == "misrank" and abs(truth.target_value - truth.logging_value) <= tie:
                    value = value * np.nan  # Policies of equal value have no wrong order.
                error = standard_error((mse.ravel() if name == "mae" else value) - value**2, count)
            label = f"error_{name}" if name in self.quantiles else name
            failed = ~np.isfinite(mse)
            columns[label], columns[f"{label}_se"] = (
                np.where(failed, np.nan, x.reshape(mse.shape)) for x in (value, error)
            )
        return columns


def _quantile(histogram: np.ndarray, level: float, fixed: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A quantile, and its standard error from the quantiles two binomial errors to either side."""
    cumulative = histogram.cumsum(1, dtype=np.int64)
    count, cells = cumulative[0, -1], np.arange(len(histogram))

    def at(level: float) -> np.ndarray:
        rank = np.clip(level * count, 0.5, count - 0.5)
        index = (cumulative < rank).sum(1)
        place = index + 0.5 - (cumulative[cells, index] - rank) / histogram[cells, index]
        return fixed["bin_location"] + fixed["bin_width"] * np.sinh((2 * place / _BINS - 1) * _REACH)

    step = 2 * np.sqrt(level * (1 - level) / count)
    # With no repetition beyond the quantile, its error is unknown.
    known = step <= 2 * min(level, 1 - level)
    return at(level), (at(level + step) - at(level - step)) / 4 * (1 if known else np.nan)
