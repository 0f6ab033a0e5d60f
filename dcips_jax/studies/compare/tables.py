"""Turn a comparison's sums into its tables. In an array with an entry for every estimator, the first is IPS's."""

import numpy as np
import polars as pl

from dcips_jax.decision.verdict import Verdict
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.kernels import problems
from dcips_jax.kernels.moments import standard_error
from dcips_jax.kernels.problems import GroupSums
from dcips_jax.studies.montecarlo import reliability
from dcips_jax.studies.montecarlo.plan import SettingTables
from dcips_jax.theory.values import Truth

#: The mean over the repetitions of each term that `CompareKernel` sums.
_TermMeans = dict[str, np.ndarray]


def compare_tables(names: list[str], state: Checkpoint, rounds: int) -> SettingTables:
    """One setting's row for each estimator, and for each pair of them."""
    truth = problems.mean_truth(state.fixed, state.done)
    groups = GroupSums.among(state.sums)
    means = {name: total / state.done for name, total in state.sums.items()}
    with np.errstate(all="ignore"):
        columns = {
            "estimator": names,
            **_error_columns(means, state.done, truth),
            **_interval_columns(means, state.done),
            "failures": state.sums["failures"],
            "overlap_warning_rate": means["warned"],
            "effective_sample_size": truth.effective_share * rounds,
            "target_value": truth.target_value,
            "repetitions": state.done,
        }
        if "verdicts" in means:
            columns |= _lift_columns(means, state.done, truth)
        if groups is not None:
            columns |= _errors_over_problems(groups, means)

        jumps = reliability.saved_jumps(state.fixed)
        table = reliability.with_reliable(pl.DataFrame(columns), jumps, state.fixed)
        return SettingTables(table=table, jumps=jumps, pairs=_pairs(table, means, state.done, truth, groups))


def _covariance(means: _TermMeans) -> np.ndarray:
    """The covariance of the squared errors, shaped (estimators, estimators)."""
    return means["crossed"] - np.outer(means["square"], means["square"])


def _error_columns(means: _TermMeans, count: int, truth: Truth) -> dict[str, np.ndarray]:
    """Bias, MSE and relative MSE. An error e in the true value moves a bias by e, and an MSE by 2 bias e."""
    bias = means["error"]
    mse = means["square"]
    covariance = _covariance(means)
    variance = np.diag(covariance)

    # By the delta method, the ratio varies as (square - ratio * IPS's square) / IPS's MSE.
    relative = mse / mse[0]
    paired_variance = variance - 2 * relative * covariance[0] + relative**2 * variance[0]
    return {
        "bias": bias,
        "bias_se": standard_error(mse - bias**2, count, truth.target_value_se),
        "mse": mse,
        "mse_se": standard_error(variance, count, 2 * bias * truth.target_value_se),
        "relative_mse": relative,
        "relative_mse_se": standard_error(paired_variance, count) / mse[0],
    }


def _interval_columns(means: _TermMeans, count: int) -> dict[str, np.ndarray]:
    width = means["width"]
    coverage = np.where(np.isnan(width), np.nan, means["covered"])  # An estimator may have no interval.
    return {
        "coverage": coverage,
        "coverage_se": standard_error(coverage * (1 - coverage), count),
        "width": width,
        "width_se": standard_error(means["width_square"] - width**2, count),
    }


def _lift_columns(means: _TermMeans, count: int, truth: Truth) -> dict[str, float]:
    """The lift's interval and the rate of each verdict. They are the same on every estimator's row."""
    coverage = means["lift_covered"]
    width, square_width, plain_width = means["lift_width"]
    columns = {
        "true_lift": float(truth.lift),
        "lift_coverage": float(coverage),
        "lift_coverage_se": float(standard_error(coverage * (1 - coverage), count)),
        "lift_width": float(width),
        "lift_width_se": float(standard_error(square_width - width**2, count)),
        "plain_lift_width": float(plain_width),
    }
    for verdict in Verdict:
        columns[f"{verdict.word}_rate"] = float(means["verdicts"][verdict])
    return columns


def _errors_over_problems(groups: GroupSums, means: _TermMeans) -> dict[str, np.ndarray | float]:
    """The standard errors of the columns above, with problems as the independent units."""
    terms = groups.terms
    mse = means["square"]
    paired_squares = terms["square"] - mse / mse[0] * terms["square"][:, :1]
    columns: dict[str, np.ndarray | float] = {
        "bias_se": groups.error(terms["error"]),
        "mse_se": groups.error(terms["square"]),
        "relative_mse_se": groups.error(paired_squares) / mse[0],
        "coverage_se": np.where(np.isnan(means["width"]), np.nan, groups.error(terms["covered"])),
        "width_se": groups.error(terms["width"]),
    }
    if "lift_covered" in terms:
        columns["lift_coverage_se"] = float(groups.error(terms["lift_covered"]))
        columns["lift_width_se"] = float(groups.error(terms["lift_width"][:, 0]))
    return columns


def _pairs(table: pl.DataFrame, means: _TermMeans, count: int, truth: Truth, groups: GroupSums | None) -> pl.DataFrame:
    """A row for each ordered pair of different estimators, with the difference of their MSEs."""
    one, other = np.nonzero(~np.eye(table.height, dtype=bool))
    if groups is None:
        covariance = _covariance(means)
        variance = covariance[one, one] + covariance[other, other] - 2 * covariance[one, other]
        from_truth = 2 * (means["error"][one] - means["error"][other]) * truth.target_value_se
        error = standard_error(variance, count, from_truth)
    else:
        error = groups.error(groups.terms["square"][:, one] - groups.terms["square"][:, other])

    return pl.DataFrame(
        {
            "estimator": table["estimator"].gather(one),
            "versus": table["estimator"].gather(other),
            "mse_difference": means["square"][one] - means["square"][other],
            "mse_difference_se": error,
            "reliable": table["reliable"].gather(one) & table["reliable"].gather(other),
        }
    )
