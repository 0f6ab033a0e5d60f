"""Tune on simulated logs, which serves any estimator and any environment."""

import dataclasses
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import compiling, numerics
from dcips_jax.environments.simulator import Draw
from dcips_jax.fingerprints import Pinned, unique_id
from dcips_jax.optimization import multi_setting, survey
from dcips_jax.studies.spec.study import Study
from dcips_jax.studies.tuning.judging import judge
from dcips_jax.studies.tuning.method import TuningMethod, TuningOutcome, with_status
from dcips_jax.studies.tuning.spaces import Space
from dcips_jax.studies.tuning.training_logs import TrainingLogs, beside_ips, check_held

# Unless the user says how many logs to tune on, the settings share this many weights equally, within two limits.
_USUAL_TRAINING_WEIGHTS = 2**23
_LEAST_USUAL_LOGS = 100
_MOST_USUAL_LOGS = 2000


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
        passes = itertools.count(1)  # Over the logs. A line search makes several in a step.

        def ratios_at(groups: list[multi_setting.TrainingSet], point: Array, temperature: Array) -> Array:
            jax.debug.callback(lambda: method.progress(min(next(passes), method.steps), method.steps))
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
    judged = judge(study, {"tuned": space.estimator.with_constants(parameters)}).table.filter(estimator="tuned")
    has_converged = refined.converged and judged["mse"].is_finite().all()

    descent_path = [scaled.values(point) for point in descent.points]
    path = np.concatenate([descent_path, survey_path])  # (steps, parameters)
    return TuningOutcome(
        parameters=parameters,
        path=space.named(path.T),
        losses=np.concatenate([descent.losses, survey_losses]),
        tables=with_status(judged.partition_by("scenario"), "ok" if has_converged else "not_converged"),
    )


def _estimates(space: Space, values: Array, temperature: Array | None, pruned: Draw) -> Array:
    return beside_ips(lambda log: space.apply(log, space.named(values), temperature), pruned)


def _training_logs(study: Study, space: Space) -> list[multi_setting.TrainingSet]:
    """Every step sees these same logs, so the loss is a smooth function."""

    def estimates(log: Draw) -> Array:
        return _estimates(space, jnp.asarray(space.start), None, log)

    settings = [TrainingLogs.of(study, setting, space.estimator, estimates) for setting in study.settings]
    log_counts = []
    for each in settings:
        logs_that_fit = _USUAL_TRAINING_WEIGHTS // len(settings) // each.weights_per_log
        log_counts.append(study.repetitions(default=min(max(logs_that_fit, _LEAST_USUAL_LOGS), _MOST_USUAL_LOGS)))
    check_held(settings, log_counts, remedy="fewer repetitions, rounds or settings")

    by_setting = []
    for each, log_count in zip(settings, log_counts, strict=True):
        by_setting.append(jax.device_get(each.all_at_once(log_count)))
    return multi_setting.stacked_by_shape(by_setting)
