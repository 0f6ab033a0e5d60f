"""Tune on simulated logs, which serves any estimator and any environment."""

import collections
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array

from dcips_jax.backend import compiling, numerics, pruning
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import TUNING_STREAM
from dcips_jax.errors import InputError, warn, without_notices
from dcips_jax.fingerprints import Pinned, unique_id
from dcips_jax.kernels.log_forms import widened
from dcips_jax.kernels.problems import LogTruths
from dcips_jax.optimization import multi_setting, survey
from dcips_jax.studies.compare.compare import compare
from dcips_jax.studies.montecarlo import reliability, samplers
from dcips_jax.studies.montecarlo.sources import Source
from dcips_jax.studies.results import marks
from dcips_jax.studies.spec.study import Study
from dcips_jax.studies.tuning.method import TuningMethod, TuningOutcome
from dcips_jax.studies.tuning.spaces import Space
from dcips_jax.theory.integral import integrate, rounds_of_study, truth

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

    @functools.partial(compiling.jit, draws=True, sums=True)
    def hard_ratios(groups: list[multi_setting.TrainingSet], values: Array) -> Array:
        """Each setting's log of the MSE relative to IPS, for the hard estimator."""
        return multi_setting.simulated_ratios(functools.partial(_estimates, space, values, None), groups)

    with numerics.fixed_numerics():
        groups = _training_logs(study, space)
        landscape = survey.Landscape(
            log_ratios=lambda values: np.asarray(hard_ratios(groups, values)),
            objective=method.objective,
            low=space.low,
            high=space.high,
        )
        start = survey.best_decades(landscape, space.start)
        scaled = dataclasses.replace(space, start=start)

        def ratios_at(groups: list[multi_setting.TrainingSet], point: Array, temperature: Array) -> Array:
            return multi_setting.simulated_ratios(
                functools.partial(_estimates, space, scaled.values(point), temperature), groups
            )

        ratios = Pinned(ratios_at, key=unique_id())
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


def _estimates(space: Space, values: Array, temperature: Array | None, pruned: Draw) -> Array:
    """A log's estimate, and its IPS."""
    log = pruning.restore(pruned)
    ips = (log.rewards * log.weights).sum() / len(log.rewards)

    # In float32, squares of large weights would overflow, and the gradient would be NaN.
    estimate = space.apply(widened(log), space.named(values), temperature)
    return jnp.stack([estimate, ips])


def _training_logs(study: Study, space: Space) -> list[multi_setting.TrainingSet]:
    """Draw each setting's logs, and stack the settings whose logs have one shape.

    Every step sees these same logs, so the loss is a smooth function. They hold only what the estimator reads.
    """

    def estimates(log: Draw) -> Array:
        return _estimates(space, jnp.asarray(space.start), None, log)

    sources = []
    sizes = []
    for setting in study.settings:
        source = Source.of(study, [space.estimator], setting, TUNING_STREAM)
        sampler = source.sampler
        samplers.check_sampler([space.estimator], sampler)
        sources.append(source)

        # Two numbers of a whole log count as a weight and its reward.
        weights_per_log = sampler.rounds * sampler.shape().weights.shape[1]
        sizes.append(max(weights_per_log, samplers.numbers_read(estimates, sampler) // 2))

    log_counts = _log_counts(study, sizes)
    by_shape = collections.defaultdict(list)
    for source, log_count in zip(sources, log_counts, strict=True):
        logs = jax.device_get(samplers.first_logs(estimates, source.sampler, log_count))
        logs = logs._replace(propensities=None, rounding=None, actions=None)  # They would keep equal shapes apart.
        true_values = _true_values(source, log_count)

        arrays, structure = jax.tree.flatten(logs)
        shapes = tuple((array.shape, array.dtype) for array in arrays)
        by_shape[structure, shapes].append(multi_setting.TrainingSet(logs=logs, values=true_values))

    return [_stack(group) for group in by_shape.values()]


def _true_values(source: Source, log_count: int) -> AnyArray:
    """Of each log. A lone problem is left unchecked here, since the comparison that judges the answer checks it."""
    if source.problems:
        return LogTruths.of(source.truths(log_count).fixed, 0, log_count).target_value

    sampler = source.sampler
    declared = source.setting.declared_values
    integral = integrate(sampler.simulator, rounds_of_study(log_count, sampler.rounds), declared is not None)
    return np.full(log_count, truth(integral, sampler.flaws, declared).target_value)


def _log_counts(study: Study, sizes: list[int]) -> list[int]:
    """How many logs of each setting to tune on, from the number of weights in one."""
    weights_per_setting = _USUAL_TRAINING_WEIGHTS // len(sizes)

    log_counts = []
    held = 0
    for weights_per_log in sizes:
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


def _stack(group: list[multi_setting.TrainingSet]) -> multi_setting.TrainingSet:
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *group)


def _judge(study: Study, space: Space, parameters: dict[str, float]) -> pl.DataFrame:
    """The hard estimator's row of a comparison in each setting, whose logs the tuning never saw."""
    scenarios = {}
    for number, setting in enumerate(study.settings, start=1):
        scenarios[f"setting {number}"] = setting.adapter.copy_of(setting.environment)

    with without_notices("unreliable"):  # That speaks of a table that the user does not get.
        comparison = compare(
            scenarios,
            estimators={"tuned": space.estimator.with_constants(parameters)},
            repetitions=study.repetitions(default=_JUDGING_LOGS),
            seed=study.seed,
            problems=study.options.get("problems"),
            prepare=study.options.get("prepare"),
        )

    table = comparison.table
    judged = table.filter(estimator="tuned")

    notes = marks.notes_on_ips(table)
    count = len(reliability.unreliable_rows(judged))
    if count:
        notes.insert(0, f"The tuned MSE is unreliable in {count:,} of {judged.height:,} settings: {marks.MEANING}.")
    if notes:
        warn("unreliable", " ".join(notes))
    return judged
