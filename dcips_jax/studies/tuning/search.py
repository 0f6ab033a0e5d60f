"""Search a study's settings for clipping constants, and judge the answers on fresh draws."""

from typing import NamedTuple

import jax
import numpy as np
import optax
import polars as pl

from dcips_jax.backend import numerics
from dcips_jax.engine.interrupts import never_lost
from dcips_jax.environments.streams import SEARCH_STREAM, THEORY_STREAM
from dcips_jax.errors import InputError, check_choice, check_integer, check_number, no_effect
from dcips_jax.estimators.soft import VARIANTS
from dcips_jax.grids import DEFAULT_GRID, Grid, parse_grid
from dcips_jax.optimization.descent import check_optimizer
from dcips_jax.optimization.objective import LIMIT, OBJECTIVES, Problem, training_problem
from dcips_jax.optimization.solver import STATUSES, SearchStatus, Solution, solve, temperatures
from dcips_jax.studies.montecarlo.truth_checks import checked_truth, warn_of_rough_truth
from dcips_jax.studies.results.result import Result
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.studies.spec.study import Seed, Study, StudySource, resolve
from dcips_jax.studies.tuning.sample_size import MOST_WEIGHTS, Judged, sufficiency
from dcips_jax.theory.moments import grid_moments
from dcips_jax.theory.values import Sample

MAX_STEPS = 20_000

_JOINT_START = 2.0  # The first U of a joint search, unless the user gives another.
_LEAST_TEMPERATURE = 1e-12
_GREATEST_TEMPERATURE = 100
_REPORTED = ("bias", "bias_se", "variance", "variance_se", "mse", "mse_se")
_PAIRS_AT_ONCE = 256  # The theory works on grids, and only their diagonals are wanted, so the grids are kept small.


def search(
    study: StudySource = None,
    *,
    upper: Grid | None = None,
    objective: str = "bias",
    rounds: int | None = None,
    seed: Seed | None = None,
    start_lower: Grid | None = None,
    variant: str = "log",
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 300,
    temperature: tuple[float, float] = (0.3, 1e-4),
) -> Result:
    """For each U, find the L that cancels the bias or minimises the MSE, by gradients of the soft clip.

    The search knows the simulator's truth, so its gain is a ceiling for any rule that sees one log. Each setting is
    searched by itself, and its rounds must be independent of one another.

    Args:
        study: An environment, a dict of named environments, a TOML file, a dict shaped like one, or a run folder.
            The other arguments override it. The default is the paper's setting.
        upper: The values of U: numbers, `"1,2,inf"`, or a log-spaced `"start:stop:count"`. The default is the
            study's, or else `"1:100:64"`. For the joint objective it is 2.
        objective: `"bias"`, `"mse"`, or `"joint"`, which minimises the MSE over U too, from each value of `upper`.
        rounds: The number of rounds in a log.
        seed: An integer or a JAX key, for the draws that are searched and those that judge the answers.
        start_lower: The first L, one for all or one for each U. The default is the best of a coarse scan,
            where a search that fails from your start also begins its second attempt.
        variant: The soft clip; see `soft_clip`.
        optimizer: Any optax optimiser. The default is Rprop.
        steps: The number of the optimiser's steps.
        temperature: The first and the last of the annealed temperatures.

    Returns:
        A `Result` whose table has a row for each setting and U. It gives the constants that were found, the hard
        estimator's bias, variance and MSE on draws that the search never saw, and a `status`: `"ok"`, `"at_bound"`
        (a constant is 1 or inf), `"no_root"` (no L cancels the bias; this is the closest), `"not_converged"`, or
        `"imprecise"` (the log is so long that the error of integration matters).
        Its `trace` has the constants and the loss before each step.

    Raises:
        InputError: If an argument cannot be used, or a setting's rounds come from repeated users or clusters.

    Example:
        >>> import dcips_jax as dc
        >>> table = dc.search(upper=[1.5, 5]).table
        >>> table["lower"].round(2).to_list()
        [1.0, 1.64]
        >>> table["status"].to_list()
        ['no_root', 'ok']
    """
    check_choice("objective", objective, OBJECTIVES)
    check_choice("variant", variant, VARIANTS)
    check_optimizer(optimizer)
    solver = _Solver(
        objective=objective,
        variant=variant,
        optimizer=optimizer,
        schedule=_schedule(temperature, steps),
    )
    return _search(resolve(study, rounds, seed=seed), solver, upper, start_lower)


