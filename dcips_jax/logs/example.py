"""A small generated log with a known answer."""

import numpy as np
import polars as pl

from dcips_jax.errors import check_integer

_MOST_ROWS = 10**7
_ACTIONS = np.array(["news", "sport", "music", "film", "travel"])

# One row for each of four equally common kinds of visitor, one column for each action.
_LOGGING = np.array([[60, 25, 10, 4, 1], [10, 70, 12, 5, 3], [20, 15, 55, 2, 8], [40, 30, 20, 6, 4]]) / 100
_TARGET = np.array([[20, 10, 20, 30, 20], [5, 35, 10, 40, 10], [5, 5, 45, 25, 20], [10, 10, 15, 35, 30]]) / 100
_CLICK = np.array([[22, 15, 25, 38, 41], [12, 30, 18, 40, 27], [10, 14, 35, 42, 33], [18, 16, 24, 36, 39]]) / 100

TARGET_VALUE = float((_TARGET * _CLICK).sum(axis=1).mean())


def example_log(rows: int, seed: int) -> pl.DataFrame:
    """Draw a log in which the target policy's true value is `TARGET_VALUE`."""
    seed = check_integer("seed", seed, 0, 2**32 - 1)
    rows = check_integer("rows", rows, 1, _MOST_ROWS)
    random = np.random.RandomState(seed)

    visitor = random.randint(len(_LOGGING), size=rows)

    # The action is the number of cumulative probabilities that a uniform draw exceeds.
    cumulative = _LOGGING.cumsum(axis=1)[visitor, :-1]
    action = np.count_nonzero(random.rand(rows, 1) > cumulative, axis=1)

    is_clicked = random.rand(rows) < _CLICK[visitor, action]
    return pl.DataFrame(
        {
            "action": _ACTIONS[action],
            "reward": is_clicked.astype(int),
            "logging_propensity": _LOGGING[visitor, action],
            "target_propensity": _TARGET[visitor, action],
        }
    )
