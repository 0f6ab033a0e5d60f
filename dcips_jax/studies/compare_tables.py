"""A comparison's sums to its tables."""

from typing import Any

import numpy as np
import polars as pl

from dcips_jax.decision.lift import VERDICTS
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.studies.moments import standard_error
from dcips_jax.theory.values import Truth


def setting_tables(names: list[str], state: Checkpoint, rounds: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """One setting's row for each estimator, and for each pair of them. The first estimator is IPS."""
    truth, mean = Truth(*state.fixed["truth"]), {name: total / state.done for name, total in state.sums.items()}
    bias, mse = mean["error"], mean["square"]

    def error(variance: Any, truth_slope: Any = 0) -> np.ndarray:
        return standard_error(variance, state.done, truth_slope * truth.target_value_se)

    with np.errstate(all="ignore"):
        covariance = mean["crossed"] - np.outer(mse, mse)
        variance, relative = np.diag(covariance), mse / mse[0]
        coverage = np.where(np.isnan(mean["width"]), np.nan, mean["covered"])
        table = {
            "estimator": names,
            "bias": bias,
            "bias_se": error(mse - bias**2, 1),
            "mse": mse,
            "mse_se": error(variance, 2 * bias),
            "relative_mse": relative,
            "relative_mse_se": error(variance - 2 * relative * covariance[0] + relative**2 * variance[0]) / mse[0],
            "coverage": coverage,
            "coverage_se": error(coverage * (1 - coverage)),
            "width": mean["width"],
            "width_se": error(mean["width_square"] - mean["width"] ** 2),
            "failures": state.sums["failures"],
            "overlap_warning_rate": mean["warned"],
            "effective_sample_size": truth.effective_share * rounds,
            "target_value": truth.target_value,
            "repetitions": state.done,
        }
        if "verdicts" in mean:
            covered, (width, width_square, plain_width) = mean["lift_covered"], mean["lift_width"]
            lift = {
                "true_lift": truth.target_value - truth.logging_value,
                "lift_coverage": covered,
                "lift_coverage_se": error(covered * (1 - covered)),
                "lift_width": width,
                "lift_width_se": error(width_square - width**2),
                "plain_lift_width": plain_width,
            } | {f"{verdict}_rate": rate for verdict, rate in zip(VERDICTS, mean["verdicts"], strict=True)}
            table |= {name: float(value) for name, value in lift.items()}

        i, j = np.nonzero(~np.eye(len(names), dtype=bool))
        pairs = {
            "estimator": pl.Series(names).gather(i),
            "versus": pl.Series(names).gather(j),
            "mse_difference": mse[i] - mse[j],
            "mse_difference_se": error(variance[i] + variance[j] - 2 * covariance[i, j], 2 * (bias[i] - bias[j])),
        }
    return pl.DataFrame(table), pl.DataFrame(pairs)
