"""A comparison's kept estimates as a tidy frame, with a row for each log and estimator."""

from collections.abc import Collection

import numpy as np
import polars as pl

from dcips_jax.decision.verdict import Verdict
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.errors import InputError
from dcips_jax.estimators.functions import ESTIMATE_KEYS
from dcips_jax.kernels.compare.per_log import CONSTANTS
from dcips_jax.kernels.problems import LogTruths, problem_count

MAX_ROWS = 2**24
MAX_DETAILS = 2**26  # Rows x the names of the details of the user's own estimators.

_NO_DETAILS = (
    "scenario",
    "repetition",
    "estimator",
    "target_value",
    "problem",
    "logging_value",
    "mean_reward",
    "lift_low",
    "lift_high",
    "verdict",
)


def check_frame(rows: int, details: Collection[str], labels: Collection[str]) -> None:
    """Refuse a frame that would be too large, or in which two columns would have one name."""
    if rows > MAX_ROWS:
        raise InputError(
            f"keep_estimates would hold {rows:,} rows and the limit is {MAX_ROWS:,}; give fewer repetitions, settings "
            "or estimators."
        )
    if rows * len(details) > MAX_DETAILS:
        raise InputError(
            f"keep_estimates would hold {len(details):,} details in each of {rows:,} rows, and the limit is "
            f"{MAX_DETAILS:,} in all; return fewer details, or give fewer repetitions."
        )

    for name in details:
        if name in _NO_DETAILS or name in labels:
            raise InputError(f"The kept estimates have a column called {name} already; rename that detail.")
    for name in labels:
        if name != "scenario" and name in (*_NO_DETAILS, *ESTIMATE_KEYS, *CONSTANTS):
            raise InputError(f"The kept estimates have a column called {name} already; rename that parameter.")


def repetition_frame(names: list[str], state: Checkpoint) -> pl.DataFrame:
    """One setting's rows, by repetition and then by estimator."""
    kept = {name: np.concatenate([piece[name] for piece in state.kept]) for name in state.kept[0]}
    log_of_row = np.repeat(np.arange(state.done), len(names))
    estimator_of_row = np.tile(np.arange(len(names), dtype=np.uint32), state.done)
    truths = LogTruths.of(state.fixed, 0, state.done)

    columns = {
        "repetition": pl.Series(log_of_row),
        "estimator": pl.Series(names).gather(estimator_of_row),
        "estimate": pl.Series(kept.pop("estimate").ravel()),
        "low": _of_estimators(kept.pop("low")),
        "high": _of_estimators(kept.pop("high")),
        "target_value": pl.Series(truths.target_value[log_of_row]),
    }
    for name, values in kept.items():
        if values.ndim == 1:
            columns[name] = pl.Series(values[log_of_row])
        elif name not in CONSTANTS or not np.isnan(values).all():
            columns[name] = _of_estimators(values)

    if "verdict" in columns:
        words = {float(verdict): verdict.word for verdict in Verdict}
        columns["verdict"] = columns["verdict"].replace_strict(words)
    if "verdict" in columns or "mean_reward" in columns:
        columns["logging_value"] = pl.Series(truths.logging_value[log_of_row])
    if (problems := problem_count(state.fixed)) is not None:
        columns["problem"] = pl.Series(log_of_row % problems)
    return pl.DataFrame(columns)


def _of_estimators(values: np.ndarray) -> pl.Series:
    """From (logs, estimators). It is null for an estimator that never gives a number, and NaN where one has failed."""
    is_absent = np.isnan(values).all(0)
    is_given = pl.Series(np.tile(~is_absent, len(values)))
    return pl.select(pl.when(is_given).then(pl.Series(values.ravel()))).to_series()
