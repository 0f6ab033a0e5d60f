"""Moments of dcIPS over repetitions, on a whole grid, from its capped part x and its lifted part y.

Sums of x^p y^q for p + q <= 4 are matrix products, and merge by addition. Both parts are measured from
repetition 0, so that fourth moments do not cancel when the bias dwarfs the spread.
"""

from math import comb
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.theory.values import Truth

_CROSSED = ((1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (3, 1))


def power_sums(capped: Array, lifted: Array) -> dict[str, Array]:
    """From parts shaped (repetitions, upper) and (repetitions, lower). Rows of zeros add nothing."""
    ones = jnp.ones(len(capped))
    return {
        "capped": jnp.stack([ones @ capped**p for p in range(1, 5)]),
        "lifted": jnp.stack([ones @ lifted**q for q in range(1, 5)]),
        "crossed": jnp.stack([(capped**p).T @ lifted**q for p, q in _CROSSED]),
    }


def statistics(sums: dict[str, np.ndarray], count: int, centre: np.ndarray, truth: Truth) -> dict[str, np.ndarray]:
    """Columns that broadcast to (upper, lower). Standard errors include that of the true value."""
    raw = {(0, 0): np.ones(())} | dict(zip(_CROSSED, sums["crossed"] / count, strict=True))
    for power in range(1, 5):
        raw[power, 0], raw[0, power] = (
            sums["capped"][power - 1, :, None] / count,
            sums["lifted"][power - 1] / count,
        )
    x, y = raw[1, 0], raw[0, 1]
    m: dict[tuple[int, int], Any] = {
        (p, q): sum(
            comb(p, i) * (-x) ** (p - i) * (comb(q, j) * (-y) ** (q - j)) * raw[i, j]
            for i in range(p + 1)
            for j in range(q + 1)
        )
        for p, q in raw
        if p + q > 1
    }
    second, third, fourth = (sum(comb(k, p) * m[p, k - p] for p in range(k + 1)) for k in (2, 3, 4))
    second = np.maximum(second, 0)
    cips_bias, lift = centre[: len(x), None] + x - truth.target_value, centre[len(x) :] + y
    bias = cips_bias + lift
    freedom = count - 1 or np.nan

    def error(variance: np.ndarray, truth_slope: np.ndarray | float) -> np.ndarray:
        return np.sqrt(np.maximum(variance, 0) / freedom + (truth_slope * truth.target_value_se) ** 2)

    def mse_error(bias: np.ndarray, second: Any, third: Any, fourth: Any) -> np.ndarray:
        return error(fourth - second**2 + 4 * bias * third + 4 * bias**2 * second, 2 * bias)

    # A log's squared error less that of cIPS is a constant + a x + b y + 2 x y + y^2.
    a, b, gap = 2 * lift, 2 * bias, 2 * m[1, 1] + m[0, 2]
    linear = a**2 * m[2, 0] + 2 * a * b * m[1, 1] + b**2 * m[0, 2]
    mixed = 2 * a * (2 * m[2, 1] + m[1, 2]) + 2 * b * (2 * m[1, 2] + m[0, 3])
    quadratic = 4 * m[2, 2] + 4 * m[1, 3] + m[0, 4] - gap**2
    return {
        "mean": bias + truth.target_value,
        "mean_se": error(second, 0),
        "bias": bias,
        "bias_se": error(second, 1),
        "variance": second * count / freedom,
        "variance_se": error(fourth - second**2 * (count - 3) / freedom, 0),
        "mse": bias**2 + second,
        "mse_se": mse_error(bias, second, third, fourth),
        "cips_mse": cips_bias**2 + m[2, 0],
        "cips_mse_se": mse_error(cips_bias, m[2, 0], m[3, 0], m[4, 0]),
        "mse_minus_cips": lift * (cips_bias + bias) + gap,
        "mse_minus_cips_se": error(linear + mixed + quadratic, a),
    }
