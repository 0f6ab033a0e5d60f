"""Turn a comparison's sums into its tables. In an array with an entry for every estimator, the first is IPS's."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from dcips_jax.decision.verdict import Verdict
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.kernels import moments, problems
from dcips_jax.kernels.measures import Measures
from dcips_jax.kernels.moments import standard_error
from dcips_jax.kernels.problems import GroupSums
from dcips_jax.studies.montecarlo import reliability
from dcips_jax.studies.montecarlo.plan import SettingTables
from dcips_jax.theory.values import Truth

#: The mean over the repetitions of each term that `CompareKernel` sums.
_TermMeans = dict[str, np.ndarray]

#: Columns, of which one is None if the run began in a release that did not sum its terms.
_Later = Mapping[str, np.ndarray | None]


def compare_tables(
    names: list[str], measures: Measures, confidence: float, state: Checkpoint, rounds: int
) -> SettingTables:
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
        later = {
            **_decomposition_columns(state, table, truth, groups),
            **_gap_columns(means, state.done, truth, groups),
            "confidence": np.full(len(names), confidence),
            **_measure_columns(measures, state, means["square"]),
        }
        table = table.with_columns(_as_column(name, values) for name, values in later.items())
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


def _decomposition_columns(state: Checkpoint, table: pl.DataFrame, truth: Truth, groups: GroupSums | None) -> _Later:
    """The variance and the squared bias. If a normal bias b has the error s, b^2 has sqrt(4 b^2 s^2 + 2 s^4)."""
    bias, bias_error, mse = (table[name].to_numpy() for name in ("bias", "bias_se", "mse"))
    if "centred" in state.sums:
        centre = state.fixed["centre"] + truth.target_value
        central = moments.central_moments(state.sums["centred"], state.done, centre, truth)
        found = moments.columns_of(central, state.done, truth)
        variance = found["variance"]
        variance_error = found["variance_se"]
    else:
        variance = state.done * standard_error(mse - bias**2, state.done) ** 2
        variance_error = None

    return {
        "variance": variance,
        "variance_se": variance_error if groups is None else groups.variance_error(bias),
        "squared_bias": bias**2,
        "squared_bias_se": bias_error * np.sqrt(4 * bias**2 + 2 * bias_error**2),
    }


def _gap_columns(means: _TermMeans, count: int, truth: Truth, groups: GroupSums | None) -> _Later:
    """How far a one-sided bound is from the true value, on the side where it belongs."""
    if "gap" not in means:
        return {"gap": None, "gap_se": None}

    gap = means["gap"]
    if groups is not None:
        return {"gap": gap, "gap_se": groups.error(groups.terms["gap"])}
    return {"gap": gap, "gap_se": standard_error(means["gap_square"] - gap**2, count, truth.target_value_se)}


def _measure_columns(measures: Measures, state: Checkpoint, mse: np.ndarray) -> _Later:
    if measures.are_among(state.sums):
        return measures.columns(state.sums, state.done, state.fixed, mse)
    return {name + ending: None for name in measures.column_names for ending in ("", "_se")}


def _as_column(name: str, values: np.ndarray | None) -> pl.Series | pl.Expr:
    if values is None:
        return pl.lit(None, pl.Float64).alias(name)
    return pl.Series(name, values, pl.Float64)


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
