"""Quantiles of Student's t, for any degrees of freedom from 1, on the host and in compiled code alike.

With v degrees of freedom, let y = sqrt(v log(1 + t^2 / v)). It is nearly normal: its density is proportional to

    exp(-y^2 / 2) h(y^2 / v),    where h(u) = sqrt(u / (1 - exp(-u))),

and h tends to 1 as v grows. So a short quadrature gives the tail of y, and two of Newton's steps find its quantile.
"""

from typing import NamedTuple, Self, TypeVar

import numpy as np
from jax import Array

from dcips_jax.backend import numerics

Number = TypeVar("Number", float, Array)

USUAL_CONFIDENCE = 0.95
CONFIDENCES = (0.5, 0.999999)  # The least and the most that may be asked for.

Z_95 = 1.959963984540054  # The normal quantile at 0.975.
_Z_80 = 1.2815515655446004  # That at 0.9.

# These are lists, since JAX may remember a NumPy array by the precision in which it first met it.
_NODES, _NODE_WEIGHTS = np.array(np.polynomial.legendre.leggauss(24)).tolist()
_DEPTH = 50.0  # A tail is integrated until y^2 has grown by this much.
_NEWTON_STEPS = 2
_MOST_FREEDOM = 1e12  # It stands for infinity.
_TINY = 1e-30
_LARGEST_EXPONENT = 75.0  # It keeps t finite in float32. It binds only where t is over 10^16.


class Quantiles(NamedTuple):
    """Numbers of standard errors. They are found on the host, and enter compiled code as arguments."""

    z: Array | float = Z_95  # On each side of an interval.
    t_80: Array | float = _Z_80  # On each side of Student's 80% interval, for the log's number of units.

    @classmethod
    def for_units(cls, units: float, z: float = Z_95) -> Self:
        return cls(z=z, t_80=student_quantile(_Z_80, units - 1))


def student_quantile(z: Number | float, freedom: Number) -> Number:
    """Student's t at the level where the normal quantile is `z`, to six digits or more. Both are scalars, and z > 0."""
    xp = numerics.namespace(z, freedom)
    freedom = xp.minimum(xp.maximum(freedom, 1), _MOST_FREEDOM)

    def stretch(y: Array) -> Array:
        """h(y^2 / v)."""
        u = y**2 / freedom + _TINY
        return xp.sqrt(-u / xp.expm1(-u))

    def tail_nodes(y: Array | float) -> tuple[Array, Array]:
        """Nodes x beyond y, and weights that integrate a function of x times exp((y^2 - x^2) / 2)."""
        half_width = (xp.sqrt(y**2 + _DEPTH) - y) / 2
        offsets = half_width * (1 + xp.asarray(_NODES))
        return y + offsets, half_width * xp.asarray(_NODE_WEIGHTS) * xp.exp(-offsets * (y + offsets / 2))

    def tail(y: Array | float) -> Array:
        """The integral of the density beyond y, times exp(y^2 / 2)."""
        nodes, weights = tail_nodes(y)
        return (weights * stretch(nodes)).sum()

    # The tail beyond y must be the same share of the whole as the normal tail beyond z is.
    _, normal_weights = tail_nodes(z)
    wanted_tail = tail(0.0) * normal_weights.sum() / (np.pi / 2) ** 0.5

    y = z + xp.log(stretch(xp.asarray(z))) / z
    for _ in range(_NEWTON_STEPS):
        found_tail = tail(y)
        log_excess = xp.log(found_tail / wanted_tail) - (y**2 - z**2) / 2
        y += log_excess * found_tail / stretch(y)

    exponent = xp.minimum(y**2 / freedom, _LARGEST_EXPONENT)
    return xp.sqrt(freedom * xp.expm1(exponent))
