"""Tune an estimator's parameters for all the settings of a study at once, and judge them on fresh draws."""

import math
from collections.abc import Mapping

import numpy as np
import optax
import polars as pl

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import PyTree
from dcips_jax.engine.interrupts import never_lost
from dcips_jax.engine.runner import Progress
from dcips_jax.errors import InputError, check_choice, check_integer, inform, no_effect, warn
from dcips_jax.estimators.definition import Given
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.optimization import multi_setting
from dcips_jax.optimization.descent import check_optimizer
from dcips_jax.studies.montecarlo.estimator_checks import check_own_estimator
from dcips_jax.studies.montecarlo.samplers import sampler_for
from dcips_jax.studies.montecarlo.sources import first_problem
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.spec.estimators import Spelling, resolve_estimator
from dcips_jax.studies.spec.preparation import Steps
from dcips_jax.studies.spec.study import OPTIONS_OF_LOGS, Seed, Study, StudySource, resolve
from dcips_jax.studies.tuning.method import TuningMethod, TuningOutcome
from dcips_jax.studies.tuning.on_logs import tune_on_logs
from dcips_jax.studies.tuning.on_minibatches import train
from dcips_jax.studies.tuning.on_populations import tune_on_populations
from dcips_jax.studies.tuning.progress import printing_progress
from dcips_jax.studies.tuning.search import MAX_STEPS
from dcips_jax.studies.tuning.spaces import Start, check_parameters, check_start, clip_space, estimator_space
from dcips_jax.studies.tuning.trainable import Trainable, holds_arrays
from dcips_jax.studies.tuning.unseen import is_held_out

MAX_TUNED_SETTINGS = 300

_STEPS = 100
_TRAINING_STEPS = 1000


