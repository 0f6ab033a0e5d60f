"""Moments of an estimate over repetitions, from sums of powers, which merge by addition.

The standard errors of the variance and of the MSE need moments up to the fourth. Each estimate is measured from a
`centre`, its value in repetition 0, so that these do not cancel when the bias dwarfs the spread.

On one log, dcIPS is x + y, where

    x = mean(r min(w, U))          is cIPS, and depends on U alone;
    y = mean(r max(1 / L - w, 0))  is what the floor adds, and depends on L alone.

So a whole grid needs only the sums of x^p y^q for p + q <= 4, which are matrix products. Run folders store the sums
of x^p as "capped", those of y^q as "lifted", and the others as "crossed".

In the formulas here, n is the number of repetitions, and E is the mean over them.
"""

from math import comb
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.theory.values import Truth

COLUMNS = ("mean", "bias", "variance", "mse", "target_value", "logging_value", "repetitions", "reliable")

_POWERS = (1, 2, 3, 4)
_CROSSED_POWERS = ((1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (3, 1))  # The (p, q) of "crossed", in their stored order.

#: For each (p, q), a moment of order p in x and q in y. It broadcasts to (upper, lower).
_JointMoments = dict[tuple[int, int], np.ndarray]


class CentralMoments(NamedTuple):
    """An estimate's bias, and its moments E[(estimate - E[estimate])^k] for k = 2, 3 and 4."""

    bias: np.ndarray
    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray


def powers(values: Array) -> Array:
    """Sum the first four powers of `values`, from (repetitions, cells) to (4, cells). A row of zeros adds nothing."""
    # On a CPU, a matrix product is quicker than a sum over the leading axis.
    sums = [jnp.ones(len(values)) @ values**power for power in _POWERS]
    return jnp.stack(sums)


def power_sums(capped: Array, added: Array) -> dict[str, Array]:
    """Sum x^p y^q over the repetitions, from x shaped (repetitions, upper) and y shaped (repetitions, lower)."""
    crossed = jnp.stack([(capped**p).T @ added**q for p, q in _CROSSED_POWERS])
    return {
        "capped": powers(capped),  # (4, upper)
        "lifted": powers(added),  # (4, lower)
        "crossed": crossed,  # (6, upper, lower)
    }


def standard_error(variance: np.ndarray, count: int, truth_error: np.ndarray | float = 0) -> np.ndarray:
    """The standard error of a mean over `count` repetitions: sqrt(variance / (n - 1) + truth_error^2).

    `variance` is that of one repetition's term, with n as its divisor. `truth_error` is how far the mean moves when
    the true value moves by its own standard error.
    """
    variance_of_mean = np.maximum(variance, 0) / _degrees_of_freedom(count)
    return np.sqrt(variance_of_mean + truth_error**2)


def columns_of(moments: CentralMoments, count: int, truth: Truth) -> dict[str, np.ndarray]:
    """The columns of the mean, bias, variance and MSE, and their standard errors. Each is shaped like the moments.

    With the bias b and the central moments m2, m3 and m4, the MSE is b^2 + m2, and one repetition's term has the
    variance

        m2                                for the mean and the bias;
        m4 - m2^2 (n - 3) / (n - 1)       for the variance;
        m4 - m2^2 + 4 b m3 + 4 b^2 m2     for the MSE.

    An error e in the true value moves the bias by e, and the MSE by 2 b e.
    """
    bias = moments.bias
    second = np.maximum(moments.second, 0)
    freedom = _degrees_of_freedom(count)

    squared_deviation_variance = moments.fourth - second**2 * (count - 3) / freedom
    squared_error_variance = moments.fourth - second**2 + 4 * bias * moments.third + 4 * bias**2 * second

    return {
        "mean": bias + truth.target_value,
        "mean_se": standard_error(second, count),
        "bias": bias,
        "bias_se": standard_error(second, count, truth.target_value_se),
        "variance": second * count / freedom,
        "variance_se": standard_error(squared_deviation_variance, count),
        "mse": bias**2 + second,
        "mse_se": standard_error(squared_error_variance, count, 2 * bias * truth.target_value_se),
    }


def central_moments(sums: np.ndarray, count: int, centre: np.ndarray, truth: Truth) -> CentralMoments:
    """Each cell's moments, from the `powers` of its estimates z, which were measured from `centre`.

    `sums` is (4, cells) and `centre` is (cells,). By the binomial theorem,

        E[(z - E[z])^k] = sum over i <= k of C(k, i) (-E[z])^(k - i) E[z^i].
    """
    raw = [np.ones(()), *(sums / count)]  # raw[i] is E[z^i].
    mean = raw[1]

    def central(order: int) -> np.ndarray:
        total = np.zeros(())
        for i in range(order + 1):
            total = total + _binomial_factor(mean, order, i) * raw[i]
        return total

    return CentralMoments(
        bias=centre + mean - truth.target_value,
        second=central(2),
        third=central(3),
        fourth=central(4),
    )


def clip_statistics(sums: dict[str, np.ndarray], count: int, centre: np.ndarray, truth: Truth) -> dict[str, np.ndarray]:
    """The columns of a sweep of dcIPS, from its `power_sums`. Each broadcasts to (upper, lower).

    `centre` is (upper + lower,): the centre of x for each U, and then that of y for each L.
    """
    raw = _raw_joint_moments(sums, count)
    joint = {(p, q): _central_joint_moment(raw, p, q) for p, q in raw if p + q > 1}

    upper_count = len(raw[1, 0])
    cips_bias = centre[:upper_count, None] + raw[1, 0] - truth.target_value  # (upper, 1)
    mean_added = centre[upper_count:] + raw[0, 1]  # (lower,)
    bias = cips_bias + mean_added  # (upper, lower)

    cips_moments = CentralMoments(
        bias=cips_bias,
        second=joint[2, 0],
        third=joint[3, 0],
        fourth=joint[4, 0],
    )
    dcips_moments = CentralMoments(
        bias=bias,
        second=_moment_of_sum(joint, 2),
        third=_moment_of_sum(joint, 3),
        fourth=_moment_of_sum(joint, 4),
    )
    cips_columns = columns_of(cips_moments, count, truth)
    columns = columns_of(dcips_moments, count, truth)

    # An error e in the true value moves the difference of the two MSEs by 2 E[y] e.
    difference, difference_variance = _squared_error_difference(joint, cips_bias, mean_added, bias)
    truth_error = 2 * mean_added * truth.target_value_se

    columns["cips_mse"] = cips_columns["mse"]
    columns["cips_mse_se"] = cips_columns["mse_se"]
    columns["mse_minus_cips"] = difference
    columns["mse_minus_cips_se"] = standard_error(difference_variance, count, truth_error)
    return columns


def _raw_joint_moments(sums: dict[str, np.ndarray], count: int) -> _JointMoments:
    """E[x^p y^q] for p + q <= 4, with x and y measured from their centres."""
    raw: _JointMoments = {(0, 0): np.ones(())}
    for index, power in enumerate(_POWERS):
        raw[power, 0] = sums["capped"][index, :, None] / count
        raw[0, power] = sums["lifted"][index] / count
    for index, (p, q) in enumerate(_CROSSED_POWERS):
        raw[p, q] = sums["crossed"][index] / count
    return raw


def _central_joint_moment(raw: _JointMoments, p: int, q: int) -> np.ndarray:
    """E[X^p Y^q] for X = x - E[x] and Y = y - E[y], by the binomial theorem in each:

    sum over i <= p and j <= q of C(p, i) (-E[x])^(p - i) C(q, j) (-E[y])^(q - j) E[x^i y^j].
    """
    total = np.zeros(())
    for i in range(p + 1):
        x_factor = _binomial_factor(raw[1, 0], p, i)
        for j in range(q + 1):
            y_factor = _binomial_factor(raw[0, 1], q, j)
            total = total + x_factor * y_factor * raw[i, j]
    return total


def _moment_of_sum(joint: _JointMoments, order: int) -> np.ndarray:
    """E[(X + Y)^k] = sum over p <= k of C(k, p) E[X^p Y^(k - p)], where k is `order`."""
    total = np.zeros(())
    for p in range(order + 1):
        total = total + comb(order, p) * joint[p, order - p]
    return total


def _squared_error_difference(
    joint: _JointMoments, cips_bias: np.ndarray, mean_added: np.ndarray, bias: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of D, a log's squared error under dcIPS less that under cIPS.

    Write c for the bias of cIPS, a for E[y], and b = c + a for the bias of dcIPS. Then

        D = (b + X + Y)^2 - (c + X)^2 = a (c + b) + S + Q,

    where S = 2 a X + 2 b Y is linear and has mean 0, and Q = 2 X Y + Y^2 is quadratic. So

        E[D]   = a (c + b) + E[Q],
        Var(D) = Var(S) + 2 Cov(S, Q) + Var(Q).
    """
    quadratic_mean = 2 * joint[1, 1] + joint[0, 2]
    mean = mean_added * (cips_bias + bias) + quadratic_mean

    # Var(S) = 4 E[(a X + b Y)^2].
    linear_variance = 4 * (mean_added**2 * joint[2, 0] + 2 * mean_added * bias * joint[1, 1] + bias**2 * joint[0, 2])

    # 2 Cov(S, Q) = 4 a E[X Q] + 4 b E[Y Q].
    through_x = 4 * mean_added * (2 * joint[2, 1] + joint[1, 2])
    through_y = 4 * bias * (2 * joint[1, 2] + joint[0, 3])
    twice_covariance = through_x + through_y

    # Var(Q) = E[Q^2] - E[Q]^2.
    quadratic_variance = 4 * joint[2, 2] + 4 * joint[1, 3] + joint[0, 4] - quadratic_mean**2

    return mean, linear_variance + twice_covariance + quadratic_variance


def _binomial_factor(mean: np.ndarray, order: int, power: int) -> np.ndarray:
    """The coefficient of z^power in (z - mean)^order."""
    return comb(order, power) * (-mean) ** (order - power)


def _degrees_of_freedom(count: int) -> float:
    """One repetition shows no spread, so whatever is divided by this is then NaN."""
    if count == 1:
        return np.nan
    return count - 1
