"""Tune an estimator's parameters for all the settings of a study at once, and judge them on fresh draws."""

import collections
import dataclasses
import functools
import logging
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array

from dcips_jax.backend import compiling, numerics, pool
from dcips_jax.backend.identity import Pinned, identify, new_occasion
from dcips_jax.engine import repetitions as batches
from dcips_jax.engine.interrupts import never_lost
from dcips_jax.environments.base import is_built_in
from dcips_jax.environments.streams import SEARCH_STREAM, THEORY_STREAM, TUNING_STREAM, Sampler
from dcips_jax.errors import InputError, check_choice, check_integer
from dcips_jax.optimization import family, survey
from dcips_jax.optimization.descent import check_optimizer
from dcips_jax.optimization.objective import LIMIT, Problem, training_problem
from dcips_jax.studies.applying import in_float64, in_full_precision
from dcips_jax.studies.compare import compare
from dcips_jax.studies.interval_order import check_interval_order
from dcips_jax.studies.results import Result
from dcips_jax.studies.spaces import REPORTED, Space, check_start, clip_space, own_space
from dcips_jax.studies.study import Study, StudySource, resolve
from dcips_jax.studies.study_file import Setting
from dcips_jax.studies.truth_checks import checked_truth, warn_of_rough_truth
from dcips_jax.theory.moments import batch_moments
from dcips_jax.theory.values import Sample, Truth, sample_of, truth

MAX_SETTINGS = 300
MAX_TRAINING_CELLS = 2**27  # Weights that are held while an estimator of your own is tuned.
_USUAL_TRAINING_CELLS = 2**23
_BATCH_SIZE = 2**17


class Outcome(NamedTuple):
    parameters: dict[str, float]
    converged: bool
    path: dict[str, np.ndarray]  # Each parameter's value before each step.
    losses: np.ndarray
    tables: list[pl.DataFrame]


class Method(NamedTuple):
    objective: str
    optimizer: Any  # None for Adam.
    steps: int

    def descend(self, ratios: Pinned, data: object, space: Space, start: np.ndarray) -> family.Descent:
        bounds = space.point(space.low), space.point(space.high)
        return family.minimise(ratios, data, start, bounds, self.steps, self.objective, self.optimizer)


