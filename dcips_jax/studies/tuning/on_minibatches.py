"""Train parameters that hold arrays, on fresh logs at each step, and judge them on what the training never saw."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import polars as pl
from jax import Array

from dcips_jax.backend import compiling, numerics
from dcips_jax.backend.arrays import PyTree
from dcips_jax.environments.simulator import Draw
from dcips_jax.errors import InputError, check_integer, warn
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.optimization import multi_setting, training
from dcips_jax.optimization.default_optimizer import default_optimizer
from dcips_jax.optimization.descent import refusing_unusable
from dcips_jax.studies.spec.study import Study
from dcips_jax.studies.tuning.judging import judge
from dcips_jax.studies.tuning.method import TuningMethod, TuningOutcome
from dcips_jax.studies.tuning.spaces import REPORTED
from dcips_jax.studies.tuning.trainable import Trainable
from dcips_jax.studies.tuning.training_logs import TrainingLogs, beside_ips, check_held
from dcips_jax.studies.tuning.unseen import judged_part, trained_problems, trained_settings

MAX_BATCH_SIZE = 10**5

# Unless the user says how many logs a step has, the settings share so many, or so many weights if that is less.
_USUAL_LOGS = 128
_USUAL_WEIGHTS = 2**20
_LEAST_USUAL_LOGS = 8  # Of each setting.

_HELD_PROBLEMS = 1024  # At once, of all the settings.
_LEAST_HELD_PROBLEMS = 64  # Of each.

_CHANCE = 3.0  # Standard errors of a difference in MSE.


class _Trained(NamedTuple):
    arrays: dict[str, PyTree]
    path: dict[str, np.ndarray]  # Of the single numbers.
    losses: np.ndarray


def train(
    study: Study, estimator: Estimator, trainable: Trainable, method: TuningMethod, batch_size: int | None
) -> TuningOutcome:
    with numerics.fixed_numerics():
        trained = _descend(study, estimator, trainable, method, batch_size)
        first_arrays = trainable.arrays()

    parameters = trainable.answer(trained.arrays)
    start = trainable.answer(first_arrays)
    contenders = {"tuned": estimator.with_constants(parameters), "start": estimator.with_constants(start)}
    return TuningOutcome(
        parameters=parameters,
        path=trained.path,
        losses=trained.losses,
        tables=_judge(study, contenders),
    )


def _descend(
    study: Study, estimator: Estimator, trainable: Trainable, method: TuningMethod, batch_size: int | None
) -> _Trained:
    settings = trained_settings(study)
    size = optax.tree.size(trainable.arrays())
    optimizer = method.optimizer or default_optimizer(method.steps, size, has_bounds=bool(trainable.bounds))
    with refusing_unusable(optimizer, moving="these arrays"):
        state = training.State.at_start(trainable.arrays(), optimizer, settings=len(settings))
        jax.eval_shape(functools.partial(_trial_step, optimizer), state)

    def estimates(arrays: PyTree, pruned: Draw) -> Array:
        parameters = trainable.parameters(arrays)
        return beside_ips(lambda log: jnp.asarray(estimator.estimate(log, parameters).value), pruned)

    @functools.partial(compiling.jit, own_code=True)
    def step(state: training.State, batches: list[multi_setting.TrainingSet]) -> tuple[training.State, Array]:
        groups = multi_setting.stacked_by_shape(batches)

        def mses_of(arrays: PyTree) -> Array:
            return multi_setting.simulated_mses(functools.partial(estimates, arrays), groups)

        return training.step(state, mses_of, trainable.within_bounds, optimizer, method.objective)

    at_start = functools.partial(estimates, state.arrays)
    logs = [TrainingLogs.of(study, setting, estimator, at_start) for setting in settings]

    losses = np.empty(method.steps)
    path = {name: np.empty(method.steps) for name in trainable.single_numbers}
    for index, batches in enumerate(_minibatches(logs, method.steps, batch_size)):
        for name in path:
            path[name][index] = state.arrays[name]
        state, losses[index] = step(state, list(batches))
        method.progress(index + 1, method.steps)

    _check_moved(trainable.arrays(), state, method.steps)
    return _Trained(arrays=state.arrays, path=path, losses=losses)


def _minibatches(
    settings: list[TrainingLogs], steps: int, size: int | None
) -> Iterator[tuple[multi_setting.TrainingSet, ...]]:
    """For each step, a batch of each setting's logs."""
    if size is None:
        logs_that_fit = _USUAL_WEIGHTS // sum(each.weights_per_log for each in settings)
        size = max(min(_USUAL_LOGS // len(settings), logs_that_fit), _LEAST_USUAL_LOGS)
    size = check_integer("batch_size", size, 1, MAX_BATCH_SIZE)
    check_held(settings, [size] * len(settings), remedy="a smaller batch_size, or fewer rounds or settings")

    most_held = max(_HELD_PROBLEMS // len(settings), _LEAST_HELD_PROBLEMS)
    by_setting = []
    for each in settings:
        by_setting.append(each.minibatches(steps, size, trained_problems(each.study, each.setting), most_held))
    return zip(*by_setting, strict=True)


def _trial_step(optimizer: optax.GradientTransformation, state: training.State) -> object:
    def mses_of(arrays: PyTree) -> Array:
        return state.mses + optax.tree.norm(arrays)

    return training.step(state, mses_of, lambda arrays: arrays, optimizer, objective="mean")


def _check_moved(start: dict[str, PyTree], state: training.State, steps: int) -> None:
    cause = "the estimate or its gradient was NaN or inf"
    skipped = steps - int(state.taken)
    if skipped == steps:
        raise InputError(f"At every step, {cause}. Try another start; jax.debug_nans finds where a NaN arises.")
    if skipped:
        warn("skipped-steps", f"{skipped:,} of {steps:,} steps were skipped, because {cause}.")

    for name, arrays in start.items():
        if all(jax.tree.leaves(jax.tree.map(np.array_equal, arrays, state.arrays[name]))):
            warn("not-trained", f"{name} did not move. Does the estimate have a gradient in it? A choice has none.")


def _judge(study: Study, contenders: dict[str, Estimator]) -> list[pl.DataFrame]:
    """Each setting's row. Those that need the same options are judged in one comparison."""
    parts = [judged_part(study, setting) for setting in study.settings]
    rows: dict[int, pl.DataFrame] = {}
    for problems in dict.fromkeys(part.options.get("problems") for part in parts):
        places = [place for place, part in enumerate(parts) if part.options.get("problems") == problems]
        together = dataclasses.replace(parts[places[0]], settings=[parts[place].settings[0] for place in places])
        comparison = judge(together, contenders)
        assert comparison.pairs is not None
        rows |= dict(zip(places, _beside_start(comparison.table, comparison.pairs).iter_slices(1), strict=True))
    return [rows[place] for place in range(len(parts))]


def _beside_start(table: pl.DataFrame, pairs: pl.DataFrame) -> pl.DataFrame:
    """An unreliable MSE may be far too small, so a verdict needs that of the winner to be reliable."""
    tuned = table.filter(estimator="tuned")
    start = table.filter(estimator="start")
    pair = pairs.filter(estimator="tuned", versus="start")

    gap = pair["mse_difference"].fill_nan(0)
    margin = _CHANCE * pair["mse_difference_se"].fill_nan(np.inf)
    status = (
        pl.when(~tuned["mse"].is_finite())
        .then(pl.lit("not_converged"))
        .when((gap < -margin) & tuned["reliable"])
        .then(pl.lit("improved"))
        .when((gap > margin) & start["reliable"])
        .then(pl.lit("worse"))
        .otherwise(pl.lit("undecided"))
    )
    return tuned.select(
        *REPORTED,
        status=status,
        start_relative_mse=start["relative_mse"],
        start_relative_mse_se=start["relative_mse_se"],
    )
