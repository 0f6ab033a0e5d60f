"""Quantiles of an estimator's errors, from a histogram for each cell. Histograms merge by addition.

The bins are even in asinh((error - location) / width): fine in the bulk, and of equal relative size in the tails.
Bin i holds the errors whose position is within 1/2 of i, where

    position = (asinh((error - location) / width) / _REACH + 1) * _BIN_COUNT / 2.

The first and the last bin also hold all that lies beyond them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend.arrays import AnyArray

_BIN_COUNT = 1024
BYTES_PER_CELL = 4 * _BIN_COUNT  # The counts are int32.
_REACH = 10.0  # The bins reach sinh(10) widths, about 11,000, to either side of the location.
_LEAST_RELATIVE_WIDTH = 1e-3
_LEAST_WIDTH = 1e-30
_SPAN = 2  # A quantile's standard error is read from the quantiles this many binomial errors to either side.


class ErrorBins(NamedTuple):
    """Where each cell's bins lie. Both arrays are (cells,)."""

    location: AnyArray
    width: AnyArray


def place_bins(errors: np.ndarray) -> ErrorBins:
    """Centre the bins on the median of `errors`, shaped (repetitions, cells), with half the quartiles' gap as width.

    Where the quartiles meet, the width is the standard deviation.
    """
    errors = np.nan_to_num(errors)
    first_quartile, median, third_quartile = np.quantile(errors, [0.25, 0.5, 0.75], axis=0)

    half_gap = (third_quartile - first_quartile) / 2
    width = np.where(third_quartile > first_quartile, half_gap, errors.std(0))
    least_width = _LEAST_RELATIVE_WIDTH * np.abs(median) + _LEAST_WIDTH
    return ErrorBins(location=median, width=np.maximum(width, least_width))


def count_errors(errors: Array, live: Array, bins: ErrorBins) -> Array:
    """The histogram, shaped (cells, bins), of `errors`, shaped (repetitions, cells). Only `live` repetitions count."""
    scaled = jnp.arcsinh((errors - bins.location[None]) / bins.width[None])
    position = (scaled / _REACH + 1) * (_BIN_COUNT / 2)
    bin_index = jnp.clip(position + 0.5, 0, _BIN_COUNT - 1).astype(np.int32)

    cell_count = errors.shape[1]
    histogram = jnp.zeros((cell_count, _BIN_COUNT), np.int32)
    cell_index = jnp.arange(cell_count)[None]
    return histogram.at[cell_index, bin_index].add(live[:, None].astype(np.int32))


def quantile(histogram: np.ndarray, level: float, bins: ErrorBins) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's quantile Q(p) at the level p, and its standard error. Both are (cells,).

    Of n repetitions, the share below the true quantile has the binomial error s = sqrt(p (1 - p) / n). The standard
    error is (Q(p + 2 s) - Q(p - 2 s)) / 4.
    """
    cumulative = histogram.cumsum(1, dtype=np.int64)
    count = cumulative[0, -1]
    cells = np.arange(len(histogram))

    def quantile_at(share: float) -> np.ndarray:
        rank = np.clip(share * count, 0.5, count - 0.5)
        bin_index = (cumulative < rank).sum(1)

        # A bin's errors are taken to be spread evenly over it.
        share_of_bin_above = (cumulative[cells, bin_index] - rank) / histogram[cells, bin_index]
        position = bin_index + 0.5 - share_of_bin_above
        scaled = (2 * position / _BIN_COUNT - 1) * _REACH
        return np.asarray(bins.location + bins.width * np.sinh(scaled))

    value = quantile_at(level)

    binomial_error = np.sqrt(level * (1 - level) / count)
    if binomial_error > min(level, 1 - level):
        # With no repetition beyond the quantile, its error is unknown.
        return value, np.full_like(value, np.nan)

    step = _SPAN * binomial_error
    spread = quantile_at(level + step) - quantile_at(level - step)
    return value, spread / (2 * _SPAN)
