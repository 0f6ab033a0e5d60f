"""Which true value a saved setting goes on with. One that is integrated is only as precise as its run needed."""

from collections.abc import Callable

import numpy as np

from dcips_jax.kernels.job import Fixed
from dcips_jax.kernels.measures import BINS
from dcips_jax.theory.integration import is_near
from dcips_jax.theory.values import Truth

_PIECES = "truth_pieces"
_IS_DECLARED = "truth_is_declared"

# A target's value has at most this many times the error of the logging policy's, unless it had no control variate.
_MOST_ERROR_RATIO = 100


def as_fixed(pieces: float, is_declared: bool) -> Fixed:
    """The entries that say how large a sample is behind the true values and the rare rounds."""
    return {_PIECES: np.array(pieces, float), _IS_DECLARED: np.array(is_declared)}


def taken_over(saved: Fixed, today: Fixed, best_truth: Callable[[], Fixed]) -> Fixed:
    """A checkpoint's arrays, and today's where it has none. A sample whose size it does not give was the largest."""
    if _PIECES not in today:
        return today | saved

    if "truth" not in saved:  # Format 1 did not save the true value that its sums are measured from.
        saved = best_truth() | saved
    return today | {_PIECES: np.array(np.inf)} | saved


def is_outgrown(saved: Fixed, today: Fixed) -> bool:
    """Whether the run has grown so that it needs a larger sample than the one that it saved."""
    return _PIECES in today and bool(saved[_PIECES] < today[_PIECES])


def refined(saved: Fixed, today: Fixed) -> Fixed:
    """Today's true values and rare rounds, with the centre and the bins that the saved sums are measured from."""
    return saved | {name: array for name, array in today.items() if name != "centre" and name not in BINS}


def still_standing(saved: Fixed, today: Fixed) -> Fixed:
    """A saved true value from a larger sample than today's, if today's bears it out. Otherwise it is empty."""
    if _PIECES not in today or saved[_PIECES] <= today[_PIECES]:
        return {}

    old = Truth.from_fixed(saved)
    new = Truth.from_fixed(today)
    was_declared = old.target_value_se == 0
    if today[_IS_DECLARED] != was_declared:
        return {}

    has_target = is_near(old.target_value, new.target_value, np.hypot(old.target_value_se, new.target_value_se))
    has_logging = is_near(old.logging_value, new.logging_value, np.hypot(old.logging_value_se, new.logging_value_se))
    if not has_target or not has_logging or old.target_value_se > _MOST_ERROR_RATIO * old.logging_value_se:
        return {}
    return old.as_fixed() | as_fixed(float(saved[_PIECES]), is_declared=was_declared)
