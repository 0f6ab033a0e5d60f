"""Quantiles of Student's t."""

from typing import Any


def student_quantile(z: Any, freedom: Any) -> Any:
    """Student's t at the level where the normal quantile is `z`, by Fisher's series."""
    return z + (z**3 + z) / (4 * freedom) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * freedom**2)


def exact_student_quantile(z: float, freedom: float) -> float:
    """The same on the host, to eight digits. SciPy is slow to import, so it serves only where the series fails."""
    if freedom > 1500:
        return student_quantile(z, freedom)
    from scipy import special

    return float(-special.stdtrit(max(freedom, 1), special.ndtr(-z)))