def tune(
    study: StudySource = None,
    *,
    estimator: Spelling | None = None,
    start: Mapping[str, PyTree] | None = None,
    objective: str = "mean",
    bounds: Mapping[str, tuple[float, float]] | None = None,
    rounds: int | None = None,
    repetitions: int | None = None,
    seed: Seed | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    problems: int | None = None,
    prepare: Steps | None = None,
    batch_size: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Find one set of an estimator's parameters that does well in every setting of a study.

    dcIPS is tuned on the settings' populations, so that a step costs the same for any number of rounds. Any other
    estimator is tuned on simulated logs, and so is dcIPS with `bounds`, `problems` or `prepare`, or with repeated
    users or clusters.

    If `start` holds arrays, it is a training: each step draws fresh logs, and scenarios that are held out only judge.

    Args:
        study: An environment, a dict of named environments, a TOML file, a dict shaped like one, or a run folder.
            The other arguments override it. The default is the paper's setting.
        estimator: As for `sweep`. A function of your own must be differentiable. By default, `upper` and `lower` of
            dcIPS are tuned through the soft clip.
        start: The first value of each parameter to tune. A rough guess will do, since every power of ten times it
            is tried. By default a built-in has all its constants tuned, and dcIPS starts at the best of a coarse scan.
            For a function of your own, a value may be any pytree, such as a network. Its arrays of floats are trained.
        objective: `"mean"` minimises the geometric mean of the MSE relative to IPS, and `"worst"` its largest value.
        bounds: `(low, high)` for any parameter, by name.
        rounds: The number of rounds in a log.
        repetitions: The number of logs of each setting to tune on; as many again judge the answer. By default,
            100 to 2,000 are tuned on, the fewer the longer they are, and 2,000 judge. In a training, it is only the
            number that judge.
        seed: An integer or a JAX key, for the draws that are tuned on and those that judge the answer.
        optimizer: Any optax optimiser. The default is L-BFGS on populations, and Adam with a falling rate on
            simulated logs.
        steps: The number of the optimiser's steps; L-BFGS rounds it up to a multiple of four. On simulated logs, up
            to half as many more may go to better points that a survey finds. By default 100, or 1,000 in a training.
        problems: As for `sweep`. The answer is judged on other problems. Of those that a `Tabular` holds, a training
            keeps the last fifth to judge, and single numbers are tuned and judged on all.
        prepare: As for `sweep`. Each log is prepared once.
        batch_size: In a training, the logs of each setting in a step. By default the settings share 128, or fewer
            of long logs, with at least 8 each.
        progress: A function that is told the steps that are done, and their total. Without it, a long tuning prints
            a line on stderr every ten seconds.

    Returns:
        A `Result` with the `parameters` that were found. Its table has a row for each setting, with the hard
        estimator's bias, MSE and MSE relative to IPS on draws that the tuning never saw, and a `status`: `"ok"`,
        `"not_converged"`, or `"imprecise"` if the logs are so long that the error of integration matters. A training
        proves no optimum, so its status is `"improved"`, `"worse"` or `"undecided"`, beside the `start_relative_mse`.
        The `trace` has the loss before each step, and the parameters that are single numbers.

    Raises:
        InputError: If an argument cannot be used, or IPS has no error in any setting.

    Example:
        >>> import dcips_jax as dc
        >>> result = dc.tune()
        >>> {name: round(value, 1) for name, value in result.parameters.items()}
        {'upper': 1.7, 'lower': 1.0}
    """
    if start is not None and not isinstance(start, Mapping):
        raise InputError(f'start is a {type(start).__name__}; give a dict of first values, such as {{"alpha": 0.5}}.')
    tuned = Estimator.built_in("dcips") if estimator is None else resolve_estimator(estimator)
    trains = tuned.is_own and holds_arrays(start)
    if not trains:
        check_optimizer(optimizer)
    if progress is not None and not callable(progress):
        raise InputError(f"progress is {progress!r}; give a function of (done, total), which may do nothing.")
    if steps is None:
        steps = _TRAINING_STEPS if trains else _STEPS
    method = TuningMethod(
        objective=check_choice("objective", objective, multi_setting.OBJECTIVES),
        optimizer=optimizer,
        steps=check_integer("steps", steps, 1, MAX_STEPS),
        progress=progress or printing_progress(),
    )
    resolved = resolve(study, rounds, seed=seed, repetitions=repetitions, problems=problems, prepare=prepare)
    check_integer("The number of settings to tune for", len(resolved.settings), 1, MAX_TUNED_SETTINGS)
    if not trains:
        _warn_of_what_only_training_does(resolved, batch_size)

    with never_lost():
        if trains:
            outcome = _train(resolved, method, tuned, Trainable.of(start or {}, bounds or {}), batch_size)
        elif tuned.is_plain_dcips:
            outcome = _tune_clip(resolved, method, start, bounds)
        else:
            outcome = _tune_other(resolved, method, tuned, start, bounds)

    if all(_has_no_error(table) for table in outcome.tables):
        raise InputError("IPS has no error in any setting, so there is nothing to tune. Is every reward 0?")
    _warn_of_status(outcome.tables)

    numbers = [pl.lit(outcome.parameters[name]).alias(name) for name in outcome.path]
    details = {"objective": method.objective, "estimator": tuned.saved_as, **resolved.saved_log_options()}
    return Result(
        table=resolved.tidy([table.select(*numbers, pl.all()) for table in outcome.tables]),
        study=resolved.describe("tune", **details),
        trace=pl.DataFrame({"step": np.arange(len(outcome.losses)), **outcome.path, "loss": outcome.losses}),
        parameters=outcome.parameters,
    )


def _tune_clip(study: Study, method: TuningMethod, start: Start, bounds: object) -> TuningOutcome:
    on_populations = study.has_population and not bounds

    study.warn_of_unused("tune", used=() if on_populations else OPTIONS_OF_LOGS)

    if not on_populations:
        return tune_on_logs(study, clip_space(start, bounds), method)

    if method.optimizer is None:
        method = method._replace(optimizer=multi_setting.LBFGS)
    return tune_on_populations(study, start, method)


def _tune_other(
    study: Study, method: TuningMethod, estimator: Estimator, start: Start, bounds: object
) -> TuningOutcome:
    space = estimator_space(estimator, start, bounds)
    _check_on_logs(study, estimator, check_start(start or {}))
    return tune_on_logs(study, space, method)


def _train(
    study: Study, method: TuningMethod, estimator: Estimator, trainable: Trainable, batch_size: int | None
) -> TuningOutcome:
    check_parameters(estimator, trainable.start)
    with numerics.fixed_numerics():
        _check_on_logs(study, estimator, trainable.parameters(trainable.arrays()))
    return train(study, estimator, trainable, method, batch_size)


def _check_on_logs(study: Study, estimator: Estimator, start: Given) -> None:
    study.warn_of_unused("tune", used=OPTIONS_OF_LOGS, uses_model=estimator.may_use_model)
    if estimator.is_own:
        estimator = estimator.with_constants(start)
        sampler = sampler_for(study, [estimator], first_problem(study, study.settings[0]))
        check_own_estimator(estimator, estimator.in_full_precision({}), sampler)


def _warn_of_what_only_training_does(study: Study, batch_size: int | None) -> None:
    if batch_size is not None:
        no_effect("batch_size", "single numbers are tuned on the same logs at every step").announce()
    if any(map(is_held_out, study.settings)):
        inform("held-out-tuned", "Single numbers are tuned on every scenario, those that are held out too.")


def _has_no_error(table: pl.DataFrame) -> bool:
    """Whether a setting's MSE is 0, and that of IPS too, which leaves their ratio without a value."""
    return table["mse"][0] == 0 and not math.isfinite(table["relative_mse"][0])


def _warn_of_status(tables: list[pl.DataFrame]) -> None:
    statuses = [table["status"][0] for table in tables]
    if not all(table["mse"].is_finite().all() for table in tables):
        cause = "the estimator gives NaN or inf. Try another start, or give bounds"
        warn("not-converged", f"the tuning did not converge: {cause}.")
    elif "not_converged" in statuses:
        cause = "another point is better. Raise steps, or try another start"
        warn("not-converged", f"the tuning did not converge: {cause}.")
    elif "imprecise" in statuses:
        warn("imprecise", "on logs this long the error of integration matters, so other constants may do better.")
    elif "worse" in statuses:
        count = statuses.count("worse")
        warn("worse", f"the training did worse than its start in {count:,} of {len(tables):,} settings.")
