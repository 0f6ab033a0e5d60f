"""A small log, and ways to read an evaluation, that several test files share."""

import numpy as np
import polars as pl

LIFT_NUMBERS = ["lift", "ci_low", "ci_high", "relative_lift"]


def click_log(rng, rounds, rates=(0.02, 0.06), change=0.05):
    """Two actions with these click rates, logged evenly. The target moves `change` of its probability to the second."""
    action = rng.integers(2, size=rounds)
    clicked = rng.random(rounds) < np.take(rates, action)
    target = np.where(action == 1, 0.5 + change, 0.5 - change)
    return pl.DataFrame({"reward": clicked.astype(float), "pscore": 0.5, "target_propensity": target})


def rows_by_estimator(evaluation):
    return {row["estimator"]: row for row in evaluation.table.to_dicts()}


def estimates(evaluation):
    return dict(evaluation.table.select("estimator", "estimate").rows())


def all_warnings(evaluation):
    return " ".join(evaluation.warnings)


def width(row):
    return row["ci_high"] - row["ci_low"]