def tune(
    study: StudySource = None,
    *,
    estimator: Callable[..., Any] | None = None,
    start: Mapping[str, float] | None = None,
    objective: str = "mean",
    bounds: Mapping[str, tuple[float, float]] | None = None,
    rounds: int | None = None,
    repetitions: int | None = None,
    seed: Any = None,
    optimizer: Any = None,
    steps: int = 100,
) -> Result:
    """One set of `parameters` that does well in every setting of a study, found by optax.

    The table gives the hard estimator's bias and MSE in each setting, on draws that the tuning never saw, and
    a status: "ok" or "not_converged".

    Args:
        study, rounds, seed: As for `sweep`.
        estimator: Your own differentiable `function(rewards, weights, **parameters)`. By default, `upper` and
            `lower` of dcIPS are tuned through the soft clip.
        start: Each parameter's first value. For dcIPS the default is the best of a coarse scan. For your
            estimator a rough guess will do, since every power of ten times it is tried.
        objective: "mean" minimises the geometric mean of the MSE relative to IPS, and "worst" its largest value.
        bounds: `(low, high)` for any of your estimator's parameters.
        repetitions: Logs of each setting to tune your estimator on; as many again judge it.
        optimizer: Any optax optimiser. The default is L-BFGS for dcIPS, and Adam with a falling rate where
            each step passes over simulated logs.
        steps: Of the optimiser; L-BFGS rounds them up to a multiple of four. On simulated logs, up to half as many
            more may go to better points that a survey finds.

    >>> {name: round(value, 1) for name, value in tune().parameters.items()}
    {'upper': 1.7, 'lower': 1.0}
    """
    check_choice("objective", objective, family.OBJECTIVES)
    check_optimizer(optimizer)
    plan = resolve(study, rounds, seed=seed, repetitions=repetitions)
    check_integer("The number of settings to tune for", len(plan.settings), 1, MAX_SETTINGS)
    by_population = estimator is None and all(x.rounds_are_independent() for _, x in plan.settings)
    steps = check_integer("steps", steps, 1, 20_000)
    optimizer = family.LBFGS if optimizer is None and by_population else optimizer
    method = Method(objective, optimizer, steps)

    plan.warn_of_unused("tune", [] if by_population else ["repetitions", "generator"])
    if estimator is None and bounds is not None:
        logging.getLogger(__name__).warning(f"Warning: bounds has no effect: U and L are kept from 1 to {LIMIT:g}.")
    with never_lost():
        if by_population:
            outcome = _tune_clip(plan, start, method)
        else:
            space = clip_space(start) if estimator is None else own_space(estimator, start, bounds)
            if estimator is not None:
                at_start = in_full_precision(estimator, check_start(start))
                check_interval_order(estimator, at_start, Sampler.of(plan.settings[0].environment, plan.seed))
            outcome = _tune_on_logs(plan, space, method)

    if not any(math.isfinite(part["relative_mse"][0]) or part["mse"][0] for part in outcome.tables):
        raise InputError("IPS has no error in any setting, so there is nothing to tune. Is every reward 0?")
    status = "ok" if outcome.converged else "not_converged"
    if status != "ok":
        if all(part["mse"].is_finite().all() for part in outcome.tables):
            cause = "another point is better. Raise steps, or try another start"
        else:
            cause = "the estimator gives NaN or inf. Try another start, or give bounds"
        logging.getLogger(__name__).warning(f"Warning: the tuning did not converge: {cause}.")
    leading = [pl.lit(value).alias(name) for name, value in outcome.parameters.items()]
    table = plan.tidy([part.select(*leading, *REPORTED, status=pl.lit(status)) for part in outcome.tables])
    trace = pl.DataFrame({"step": np.arange(len(outcome.losses)), **outcome.path, "loss": outcome.losses})
    described = plan.describe("tune", objective=objective, estimator=identify(estimator or "dcips"))
    return Result(table, described, trace=trace, parameters=outcome.parameters)


