"""The theory's counterpart of a sweep: the same table without repetitions."""

from typing import Any

from dcips_jax.environments.streams import THEORY_STREAM
from dcips_jax.studies.results import Result
from dcips_jax.studies.study import StudySource, grid_table, resolve
from dcips_jax.studies.truth_checks import checked_truth, warn_of_rough_truth
from dcips_jax.theory.moments import grid_moments
from dcips_jax.theory.values import sample_of


def population_moments(
    study: StudySource = None,
    *,
    upper: Any = None,
    lower: Any = None,
    rounds: int | None = None,
    seed: Any = None,
) -> Result:
    """Population bias, variance and MSE of dcIPS on a grid, and the true policy values.

    The arguments are those of `sweep`. `upper_bias` is the paper's Proposition 1, and adding `lower_bias`
    gives Proposition 2. Each `_se` column is the error of the numerical integration.

    >>> row = population_moments(upper=2, lower=2).table.row(0, named=True)
    >>> [round(row[name], 3) for name in ("target_value", "upper_bias", "lower_bias", "bias")]
    [0.789, -0.224, 0.066, -0.158]
    """
    plan = resolve(study, rounds, upper=upper, lower=lower, seed=seed)
    caps, floors = plan.clip_grids()
    plan.check_table_size(caps.size * floors.size)
    plan.warn_of_unused("population_moments", ["grid"])
    tables = []
    for setting in plan.settings:
        environment = setting.environment
        sample = sample_of(environment, plan.seed, THEORY_STREAM)
        truth = checked_truth(setting, sample.environment)
        columns = grid_moments(sample, environment.rounds, truth.target_value, caps, floors)
        if sample.flawed:  # Otherwise the bias is what clipping removes, and needs no true value.
            warn_of_rough_truth(setting, truth, columns["mse"])
        values = truth._asdict()
        values["effective_sample_size"] = values.pop("effective_share") * environment.rounds
        mean = {"mean": values["target_value"] + columns["bias"]}
        tables.append(grid_table({"upper": caps, "lower": floors}, mean | columns | values))
    return Result(plan.tidy(tables), plan.describe("theory", upper=caps.tolist(), lower=floors.tolist()))
