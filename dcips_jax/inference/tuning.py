"""The constants that a caller can give to estimators."""

import math
from typing import Any, NamedTuple

from dcips_jax.inference.student import exact_student_quantile

SLOPE_CANDIDATES = (1.0, 2.0, 5.0, 10.0, 50.0, 100.0, math.inf)

#: The range of each parameter of a built-in estimator, the clipping constants aside.
RANGES = {
    "subgaussian_lambda": (0, 1),
    "smoothing_lambda": (0, 1e12),
    "switch_threshold": (0, math.inf),
    "shrinkage_lambda": (1e-12, math.inf),
    "temperature": (1e-30, 1e30),
}


class Tuning(NamedTuple):
    """None leaves the choice to the estimator."""

    z: Any = 1.959963984540054  # Standard errors on each side of an interval.
    upper: Any = None
    lower: Any = None
    candidates: Any = SLOPE_CANDIDATES  # Caps to choose from, or to try in turn.
    slope_quantile: Any = 1.2815515655446004  # Student's t at 0.9, for the log's number of units.
    subgaussian_lambda: Any = None
    smoothing_lambda: Any = None
    switch_threshold: Any = None
    shrinkage_lambda: Any = None
    between_targets: Any = False  # A lift is of one target over another, and not over the logging policy.
    chosen: Any = None  # What `selection` found.

    @classmethod
    def for_units(cls, units: float, **constants: Any) -> "Tuning":
        return cls(slope_quantile=exact_student_quantile(cls().slope_quantile, units - 1), **constants)


def given_or(value: Any, default: Any) -> Any:
    return default if value is None else value
