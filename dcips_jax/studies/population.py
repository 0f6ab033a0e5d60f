"""The theory's counterpart of a sweep: the same table without repetitions."""

import numpy as np
import polars as pl

from dcips_jax.environments.streams import THEORY_STREAM
from dcips_jax.grids import Grid
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.studies.montecarlo.truth_checks import checked_truth, warn_of_rough_truth
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.spec.axes import parse_axes
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.studies.spec.study import Seed, StudySource, grid_table, resolve
from dcips_jax.theory.moments import grid_moments
from dcips_jax.theory.values import Sample


def population_moments(
    study: StudySource = None,
    *,
    upper: Grid | None = None,
    lower: Grid | None = None,
    rounds: int | None = None,
    seed: Seed | None = None,
) -> Result:
    """Compute the population bias, variance and MSE of dcIPS on a grid, and the true policy values.

    No logs are simulated: the moments are integrated over a large sample of each environment's population, so the
    cost does not grow with the number of rounds. The rounds must be independent of one another.

    Args:
        study: An environment, a dict of named environments, a TOML file, a dict shaped like one, or a run folder.
            The other arguments override it. The default is the paper's setting.
        upper: The values of U: numbers, `"1,2,inf"`, or a log-spaced `"start:stop:count"`. The default is the
            study's, or else `"1:100:64"`.
        lower: The values of L, given in the same way. The floor on the weights is 1 / L.
        rounds: The number of rounds in a log.
        seed: An integer or a JAX key, for the sample of the population.

    Returns:
        A `Result` whose table has a row for each setting, U and L. It gives `mean`, `bias`, `variance` and `mse`,
        the true `target_value` and `logging_value`, and the `effective_sample_size`. `upper_bias` is the paper's
        Proposition 1, and adding `lower_bias` gives Proposition 2. Each `_se` column is the error of the numerical
        integration.

    Raises:
        InputError: If an argument cannot be used, or a setting's rounds come from repeated users or clusters.

    Example:
        >>> import dcips_jax as dc
        >>> row = dc.population_moments(upper=2, lower=2).table.row(0, named=True)
        >>> [round(row[name], 3) for name in ("target_value", "upper_bias", "lower_bias", "bias")]
        [0.789, -0.224, 0.066, -0.158]
    """
    resolved = resolve(study, rounds, upper=upper, lower=lower, seed=seed)
    uppers, lowers = parse_axes(Estimator.built_in("dcips"), resolved.grid).values()
    resolved.check_table_size(uppers.size * lowers.size)
    resolved.warn_of_unused("population_moments", used=["grid"])

    tables = [_setting_table(setting, resolved.seed, uppers, lowers) for setting in resolved.settings]
    described = resolved.describe("theory", upper=uppers.tolist(), lower=lowers.tolist())
    return Result(table=resolved.tidy(tables), study=described)


def _setting_table(setting: Setting, seed: int, uppers: np.ndarray, lowers: np.ndarray) -> pl.DataFrame:
    rounds = setting.environment.rounds
    sampler = setting.sampler(seed, THEORY_STREAM)
    sample = Sample.of(sampler)
    truth = checked_truth(setting, sampler)

    moments = grid_moments(sample, rounds, truth.target_value, uppers, lowers)
    # Without a flaw, the bias is what clipping removes, and needs no true value.
    if sample.flawed:
        warn_of_rough_truth(setting, truth, moments["mse"])

    columns = {
        "mean": truth.target_value + moments["bias"],
        **moments,
        "target_value": truth.target_value,
        "target_value_se": truth.target_value_se,
        "logging_value": truth.logging_value,
        "logging_value_se": truth.logging_value_se,
        "effective_sample_size": truth.effective_share * rounds,
    }
    return grid_table({"upper": uppers, "lower": lowers}, columns)
