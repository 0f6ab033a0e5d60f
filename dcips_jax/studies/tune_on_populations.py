"""Tune U and L of dcIPS on each setting's population, so that a step costs the same for any number of rounds."""

from typing import NamedTuple

import jax
import numpy as np
import polars as pl

from dcips_jax.backend import numerics, pool
from dcips_jax.backend.identity import Pinned
from dcips_jax.environments.base import is_built_in
from dcips_jax.environments.streams import SEARCH_STREAM, THEORY_STREAM
from dcips_jax.optimization import family
from dcips_jax.optimization.objective import Problem, training_problem
from dcips_jax.studies.settings import Setting
from dcips_jax.studies.spaces import clip_space
from dcips_jax.studies.study import Study
from dcips_jax.studies.truth_checks import checked_truth, warn_of_rough_truth
from dcips_jax.studies.tune_method import TuningMethod, TuningOutcome
from dcips_jax.theory.integration import mean_and_error
from dcips_jax.theory.moments import batch_moments
from dcips_jax.theory.values import Sample, Truth, sample_of

_BATCH_SIZE = 2**17
_SHARED_BATCHES = 64  # The settings divide these among them.
_LEAST_TRAINING_BATCHES = 4
_LEAST_JUDGING_BATCHES = 8  # The standard errors come from their spread.


class _PreparedSetting(NamedTuple):
    setting: Setting
    problem: Problem
    truth: Truth | None  # None where it is not needed.


def tune_on_populations(study: Study, start: object, method: TuningMethod) -> TuningOutcome:
    """Descend from `start`, or else from the best point of a coarse scan. The rounds must be independent."""
    space = clip_space(start)
    training_batches = max(_SHARED_BATCHES // len(study.settings), _LEAST_TRAINING_BATCHES)
    judging_batches = max(training_batches, _LEAST_JUDGING_BATCHES)

    def prepare(setting: Setting) -> _PreparedSetting:
        sample = _sample(setting, study.seed, SEARCH_STREAM, training_batches)
        return _prepare(setting, sample)

    with numerics.fixed_numerics():
        prepared_settings = list(pool.map_on_threads(prepare, study.settings))
        problems = _stack([prepared.problem for prepared in prepared_settings])

        scan = family.best_of_scan(problems, objective=method.objective)
        scanned_point, scanned_loss = jax.device_get(scan)
        first_point = space.point(space.start) if start else scanned_point

        ratios = Pinned(family.clip_ratios, key="clip")
        descent = method.descend(ratios, problems, space, first_point)
        converged = family.clip_has_converged(problems, descent.point, scanned_loss, objective=method.objective)

    parameters = space.named(space.values(descent.point).tolist())

    def judge(prepared: _PreparedSetting) -> pl.DataFrame:
        sample = _sample(prepared.setting, study.seed, THEORY_STREAM, judging_batches)
        return _judge(prepared, sample, parameters)

    return TuningOutcome(
        parameters=parameters,
        converged=bool(converged),
        path=space.named(space.values(descent.points).T),
        losses=descent.losses,
        tables=list(pool.map_on_threads(judge, prepared_settings)),
    )


def _sample(setting: Setting, seed: int, stream: int, batches: int) -> Sample:
    sample = sample_of(setting.environment, seed, stream)
    return sample._replace(batches=batches, size=_BATCH_SIZE)


def _prepare(setting: Setting, sample: Sample) -> _PreparedSetting:
    # The true value only enters for a flawed log, but finding it also checks a user's own environment.
    truth = None
    if sample.flawed or not is_built_in(setting.environment):
        truth = checked_truth(setting, sample.environment)

    problem = training_problem(sample, setting.environment.rounds, _true_value(truth))
    return _PreparedSetting(setting=setting, problem=problem, truth=truth)


def _true_value(truth: Truth | None) -> float:
    """The target's value. The theory reads it only for a flawed log, so any number will do for the others."""
    return 0.0 if truth is None else truth.target_value


def _stack(problems: list[Problem]) -> Problem:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def _judge(prepared: _PreparedSetting, sample: Sample, parameters: dict[str, float]) -> pl.DataFrame:
    """The hard estimator's bias and MSE, and its MSE relative to IPS. Each is a mean over the sample's batches."""
    # The first pair of constants is the tuned one. The second clips nothing, and so is IPS.
    uppers = np.array([parameters["upper"], np.inf])
    lowers = np.array([parameters["lower"], np.inf])

    rounds = prepared.setting.environment.rounds
    moments = batch_moments(sample, rounds, _true_value(prepared.truth), uppers, lowers, paired=True)
    bias, _ = moments.bias.T  # (batches,), as are the MSEs.
    mse, ips_mse = moments.mse.T

    if sample.flawed and prepared.truth is not None:
        warn_of_rough_truth(prepared.setting, prepared.truth, mse.mean())

    by_batch = {"bias": bias, "mse": mse, "relative_mse": _linearised_ratio(mse, ips_mse)}
    row = {}
    for name, values in by_batch.items():
        mean, error = mean_and_error(values)
        row[name] = mean
        row[f"{name}_se"] = error
    return pl.DataFrame(row)


def _linearised_ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """For each batch, R + (a - R b) / mean(b), where R = mean(a) / mean(b).

    The mean of these is R, and their spread gives its standard error by the delta method.
    """
    with np.errstate(all="ignore"):
        ratio = numerators.mean() / denominators.mean()
        influences = (numerators - ratio * denominators) / denominators.mean()
        return ratio + influences
