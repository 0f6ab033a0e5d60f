"""Tune U and L of dcIPS on each setting's population, so that a step costs the same for any number of rounds."""

from typing import NamedTuple

import jax
import numpy as np
import polars as pl

from dcips_jax.backend import numerics, pool
from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.streams import SEARCH_STREAM, THEORY_STREAM
from dcips_jax.fingerprints import Pinned
from dcips_jax.optimization import multi_setting
from dcips_jax.optimization.objective import Problem, training_problem
from dcips_jax.studies.montecarlo.truth_checks import checked_truth, warn_of_rough_truth
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.studies.spec.study import Study
from dcips_jax.studies.tuning.method import TuningMethod, TuningOutcome, with_status
from dcips_jax.studies.tuning.sample_size import MOST_WEIGHTS, Judged, Sufficiency, sufficiency
from dcips_jax.studies.tuning.spaces import Space, Start, clip_space
from dcips_jax.theory.integral import USUAL_ROUNDS
from dcips_jax.theory.integration import mean_and_error
from dcips_jax.theory.moments import replicate_moments
from dcips_jax.theory.values import Sample, Truth

_REPLICATE_SIZE = 2**17
_SHARED_REPLICATES = 64  # The settings divide these among them.
_LEAST_TRAINING_REPLICATES = 4
_LEAST_JUDGING_REPLICATES = 8  # The standard errors come from their spread.


class _PreparedSetting(NamedTuple):
    setting: Setting
    problem: Problem
    truth: Truth | None  # None where it is not needed.
    replicates: int  # Of the sample that the problem is made from.
    is_flawed: bool

    @property
    def judging_replicates(self) -> int:
        return max(self.replicates, _LEAST_JUDGING_REPLICATES)