class _Starts(NamedTuple):
    """Where each search of a setting begins. Both arrays are (searches,)."""

    uppers: np.ndarray
    lowers: np.ndarray  # NaN asks for the best value of a coarse scan.
    are_defaults: bool  # Whether the user chose none of the constants that the search moves.


class _Solver(NamedTuple):
    """How the constants are searched for."""

    objective: str
    variant: str
    optimizer: optax.GradientTransformation | None
    schedule: np.ndarray  # The temperature at each step.

    @property
    def moves_upper(self) -> bool:
        return self.objective == "joint"

    def solve(self, problem: Problem, uppers: np.ndarray, lowers: np.ndarray) -> Solution:
        solution = solve(
            problem,
            uppers,
            lowers,
            schedule=self.schedule,
            objective=self.objective,
            variant=self.variant,
            optimizer=self.optimizer,
        )
        return jax.device_get(solution)


def _search(study: Study, solver: _Solver, upper: Grid | None, start_lower: Grid | None) -> Result:
    study.warn_of_unused("search", used=["grid"])
    held_fixed = () if solver.moves_upper else ("upper",)
    ignored = [key for key in study.grid if key not in held_fixed]
    if ignored:
        no_effect(f"{ignored[0]} in [grid]", "the search finds it").announce()

    uppers = _first_uppers(study, solver, upper)
    user_chose_first_upper = solver.moves_upper and upper is not None
    starts = _Starts(
        uppers=uppers,
        lowers=_first_lowers(start_lower, len(uppers)),
        are_defaults=start_lower is None and not user_chose_first_upper,
    )

    tables = []
    traces = []
    for setting in study.settings:
        table, trace = _search_setting(setting, study.seed, solver, starts)
        tables.append(table)
        traces.append(trace)

    described = study.describe("search", objective=solver.objective, variant=solver.variant, upper=uppers.tolist())
    return Result(table=study.tidy(tables), study=described, trace=study.tidy(traces))


def _schedule(temperature: tuple[float, float], steps: int) -> np.ndarray:
    if np.shape(temperature) != (2,):
        raise InputError(f"temperature is {temperature!r}; give the first and the last, such as (0.3, 1e-4).")

    first, last = temperature
    first = check_number("temperature", first, _LEAST_TEMPERATURE, _GREATEST_TEMPERATURE)
    last = check_number("temperature", last, _LEAST_TEMPERATURE, _GREATEST_TEMPERATURE)
    steps = check_integer("steps", steps, 1, MAX_STEPS)
    return temperatures(steps, first, last)


def _first_uppers(study: Study, solver: _Solver, upper: Grid | None) -> np.ndarray:
    """The U of each search. An argument may repeat a value, to pair it with several values of `start_lower`."""
    if upper is not None:
        uppers = parse_grid("upper", upper, distinct=False)
    elif solver.moves_upper:
        uppers = np.array([_JOINT_START])
    else:
        uppers = parse_grid("upper", study.grid.get("upper", DEFAULT_GRID))

    too_large = uppers[np.isfinite(uppers) & (uppers > LIMIT)]
    if too_large.size and not solver.moves_upper:
        raise InputError(f"upper is {too_large[0]:g}; the search takes caps up to {LIMIT:g}, or inf.")
    return uppers


def _first_lowers(start_lower: Grid | None, count: int) -> np.ndarray:
    if start_lower is None:
        return np.full(count, np.nan)

    lowers = parse_grid("start_lower", start_lower, distinct=False)
    if len(lowers) not in (1, count):
        raise InputError(f"start_lower has {len(lowers)} values and upper {count}; give one, or one for each.")
    return np.broadcast_to(lowers, count)


