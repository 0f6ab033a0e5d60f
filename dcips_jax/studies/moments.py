"""Moments of an estimate over repetitions, from sums of powers, which merge by addition.

dcIPS is a capped part x plus a lifted part y, so a whole grid needs only the sums of x^p y^q for p + q <= 4,
which are matrix products. Values are measured from repetition 0,
so that fourth moments do not cancel when the bias dwarfs the spread.
"""

from math import comb
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.theory.values import Truth

COLUMNS = ("mean", "bias", "variance", "mse", "target_value", "logging_value", "repetitions")
_CROSSED = ((1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (3, 1))


def powers(values: Array) -> Array:
    """Sums of the first four powers of each column. Rows of zeros add nothing."""
    return jnp.stack([jnp.ones(len(values)) @ values**power for power in range(1, 5)])


def power_sums(capped: Array, lifted: Array) -> dict[str, Array]:
    """From parts shaped (repetitions, upper) and (repetitions, lower)."""
    crossed = jnp.stack([(capped**p).T @ lifted**q for p, q in _CROSSED])
    return {"capped": powers(capped), "lifted": powers(lifted), "crossed": crossed}


class Central(NamedTuple):
    """An estimate's bias and central moments over the repetitions."""

    bias: Any
    second: Any
    third: Any
    fourth: Any


def standard_error(variance: Any, count: int, truth_part: Any = 0) -> np.ndarray:
    """Of a mean over `count` repetitions, with what the error of the true value adds to it."""
    return np.sqrt(np.maximum(variance, 0) / (count - 1 or np.nan) + truth_part**2)


def summarise(moments: Central, count: int, truth: Truth) -> dict[str, np.ndarray]:
    bias, second, third, fourth = moments
    second, freedom = np.maximum(second, 0), count - 1 or np.nan
    square_error_variance = fourth - second**2 + 4 * bias * third + 4 * bias**2 * second
    return {
        "mean": bias + truth.target_value,
        "mean_se": standard_error(second, count),
        "bias": bias,
        "bias_se": standard_error(second, count, truth.target_value_se),
        "variance": second * count / freedom,
        "variance_se": standard_error(fourth - second**2 * (count - 3) / freedom, count),
        "mse": bias**2 + second,
        "mse_se": standard_error(square_error_variance, count, 2 * bias * truth.target_value_se),
    }


def central_moments(sums: np.ndarray, count: int, centre: np.ndarray, truth: Truth) -> Central:
    """From the `powers` of estimates that were measured from `centre`."""
    raw = [1, *(sums / count)]
    central = (sum(comb(k, i) * (-raw[1]) ** (k - i) * raw[i] for i in range(k + 1)) for k in (2, 3, 4))
    return Central(centre + raw[1] - truth.target_value, *central)


def clip_statistics(sums: dict[str, np.ndarray], count: int, centre: np.ndarray, truth: Truth) -> dict[str, np.ndarray]:
    """The columns of a sweep of dcIPS, which broadcast to (upper, lower)."""
    raw = {(0, 0): np.ones(())} | dict(zip(_CROSSED, sums["crossed"] / count, strict=True))
    for power in range(1, 5):
        raw[power, 0], raw[0, power] = sums["capped"][power - 1, :, None] / count, sums["lifted"][power - 1] / count
    capped, lifted = raw[1, 0], raw[0, 1]
    joint: dict[tuple[int, int], Any] = {
        (p, q): sum(
            comb(p, i) * (-capped) ** (p - i) * (comb(q, j) * (-lifted) ** (q - j)) * raw[i, j]
            for i in range(p + 1)
            for j in range(q + 1)
        )
        for p, q in raw
        if p + q > 1
    }

    cips_bias, lift = centre[: len(capped), None] + capped - truth.target_value, centre[len(capped) :] + lifted
    bias = cips_bias + lift
    of_sum = (sum(comb(k, p) * joint[p, k - p] for p in range(k + 1)) for k in (2, 3, 4))
    cips = summarise(Central(cips_bias, joint[2, 0], joint[3, 0], joint[4, 0]), count, truth)

    # A log's squared error less that of cIPS is a constant + 2 lift x + 2 bias y + 2 x y + y^2.
    gap = 2 * joint[1, 1] + joint[0, 2]
    linear = 4 * (lift**2 * joint[2, 0] + 2 * lift * bias * joint[1, 1] + bias**2 * joint[0, 2])
    mixed = 4 * lift * (2 * joint[2, 1] + joint[1, 2]) + 4 * bias * (2 * joint[1, 2] + joint[0, 3])
    quadratic = 4 * joint[2, 2] + 4 * joint[1, 3] + joint[0, 4] - gap**2
    return summarise(Central(bias, *of_sum), count, truth) | {
        "cips_mse": cips["mse"],
        "cips_mse_se": cips["mse_se"],
        "mse_minus_cips": lift * (cips_bias + bias) + gap,
        "mse_minus_cips_se": standard_error(linear + mixed + quadratic, count, 2 * lift * truth.target_value_se),
    }