def _tune_clip(plan: Study, start: Any, method: Method) -> Outcome:
    """On population profiles, so that a step costs the same for any number of rounds."""
    count = max(64 // len(plan.settings), 4)

    def sample(setting: Setting, stream: int, batch_count: int) -> Sample:
        return sample_of(setting.environment, plan.seed, stream)._replace(batches=batch_count, size=_BATCH_SIZE)

    def prepare(setting: Setting) -> tuple[Problem, Truth]:
        drawn = sample(setting, SEARCH_STREAM, count)
        # The true value only enters for a flawed log, but finding it also checks a user's own environment.
        needed = drawn.flawed or not is_built_in(setting.environment)
        values = checked_truth(setting, drawn.environment) if needed else Truth(0, 0, 0, 0, 0)
        return training_problem(drawn, setting.environment.rounds, values.target_value), values

    space = clip_space(start)
    with numerics.fixed_numerics():
        each_problem, truths = zip(*pool.map_on_threads(prepare, plan.settings), strict=True)
        problems = jax.tree.map(lambda *leaves: np.stack(leaves), *each_problem)
        scanned, scanned_loss = jax.device_get(family.best_of_scan(problems, objective=method.objective))
        first = space.point(space.start) if start else scanned
        descent = method.descend(Pinned(family.clip_ratios, "clip"), problems, space, first)
        converged = family.clip_has_converged(problems, descent.point, scanned_loss, objective=method.objective)
    found = space.named(space.values(descent.point).tolist())

    def judge(index: int) -> pl.DataFrame:
        setting, value = plan.settings[index], truths[index].target_value
        drawn = sample(setting, THEORY_STREAM, max(count, 8))
        upper, lower = (np.array([found[name], np.inf]) for name in ("upper", "lower"))
        moments = np.array(list(batch_moments(drawn, setting.environment.rounds, value, upper, lower, paired=True)))
        bias, (mse, ips_mse) = moments[:, 0, 0], moments[:, 2].T
        if drawn.flawed:
            warn_of_rough_truth(setting, truths[index], mse.mean())
        with np.errstate(all="ignore"):
            ratio = mse.mean() / ips_mse.mean()
            samples = {"bias": bias, "mse": mse, "relative_mse": ratio + (mse - ratio * ips_mse) / ips_mse.mean()}
        errors = {f"{name}_se": values.std(ddof=1) / len(values) ** 0.5 for name, values in samples.items()}
        return pl.DataFrame({name: values.mean() for name, values in samples.items()} | errors)

    tables = list(pool.map_on_threads(judge, range(len(plan.settings))))
    path = space.named(space.values(descent.points).T)
    return Outcome(parameters=found, converged=bool(converged), path=path, losses=descent.losses, tables=tables)


def _tune_on_logs(plan: Study, space: Space, method: Method) -> Outcome:
    """A survey finds each parameter's scale, the optimiser descends, and a second survey judges and mends the end."""

    def estimate(rewards: Array, weights: Array, values: Array, temperature: Array | None) -> Array:
        # As in `compare`. Squares of large weights would overflow float32, and the gradient would be NaN.
        return space.apply(*in_float64((rewards, weights)), space.named(values), temperature)

    ratios = functools.partial(family.simulated_ratios, estimate)
    hard_ratios = compiling.jit(lambda groups, values: ratios(groups, values, None), draws=True)
    with numerics.fixed_numerics():
        groups = _training_logs(plan)
        landscape = survey.Landscape(
            log_ratios=lambda values: np.asarray(hard_ratios(groups, values)),
            objective=method.objective,
            low=space.low,
            high=space.high,
        )
        scaled = dataclasses.replace(space, start=survey.best_decades(landscape, space.start))

        def ratios_at(groups: list[family.TrainingSet], point: Array, temperature: Array) -> Array:
            return ratios(groups, scaled.values(point), temperature)

        descent = method.descend(Pinned(ratios_at, key=new_occasion()), groups, scaled, scaled.point(scaled.start))
        end = np.clip(scaled.values(descent.point), space.low, space.high)
        # An optimiser that has lost its way is overruled.
        if landscape.better_than(end, [scaled.start]) is not None:
            end = scaled.start
        refined = survey.refine(landscape, end, most_moves=method.steps // 2)
        losses = np.concatenate([descent.losses, landscape.losses(refined.path[:-1])])

    found = space.named(refined.path[-1].tolist())
    path = np.concatenate([[scaled.values(point) for point in descent.points], refined.path[:-1]])
    final = {"tuned": lambda rewards, weights: space.apply(rewards, weights, found, None)}
    settings = {f"setting {number}": environment for number, (_, environment) in enumerate(plan.settings, 1)}
    table = compare(settings, estimators=final, repetitions=plan.repetitions(2000), seed=plan.seed).table
    judged = table.filter(estimator="tuned")
    return Outcome(
        parameters=found,
        converged=refined.converged and judged["mse"].is_finite().all(),
        path=space.named(path.T),
        losses=losses,
        tables=judged.partition_by("scenario"),
    )


def _training_logs(plan: Study) -> list[family.TrainingSet]:
    """Every step sees the same logs, so the loss is a smooth function. Each setting gets an equal share of memory."""
    every = [Sampler.of(environment, plan.seed, TUNING_STREAM) for _, environment in plan.settings]
    cells = [logs.rounds * logs.shape().weights.shape[1] for logs in every]
    counts = [plan.repetitions(min(max(_USUAL_TRAINING_CELLS // len(every) // size, 100), 2000)) for size in cells]
    if (held := sum(size * count for size, count in zip(cells, counts, strict=True))) > MAX_TRAINING_CELLS:
        raise InputError(
            f"Tuning would hold {held:,} weights and the limit is "
            f"{MAX_TRAINING_CELLS:,}; use fewer repetitions, rounds "
            "or settings."
        )
    groups = collections.defaultdict(list)
    for (_, environment), logs, count in zip(plan.settings, every, counts, strict=True):
        batches.check_size(logs, whole=True)
        rewards, weights = jax.device_get(batches.first_logs(logs, count=count))
        groups[rewards.shape].append(
            family.TrainingSet(rewards, weights, truth(environment, logs.environment).target_value)
        )
    return [jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *group) for group in groups.values()]
