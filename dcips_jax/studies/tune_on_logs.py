"""Tune on simulated logs, which serves any estimator and any environment."""

import collections
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array

from dcips_jax.backend import compiling, numerics
from dcips_jax.backend.identity import Pinned, new_occasion
from dcips_jax.engine import repetitions
from dcips_jax.environments.streams import TUNING_STREAM, Sampler
from dcips_jax.errors import InputError
from dcips_jax.optimization import family, survey
from dcips_jax.studies.applying import in_float64
from dcips_jax.studies.compare import compare
from dcips_jax.studies.spaces import Space
from dcips_jax.studies.study import Study
from dcips_jax.studies.tune_method import TuningMethod, TuningOutcome
from dcips_jax.theory.values import truth

MAX_TRAINING_WEIGHTS = 2**27  # In all the logs that are held during a tuning.

# Unless the user says how many logs to tune on, the settings share this many weights equally, within two limits.
_USUAL_TRAINING_WEIGHTS = 2**23
_LEAST_USUAL_LOGS = 100
_MOST_USUAL_LOGS = 2000

_JUDGING_LOGS = 2000


def tune_on_logs(study: Study, space: Space, method: TuningMethod) -> TuningOutcome:
    """Tune in three stages, all on the same logs, and judge the answer on others.

    A survey finds each parameter's power of ten, and the optimiser descends from there. A second survey then looks
    around the point where it stopped, and moves on to any that is better.
    """

    def estimate(rewards: Array, weights: Array, values: Array, temperature: Array | None) -> Array:
        # In float32, squares of large weights would overflow, and the gradient would be NaN.
        rewards, weights = in_float64((rewards, weights))
        return space.apply(rewards, weights, space.named(values), temperature)

    @functools.partial(compiling.jit, draws=True)
    def hard_ratios(groups: list[family.TrainingSet], values: Array) -> Array:
        """Each setting's log of the MSE relative to IPS, for the hard estimator."""
        return family.simulated_ratios(estimate, groups, values, None)

    with numerics.fixed_numerics():
        groups = _training_logs(study)
        landscape = survey.Landscape(
            log_ratios=lambda values: np.asarray(hard_ratios(groups, values)),
            objective=method.objective,
            low=space.low,
            high=space.high,
        )
        start = survey.best_decades(landscape, space.start)
        scaled = dataclasses.replace(space, start=start)

        def ratios_at(groups: list[family.TrainingSet], point: Array, temperature: Array) -> Array:
            return family.simulated_ratios(estimate, groups, scaled.values(point), temperature)

        ratios = Pinned(ratios_at, key=new_occasion())
        descent = method.descend(ratios, groups, scaled, scaled.point(start))

        # If the optimiser ended somewhere worse than it began, the second survey starts from the beginning.
        end = np.clip(scaled.values(descent.point), space.low, space.high)
        if landscape.better_than(end, [start]) is not None:
            end = start

        refined = survey.refine(landscape, end, most_moves=method.steps // 2)
        survey_path = refined.path[:-1]
        survey_losses = landscape.losses(survey_path)

    parameters = space.named(refined.path[-1].tolist())
    judged = _judge(study, space, parameters)

    descent_path = [scaled.values(point) for point in descent.points]
    path = np.concatenate([descent_path, survey_path])  # (steps, parameters)
    return TuningOutcome(
        parameters=parameters,
        converged=refined.converged and judged["mse"].is_finite().all(),
        path=space.named(path.T),
        losses=np.concatenate([descent.losses, survey_losses]),
        tables=judged.partition_by("scenario"),
    )


def _training_logs(study: Study) -> list[family.TrainingSet]:
    """Draw each setting's logs, and stack the settings whose logs have one shape.

    Every step sees these same logs, so the loss is a smooth function.
    """
    samplers = [Sampler.of(environment, study.seed, TUNING_STREAM) for environment in study.environments]
    log_counts = _log_counts(study, samplers)

    by_shape = collections.defaultdict(list)
    for environment, sampler, log_count in zip(study.environments, samplers, log_counts, strict=True):
        repetitions.check_size(sampler, whole=True)
        rewards, weights = jax.device_get(repetitions.first_logs(sampler, count=log_count))
        true_value = truth(environment, sampler.environment).target_value
        by_shape[rewards.shape].append(family.TrainingSet(rewards=rewards, weights=weights, values=true_value))

    return [_stack(group) for group in by_shape.values()]


def _log_counts(study: Study, samplers: list[Sampler]) -> list[int]:
    """How many logs of each setting to tune on."""
    weights_per_setting = _USUAL_TRAINING_WEIGHTS // len(samplers)

    log_counts = []
    held = 0
    for sampler in samplers:
        positions = sampler.shape().weights.shape[1]
        weights_per_log = sampler.rounds * positions
        logs_that_fit = weights_per_setting // weights_per_log
        usual_count = min(max(logs_that_fit, _LEAST_USUAL_LOGS), _MOST_USUAL_LOGS)

        log_count = study.repetitions(default=usual_count)
        log_counts.append(log_count)
        held += log_count * weights_per_log

    if held > MAX_TRAINING_WEIGHTS:
        raise InputError(
            f"Tuning would hold {held:,} weights and the limit is {MAX_TRAINING_WEIGHTS:,}; use fewer repetitions, "
            "rounds or settings."
        )
    return log_counts


def _stack(group: list[family.TrainingSet]) -> family.TrainingSet:
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *group)


def _judge(study: Study, space: Space, parameters: dict[str, float]) -> pl.DataFrame:
    """The hard estimator's row of a comparison in each setting, whose logs the tuning never saw."""

    def tuned(rewards: Array, weights: Array) -> Array:
        return space.apply(rewards, weights, parameters, None)

    scenarios = {}
    for number, environment in enumerate(study.environments, start=1):
        scenarios[f"setting {number}"] = environment

    comparison = compare(
        scenarios,
        estimators={"tuned": tuned},
        repetitions=study.repetitions(default=_JUDGING_LOGS),
        seed=study.seed,
    )
    return comparison.table.filter(estimator="tuned")