def tune_on_populations(study: Study, start: Start, method: TuningMethod) -> TuningOutcome:
    """Descend from `start`, or else from the best point of a coarse scan. The rounds must be independent.

    Settings of very long logs get more draws and the tuning runs again, until their noise no longer decides it.
    """
    space = clip_space(start)
    first_replicates = max(_SHARED_REPLICATES // len(study.settings), _LEAST_TRAINING_REPLICATES)
    most_replicates = MOST_WEIGHTS // _REPLICATE_SIZE
    settings = list(
        pool.map_on_threads(lambda setting: _prepare(setting, study.seed, first_replicates), study.settings)
    )

    while True:
        outcome, has_converged = _tune_once(settings, study.seed, space, method, from_scan=not start)
        findings = list(map(_sufficiency, settings, outcome.tables))

        short = [index for index, found in enumerate(findings) if found.shortfall > 1]
        has_grown = False
        for index in short:
            prepared = settings[index]
            replicates = findings[index].next_replicates(prepared.replicates, most=most_replicates // len(short))
            if replicates > prepared.replicates:
                settings[index] = _prepare(prepared.setting, study.seed, replicates)
                has_grown = True
        if not has_grown:
            break

    for prepared, table in zip(settings, outcome.tables, strict=True):
        if prepared.is_flawed and prepared.truth is not None:
            warn_of_rough_truth(prepared.setting, prepared.truth, table["mse"].to_numpy())

    status = "ok" if all(found.is_enough.all() for found in findings) else "imprecise"
    return outcome._replace(tables=with_status(outcome.tables, status if has_converged else "not_converged"))


def _tune_once(
    settings: list[_PreparedSetting], seed: int, space: Space, method: TuningMethod, from_scan: bool
) -> tuple[TuningOutcome, bool]:
    """An outcome whose tables have the constants and no status yet, and whether it has converged."""
    with numerics.fixed_numerics():
        problems = _stack([prepared.problem for prepared in settings])
        widened = multi_setting.widened(problems)
        _, scanned_loss = multi_setting.best_of_scan(problems, objective=method.objective)

        # Widening finds a valley that all the settings share. If they share none, it misleads, and is left out.
        attempts = [(widened, Pinned(multi_setting.widened_clip_ratios, key="widened clip"))]
        if not np.array_equal(widened.rounds, problems.rounds):
            attempts.append((problems, Pinned(multi_setting.clip_ratios, key="clip")))

        for scanned, ratios in attempts:
            scanned_point, _ = jax.device_get(multi_setting.best_of_scan(scanned, objective=method.objective))
            first_point = scanned_point if from_scan else space.point(space.start)
            descent = method.descend(ratios, problems, space, first_point)
            converged = multi_setting.clip_has_converged(
                problems, descent.point, scanned_loss, objective=method.objective
            )
            if converged:
                break

    parameters = space.named(space.values(descent.point).tolist())
    method.progress(method.steps, method.steps)
    outcome = TuningOutcome(
        parameters=parameters,
        path=space.named(space.values(descent.points).T),
        losses=descent.losses,
        tables=list(pool.map_on_threads(lambda prepared: _judge(prepared, seed, parameters), settings)),
    )
    return outcome, bool(converged)


def _sufficiency(prepared: _PreparedSetting, table: pl.DataFrame) -> Sufficiency:
    truth_error = 0.0
    if prepared.is_flawed and prepared.truth is not None:
        truth_error = prepared.truth.target_value_se

    judged = Judged.of(table, size_ratio=prepared.judging_replicates / prepared.replicates)
    return sufficiency(prepared.problem, judged, truth_error)


def _sample(setting: Setting, seed: int, stream: int, replicates: int) -> Sample:
    sample = Sample.of(setting.sampler(seed, stream))
    return sample._replace(replicates=replicates, size=_REPLICATE_SIZE)


def _prepare(setting: Setting, seed: int, replicates: int) -> _PreparedSetting:
    sample = _sample(setting, seed, SEARCH_STREAM, replicates)

    # The true value only enters for a flawed log, but finding it also checks a user's own environment.
    truth = None
    if sample.flawed or not is_built_in(setting.environment):
        truth = checked_truth(setting, setting.sampler(), rounds=USUAL_ROUNDS if sample.flawed else 1)

    problem = training_problem(sample, setting.environment.rounds, _true_value(truth))
    return _PreparedSetting(
        setting=setting, problem=problem, truth=truth, replicates=replicates, is_flawed=sample.flawed
    )


def _true_value(truth: Truth | None) -> float:
    """The target's value. The theory reads it only for a flawed log, so any number will do for the others."""
    return 0.0 if truth is None else truth.target_value


def _stack(problems: list[Problem]) -> Problem:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def _judge(prepared: _PreparedSetting, seed: int, parameters: dict[str, float]) -> pl.DataFrame:
    """The constants, the hard estimator's bias and MSE, and its MSE relative to IPS, on fresh draws."""
    sample = _sample(prepared.setting, seed, THEORY_STREAM, prepared.judging_replicates)

    # The first pair of constants is the tuned one. The second clips nothing, and so is IPS.
    uppers = np.array([parameters["upper"], np.inf])
    lowers = np.array([parameters["lower"], np.inf])

    rounds = prepared.setting.environment.rounds
    moments = replicate_moments(sample, rounds, _true_value(prepared.truth), uppers, lowers, paired=True)
    bias, _ = moments.bias.T  # (replicates,), as are the MSEs.
    mse, ips_mse = _linearised_mse(moments.bias, moments.variance).T

    by_replicate = {"bias": bias, "mse": mse, "relative_mse": _linearised_ratio(mse, ips_mse)}
    row: dict[str, object] = dict(parameters)
    for name, values in by_replicate.items():
        mean, error = mean_and_error(values)
        row[name] = mean
        row[f"{name}_se"] = error
    return pl.DataFrame(row)


def _linearised_mse(bias: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """For each replicate, B^2 + 2 B (b - B) + v, where B = mean(b). Their mean has no single one's noise in it."""
    mean_bias = bias.mean(0)
    return mean_bias**2 + 2 * mean_bias * (bias - mean_bias) + variance


def _linearised_ratio(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    """For each replicate, R + (a - R b) / mean(b), where R = mean(a) / mean(b).

    The mean of these is R, and their spread gives its standard error by the delta method.
    """
    with np.errstate(all="ignore"):
        ratio = numerators.mean() / denominators.mean()
        influences = (numerators - ratio * denominators) / denominators.mean()
        return ratio + influences
