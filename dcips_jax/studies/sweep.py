"""The Monte Carlo sweep of dcIPS over a (U, L) grid."""

import functools
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.engine.devices import compiled, run_range
from dcips_jax.engine.repetitions import Repetitions, layout
from dcips_jax.engine.runner import Progress, open_runner
from dcips_jax.errors import InputError
from dcips_jax.estimators.clipping import grid_sums
from dcips_jax.studies.moments import power_sums, statistics
from dcips_jax.studies.results import Result
from dcips_jax.studies.study import StudySource, resolve
from dcips_jax.theory.values import stream_key, truth

MAX_KEPT_ESTIMATES = 2**27


def sweep(
    study: StudySource = None,
    *,
    upper: Any = None,
    lower: Any = None,
    repetitions: int | None = None,
    rounds: int | None = None,
    seed: Any = None,
    keep_estimates: bool = False,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Mean, bias, variance and MSE of dcIPS over simulated logs, for every (upper, lower) of a grid.

    Args:
        study: An environment, a dict of named environments, a TOML file, or a dict shaped like one.
            The other arguments override it. The default is the paper's setting.
        upper, lower: Numbers, `"1,2,inf"`, or a log-spaced `"start:stop:count"`.
        seed: An integer or a JAX key. Repetition i depends on the seed and i alone.
        keep_estimates: Also return every repetition's estimates.
        out: A run folder to save to, resume from, or extend.
        scheduler: A Dask scheduler's address, or a `distributed.Client`.
        chunk_size: Repetitions in one unit of work. It does not change the result.
        progress: Called with the rounds simulated so far and their total.

    >>> table = sweep(upper=[2, 5], lower="2,inf", repetitions=1000).table
    >>> table["bias"].round(2).to_list()
    [-0.16, -0.22, -0.03, -0.1]
    """
    plan = resolve(study, rounds, upper=upper, lower=lower, repetitions=repetitions, seed=seed)
    plan.check_grid_size()
    kept = len(plan.settings) * plan.repetitions * plan.upper.size * plan.lower.size
    if keep_estimates and kept > MAX_KEPT_ESTIMATES:
        raise InputError(
            f"keep_estimates would hold {kept:,} numbers and the limit is {MAX_KEPT_ESTIMATES:,}; use fewer "
            "repetitions or a smaller grid."
        )
    description = plan.describe("sweep", upper=plan.upper.tolist(), lower=plan.lower.tolist())
    tables, estimates = [], []
    with open_runner(plan, description, out, scheduler, chunk_size, progress) as runner:
        for index, (_, environment) in enumerate(plan.settings):
            values = truth(environment)
            logs = Repetitions(environment._model, stream_key(plan.seed, 0), environment.rounds)
            make_job = functools.partial(SweepJob, logs, plan.upper, plan.lower)
            uncentred = make_job(np.zeros(plan.upper.size + plan.lower.size))
            state = runner.run(index, make_job, uncentred.first_parts)
            columns = statistics(state.sums, state.done, state.centre, values)
            constants = {"target_value": values.target_value, "logging_value": values.logging_value}
            tables.append(plan.grid_table(columns | constants | {"repetitions": state.done}))
            if keep_estimates:
                estimates.append(uncentred.estimates(plan.repetitions))
        table = plan.tidy(tables)
        if runner.folder:
            runner.folder.write_tables({"table": table})
    if not keep_estimates:
        return Result(table, description)
    return Result(table, description, estimates[0] if len(estimates) == 1 else np.stack(estimates))


class SweepJob(NamedTuple):
    logs: Repetitions
    upper: np.ndarray
    lower: np.ndarray
    centre: np.ndarray

    def parts(self, start: Array, stop: Array) -> Array:
        """Each repetition's capped part for every U, then its lifted part for every L."""

        def block(rewards: Array, weights: Array) -> Array:
            upper, lower = (jnp.asarray(grid, weights.dtype) for grid in (self.upper, self.lower))
            return grid_sums(rewards, weights, upper, lower)

        return self.logs.block_sums(block, start, stop) / self.logs.rounds

    def sums(self, start: Array, stop: Array) -> dict[str, Array]:
        parts = self.parts(start, stop)
        parts = jnp.where(jnp.arange(len(parts))[:, None] < stop - start, parts - self.centre[None], 0)
        return power_sums(parts[:, : len(self.upper)], parts[:, len(self.upper) :])

    def first_parts(self) -> np.ndarray:
        sums = run_range(self, 0, 1)
        return np.concatenate([sums["capped"][0], sums["lifted"][0]])

    def estimates(self, count: int) -> np.ndarray:
        capacity, parts = layout(self.logs.rounds).capacity, compiled(SweepJob.parts)
        with jax.enable_x64(), jax.threefry_partitionable(True):
            chunks = [parts(self, start, min(start + capacity, count)) for start in range(0, count, capacity)]
        capped, lifted = np.split(np.concatenate(chunks)[:count], [len(self.upper)], axis=1)
        return capped[:, :, None] + lifted[:, None, :]
