"""The Monte Carlo sweep of an estimator over a grid of its parameters."""

import dataclasses
import functools
import logging
import math
import os
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array

from dcips_jax.backend import compiling, numerics, pool
from dcips_jax.backend.identity import Digests, identify, joint_digest
from dcips_jax.engine import repetitions as batches
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.folder import RunRecord
from dcips_jax.engine.runner import Execution, Progress, Runner, open_runner
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError, check_number
from dcips_jax.estimators import catalog
from dcips_jax.studies import applying, description, moments
from dcips_jax.studies.cells import ClipCells, FunctionCells, function_cells, parse_axes
from dcips_jax.studies.interval_order import check_interval_order
from dcips_jax.studies.measures import PILOT, Measures, parse_measures
from dcips_jax.studies.results import Result
from dcips_jax.studies.study import Study, StudySource, grid_table, resolve
from dcips_jax.studies.truth_checks import checked_truth, warn_of_rough_truth
from dcips_jax.theory.values import Truth

MAX_KEPT_ESTIMATES = 2**27
PRECISION_CAP = 10**7  # The most repetitions that a precision runs, unless `repetitions` says otherwise.
_FIRST_STAGE = 200

_logger = logging.getLogger(__name__)


def sweep(
    study: StudySource = None,
    *,
    upper: Any = None,
    lower: Any = None,
    estimator: str | Callable[..., Any] | None = None,
    grid: Mapping[str, Any] | None = None,
    measures: Any = None,
    repetitions: int | None = None,
    precision: float | None = None,
    rounds: int | None = None,
    seed: Any = None,
    generator: str | None = None,
    keep_estimates: bool = False,
    out: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
    chunk_size: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Mean, bias, variance and MSE of an estimator over simulated logs, for every cell of a grid.

    Args:
        study: An environment, a dict of named environments, a TOML file, a dict shaped like one, or a run
            folder. The other arguments override it. The default is the paper's setting.
        upper, lower: Numbers, `"1,2,inf"`, or a log-spaced `"start:stop:count"`.
        estimator: A built-in's name, or your own `function(rewards, weights, **parameters)`. The default is dcIPS.
        grid: The values of each of its parameters. The table has a column for each.
        measures: Further columns: "mae", "overestimate", "misrank", quantiles of the error such as "q95", or "all".
        precision: Run each setting until every MSE has this relative standard error, or up to `repetitions`,
            whose default is then 10 million.
        seed: An integer or a JAX key. Repetition i depends on the seed and i alone.
        generator: "fast" draws other logs from the same linear bandit, in less time.
        keep_estimates: Also return every repetition's estimates.
        out: A run folder to save to, resume from, or extend.
        scheduler: A Dask scheduler's address, or a `distributed.Client`.
        chunk_size: Repetitions in one unit of work. It does not change the result.
        progress: Called with the rounds simulated so far and their total.

    >>> table = sweep(upper=[2, 5], lower="2,inf", repetitions=1000).table
    >>> table["bias"].round(2).to_list()
    [-0.16, -0.22, -0.03, -0.1]
    """
    options = {"estimator": estimator, "measures": measures, "precision": precision, "generator": generator}
    plan = _plan(resolve(study, rounds, grid, upper=upper, lower=lower, repetitions=repetitions, seed=seed, **options))
    if keep_estimates:
        plan.check_kept()
    request, tables, estimates = plan.request(), list[pl.DataFrame](), []
    lengths = [environment.rounds for _, environment in plan.study.settings]
    with open_runner(request, lengths, Execution(out, scheduler, chunk_size, progress), plan.job) as runner:
        for index, job in enumerate(pool.map_on_threads(plan.job, range(len(lengths)))):
            job, state = runner.resume(index, job)
            state = _run_setting(plan, runner, index, job, state)
            table = setting_table(plan.axes, plan.measures, state)
            warn_of_rough_truth(plan.study.settings[index], Truth(*state.fixed["truth"]), table["mse"].to_numpy())
            # Columns that are alike in every setting, as the grid's are, share their memory.
            tables.append(table.with_columns(x for first in tables[:1] for x in first if x.equals(table[x.name])))
            if keep_estimates:
                estimates.append(job.estimates(state.done).reshape(state.done, *map(len, plan.axes.values())))
        table = plan.study.tidy(tables)
        if runner.claim:
            runner.claim.finish({"table": table})
    if failed := table.height - table["mse"].is_finite().sum():
        _logger.warning(f"Warning: the estimator gave NaN or inf on some logs, in {failed:,} of the cells.")
    if not keep_estimates:
        return Result(table, request.study)
    return Result(table, request.study, estimates[0] if len(estimates) == 1 else np.stack(estimates))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SweepJob:
    logs: Sampler
    cells: ClipCells | FunctionCells
    measures: Measures
    fixed: dict[str, np.ndarray]
    cell_count: int = dataclasses.field(metadata={"static": True})

    @property
    def rounds(self) -> int:
        return self.logs.rounds

    def with_fixed(self, fixed: dict[str, np.ndarray]) -> Self:
        return dataclasses.replace(self, fixed=fixed)

    def own_code(self) -> Digests:
        digests = self.logs.own_code()
        if isinstance(self.cells, FunctionCells) and callable(self.cells.estimator.value):
            digests["estimator"] = self.cells.pinned(self.logs).estimator.digest
        return digests

    def capacity(self) -> int:
        return batches.capacity(self.rounds, max(self.cell_count * bool(self.measures.names), self.cells.width + 1))

    def held_cells(self) -> int:
        return 1 if isinstance(self.cells, ClipCells) else self.rounds * self.logs.shape().weights.shape[1]

    def rows(self, start: int, stop: int) -> Array:
        return _rows(self.logs, self.cells, start, stop, count=self.capacity(), with_reward=bool(self.measures.names))

    def sums(self, start: int, stop: int) -> dict[str, Array]:
        return _sums(self.cells, self.measures, self.fixed, self.rows(start, stop), stop - start)

    def leading_rows(self, count: int) -> np.ndarray:
        with numerics.fixed_numerics():
            chunks = [
                self.rows(start, min(start + self.capacity(), count)) for start in range(0, count, self.capacity())
            ]
        return np.concatenate(chunks)[:count, : self.cells.width]

    def estimates(self, count: int) -> np.ndarray:
        return self.cells.estimates(self.leading_rows(count))


@functools.partial(compiling.jit, static=("count", "with_reward"), draws=True)
def _rows(logs: Sampler, cells: Any, start: Array, stop: Array, count: int, with_reward: bool) -> Array:
    return cells.rows(logs, start, stop, count, with_reward)


@compiling.jit
def _sums(cells: Any, measures: Measures, fixed: dict[str, Array], rows: Array, count: Array) -> dict[str, Array]:
    live, values = jnp.arange(len(rows)) < count, rows[:, : cells.width]
    sums = cells.sums(jnp.where(live[:, None], values - fixed["centre"][None], 0))
    return sums | (measures.sums(cells.estimates(values), rows[:, -1], live, fixed) if measures.names else {})


@dataclasses.dataclass(frozen=True)
class Plan:
    """A study's options, checked."""

    study: Study
    estimator: Any  # None for the hard clip's fast path.
    axes: dict[str, np.ndarray]
    measures: Measures
    repetitions: int
    precision: float | None

    @property
    def cell_count(self) -> int:
        return math.prod(map(len, self.axes.values()))

    def request(self) -> RunRecord:
        details: dict[str, Any] = {name: values.tolist() for name, values in self.axes.items()}
        if self.estimator is not None:
            details = {"estimator": identify(self.estimator), "grid": details, "parameters": list(details)}
        if self.measures.names:
            details["measures"] = self.measures.names
        described, settings = self.study.describe("sweep", **details), self.study.settings
        definitions = catalog.revisions([self.estimator])
        return RunRecord(
            described, self.repetitions, self.precision, definitions, self.code, description.long_arrays(settings)
        )

    def code(self) -> Digests:
        digests = description.own_environments(self.study.settings)
        if callable(self.estimator) or self.estimator in catalog.FUNCTIONS:
            every = (Sampler.of(environment, 0) for _, environment in self.study.settings)
            cells = (function_cells(self.estimator, self.axes, logs) for logs in every)
            label = "estimator" if callable(self.estimator) else self.estimator
            digests[label] = joint_digest(each.estimator.digest for each in cells)
        return digests

    def job(self, index: int) -> SweepJob:
        setting = self.study.settings[index]
        logs = Sampler.of(setting.environment, self.study.seed)
        batches.check_size(logs, whole=self.estimator is not None)
        applying.check_suited([self.estimator], logs)
        cells: ClipCells | FunctionCells
        if self.estimator is None:
            cells = ClipCells(**self.axes)
        else:
            cells = function_cells(self.estimator, self.axes, logs, self.study.occasion)
            if index == 0 and callable(self.estimator):
                check_interval_order(self.estimator, cells.in_middle_cell, logs)
        job = SweepJob(logs, cells, self.measures, {}, self.cell_count)

        # The true value and the sampler each compile for seconds, so they do it side by side.
        pilot = PILOT if self.measures.quantiles else 1
        tasks = lambda: checked_truth(setting, logs.environment), lambda: job.leading_rows(pilot)
        values, rows = list[Any](pool.map_on_threads(lambda task: task(), tasks))
        fixed = {"truth": np.array(values), "centre": np.nan_to_num(rows[0], posinf=0, neginf=0)}
        if self.measures.quantiles:
            fixed |= self.measures.place_bins(cells.estimates(rows) - values.target_value)
        return job.with_fixed(fixed)

    def check_kept(self) -> None:
        if self.precision:
            raise InputError("keep_estimates needs a known number of repetitions; give repetitions, not precision.")
        if (kept := len(self.study.settings) * self.repetitions * self.cell_count) > MAX_KEPT_ESTIMATES:
            raise InputError(
                f"keep_estimates would hold {kept:,} numbers and the limit is {MAX_KEPT_ESTIMATES:,}; use fewer "
                "repetitions or a smaller grid."
            )


def _plan(study: Study) -> Plan:
    estimator, precision = study.options.get("estimator", "dcips"), study.options.get("precision")
    applying.check_given(estimator)
    if not (isinstance(estimator, str) or callable(estimator)):
        raise InputError(f"estimator is {estimator!r}; give one name, or a function of (rewards, weights, ...).")
    estimator = next((name for name, function in catalog.FUNCTIONS.items() if function is estimator), estimator)
    if estimator == "dcips":
        estimator, axes = None, dict(zip(("upper", "lower"), study.clip_grids(), strict=True))
    else:
        axes = parse_axes(estimator, study.grid)

    precision = None if precision is None else check_number("precision", precision, 1e-5, 0.5)
    measures = Measures(parse_measures(study.options.get("measures")))
    plan = Plan(study, estimator, axes, measures, study.repetitions(PRECISION_CAP if precision else 10_000), precision)
    study.check_table_size(plan.cell_count)
    measures.check_size(plan.cell_count)
    taken = {*moments.COLUMNS, *measures.names, *(name for labels, _ in study.settings for name in labels)}
    if clashes := taken & axes.keys():
        raise InputError(f"The table already has a column called {clashes.pop()}; rename that parameter.")
    used = "estimator", "grid", "measures", "repetitions", "precision", "generator"
    study.warn_of_unused("sweep", used, applying.needs_model(estimator))
    return plan


def _run_setting(plan: Plan, runner: Runner, index: int, job: SweepJob, state: Checkpoint) -> Checkpoint:
    """With a precision, each stage aims at what the errors so far call for, and at most quadruples the work."""
    if plan.precision is None:
        return runner.advance(index, job, state, plan.repetitions)
    # A stage that was interrupted is finished first, so that a resumed run stops where an unbroken one would.
    goal = max(int(state.fixed.get("goal", _FIRST_STAGE)), state.done)
    while True:
        goal = min(goal, plan.repetitions)
        state = runner.advance(index, job, state._replace(fixed=state.fixed | {"goal": np.array(goal)}), goal)
        table = setting_table(plan.axes, Measures(()), state)
        with np.errstate(all="ignore"):
            worst = np.nan_to_num(table["mse_se"].to_numpy() / table["mse"].to_numpy()).max()
        if worst <= plan.precision or goal == plan.repetitions:
            break
        goal = math.ceil(
            goal * min(max((worst / plan.precision) ** 2 * (0.5 if worst > 1.5 * plan.precision else 1), 1.02), 4)
        )
    if worst > plan.precision:
        _logger.warning(
            f"Warning: at the cap of {goal:,} repetitions an MSE still has a relative standard error of {worst:.2g}, "
            f"not {plan.precision:g}. Raise repetitions, or leave out the largest caps, whose errors fall slowly."
        )
    return state


def setting_table(axes: dict[str, np.ndarray], measures: Measures, state: Checkpoint) -> pl.DataFrame:
    """One setting's rows. Standard errors include that of the true value."""
    values, centre, shape = Truth(*state.fixed["truth"]), state.fixed["centre"], tuple(map(len, axes.values()))
    with np.errstate(invalid="ignore"):
        if "powers" in state.sums:
            central = moments.central_moments(state.sums["powers"], state.done, centre, values)
            columns = {name: x.reshape(shape) for name, x in moments.summarise(central, state.done, values).items()}
        else:
            columns = moments.clip_statistics(state.sums, state.done, centre, values)
        columns |= measures.columns(state.sums, state.done, state.fixed, columns["mse"])
    constants = {"target_value": values.target_value, "logging_value": values.logging_value, "repetitions": state.done}
    return grid_table(axes, columns | constants)
