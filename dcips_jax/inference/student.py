"""Quantiles of Student's t."""

from typing import NamedTuple, Self, TypeVar

from jax import Array

Number = TypeVar("Number", float, Array)

Z_95 = 1.959963984540054  # The normal quantile at 0.975.
_Z_80 = 1.2815515655446004  # That at 0.9.
_SERIES_IS_EXACT = 1500  # Beyond these degrees of freedom, `student_quantile` is right to eight digits.


class Quantiles(NamedTuple):
    """Numbers of standard errors. They are found on the host, and enter compiled code as arguments."""

    z: Array | float = Z_95  # On each side of an interval.
    t_80: Array | float = _Z_80  # On each side of Student's 80% interval, for the log's number of units.

    @classmethod
    def for_units(cls, units: float, z: float = Z_95) -> Self:
        return cls(z=z, t_80=exact_student_quantile(_Z_80, units - 1))


def student_quantile(z: Number | float, freedom: Number) -> Number:
    """Student's t at the level where the normal quantile is `z`, by the first three terms of Fisher's series."""
    first_order = (z**3 + z) / (4 * freedom)
    second_order = (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)
    return z + first_order + second_order


def exact_student_quantile(z: float, freedom: float) -> float:
    """The same on the host, to eight digits. SciPy is slow to import, so it serves only where the series fails."""
    if freedom > _SERIES_IS_EXACT:
        return student_quantile(z, freedom)
    from scipy import special

    tail = special.ndtr(-z)
    return float(-special.stdtrit(max(freedom, 1), tail))