def _search_setting(setting: Setting, seed: int, solver: _Solver, starts: _Starts) -> tuple[pl.DataFrame, pl.DataFrame]:
    """One setting's table, and its trace."""
    rounds = setting.environment.rounds
    training = Sample.of(setting.sampler(seed, SEARCH_STREAM))
    judging = Sample.of(setting.sampler(seed, THEORY_STREAM))
    truth = checked_truth(setting, setting.sampler())
    truth_error = truth.target_value_se if training.flawed else 0

    # On a very long log, the search runs again on more draws, until their noise no longer decides it.
    while True:
        with never_lost(), numerics.fixed_numerics():
            problem = training_problem(training, rounds, truth.target_value)
            answers, trace = _solve_with_second_attempt(problem, solver, starts)
        table = _judge(judging, rounds, truth.target_value, answers)

        found = sufficiency(problem, Judged.of(table), truth_error)
        replicates = found.next_replicates(training.replicates, most=MOST_WEIGHTS // training.size)
        if replicates == training.replicates:
            break
        training = training._replace(replicates=replicates)
        judging = judging._replace(replicates=replicates)

    is_imprecise = ~found.is_enough & (answers.status != SearchStatus.NOT_CONVERGED)
    statuses = np.where(is_imprecise, SearchStatus.IMPRECISE, answers.status)
    table = table.with_columns(status=np.array(STATUSES)[statuses])
    if judging.flawed:
        warn_of_rough_truth(setting, truth, table["mse"].to_numpy())
    return table, trace


def _solve_with_second_attempt(problem: Problem, solver: _Solver, starts: _Starts) -> tuple[Solution, pl.DataFrame]:
    """The answers and the trace. A search that fails from the user's start begins again from the default one."""
    first = solver.solve(problem, starts.uppers, starts.lowers)
    first_trace = _trace(first, solver.schedule, attempt=1)

    failed = np.asarray(first.status == SearchStatus.NOT_CONVERGED)
    if starts.are_defaults or not failed.any():
        return first, first_trace

    # All the searches run again, so that the compiled code is reused. Only those that failed are kept.
    uppers = np.full_like(starts.uppers, _JOINT_START) if solver.moves_upper else starts.uppers
    second = solver.solve(problem, uppers, lowers=np.full_like(uppers, np.nan))
    second_trace = _trace(second, solver.schedule, attempt=2)
    second_trace = second_trace.filter(np.repeat(failed, len(solver.schedule)))

    answers = first._replace(
        upper=np.where(failed, second.upper, first.upper),
        lower=np.where(failed, second.lower, first.lower),
        status=np.where(failed, second.status, first.status),
    )
    return answers, pl.concat([first_trace, second_trace])


def _trace(solution: Solution, schedule: np.ndarray, attempt: int) -> pl.DataFrame:
    """A row for each step of each search. The column `row` is the search's row in the setting's table."""
    search_count, step_count, column_count = solution.path.shape
    row, step = np.indices((search_count, step_count)).reshape(2, -1)
    upper, lower, loss = solution.path.reshape(-1, column_count).T
    return pl.DataFrame(
        {
            "row": row,
            "attempt": attempt,
            "step": step,
            "temperature": schedule[step],
            "upper": upper,
            "lower": lower,
            "loss": loss,
        }
    )


def _judge(sample: Sample, rounds: int, true_value: float, answers: Solution) -> pl.DataFrame:
    """The moments of the hard estimator at each answer."""
    uppers = np.asarray(answers.upper)
    lowers = np.asarray(answers.lower)
    blocks = []
    for start in range(0, len(uppers), _PAIRS_AT_ONCE):
        pairs = slice(start, start + _PAIRS_AT_ONCE)
        moments = grid_moments(sample, rounds, true_value, uppers[pairs], lowers[pairs], paired=True)
        blocks.append(moments)

    columns = {"upper": uppers, "lower": lowers}
    for name in _REPORTED:
        columns[name] = np.concatenate([block[name] for block in blocks])
    return pl.DataFrame(columns)
