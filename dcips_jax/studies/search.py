"""Search a study's settings for clipping constants, and judge the answers on fresh draws."""

import functools
import logging
from typing import Any

import jax
import numpy as np
import polars as pl

from dcips_jax.backend import numerics
from dcips_jax.engine.interrupts import never_lost
from dcips_jax.environments.streams import SEARCH_STREAM, THEORY_STREAM
from dcips_jax.errors import InputError, check_choice, check_integer, check_number
from dcips_jax.estimators.soft import VARIANTS
from dcips_jax.grids import DEFAULT_GRID, parse_grid
from dcips_jax.optimization.descent import check_optimizer
from dcips_jax.optimization.objective import LIMIT, OBJECTIVES, training_problem
from dcips_jax.optimization.solver import STATUSES, Solution, solve, temperatures
from dcips_jax.studies.results import Result
from dcips_jax.studies.study import StudySource, resolve
from dcips_jax.studies.truth_checks import checked_truth, warn_of_rough_truth
from dcips_jax.theory.moments import grid_moments
from dcips_jax.theory.values import Sample, sample_of

_JOINT_START = 2.0
_REPORTED = ("bias", "bias_se", "variance", "variance_se", "mse", "mse_se")


def search(
    study: StudySource = None,
    *,
    upper: Any = None,
    objective: str = "bias",
    rounds: int | None = None,
    seed: Any = None,
    start_lower: Any = None,
    variant: str = "log",
    optimizer: Any = None,
    steps: int = 300,
    temperature: tuple[float, float] = (0.3, 1e-4),
) -> Result:
    """For each U, the L that cancels the bias or minimises the MSE, found through soft clipping.

    The search knows the simulator's truth, so its gain is a ceiling for any rule that sees one log. The
    table gives the hard estimator's bias and MSE on draws the search never saw, and a status: "ok",
    "at_bound" (a constant is 1 or inf), "no_root" (no L cancels the bias; this is the closest) or
    "not_converged".

    Args:
        study, upper, rounds, seed: As for `sweep`.
        objective: "bias", "mse", or "joint", which also moves U, starting from each value of `upper`.
        start_lower: The first L, one for all or one for each U. The default is the best of a coarse scan,
            where a search that fails from your start also begins its second attempt.
        variant: The soft clip; see `soft_clip`.
        optimizer: Any optax optimiser. The default is Rprop.
        temperature: The first and last of the annealed temperatures.

    >>> search(upper=[1.5, 5]).table.select(pl.col("lower").round(2), "status").rows()
    [(1.0, 'no_root'), (1.64, 'ok')]
    """
    check_choice("objective", objective, OBJECTIVES)
    check_choice("variant", variant, VARIANTS)
    check_optimizer(optimizer)
    if np.shape(temperature) != (2,):
        raise InputError(f"temperature is {temperature!r}; give the first and the last, such as (0.3, 1e-4).")
    first, last = (check_number("temperature", value, 1e-12, 100) for value in temperature)
    schedule = temperatures(check_integer("steps", steps, 1, 20_000), first, last)
    plan = resolve(study, rounds, seed=seed)
    plan.warn_of_unused("search", ["grid"])
    if ignored := [key for key in plan.grid if key != "upper" or objective == "joint"]:
        logging.getLogger(__name__).warning(f"Warning: {ignored[0]} in [grid] has no effect: the search finds it.")
    if upper is None and objective == "joint":
        upper = _JOINT_START
    caps = parse_grid("upper", plan.grid.get("upper", DEFAULT_GRID) if upper is None else upper, distinct=upper is None)
    if objective != "joint" and (beyond := caps[np.isfinite(caps) & (caps > LIMIT)]).size:
        raise InputError(f"upper is {beyond[0]:g}; the search takes caps up to {LIMIT:g}, or inf.")
    starts = _starts(start_lower, len(caps))
    run = functools.partial(solve, schedule=schedule, objective=objective, variant=variant, optimizer=optimizer)

    tables, traces = [], []
    for setting in plan.settings:
        environment = setting.environment
        training, judging = (sample_of(environment, plan.seed, stream) for stream in (SEARCH_STREAM, THEORY_STREAM))
        truth = checked_truth(setting, training.environment)
        with never_lost(), numerics.fixed_numerics():
            problem = training_problem(training, environment.rounds, truth.target_value)
            found = jax.device_get(run(problem, caps, starts))
            trace = _trace(found, schedule, attempt=1)
            failed = found.status == STATUSES.index("not_converged")
            if failed.any() and (start_lower is not None or (objective == "joint" and upper is not _JOINT_START)):
                fresh = np.full_like(caps, _JOINT_START) if objective == "joint" else caps
                second = jax.device_get(run(problem, fresh, starts * np.nan))
                again = _trace(second, schedule, attempt=2).filter(np.repeat(failed, len(schedule)))
                trace = pl.concat([trace, again])
                merged = (np.where(failed, new, old) for new, old in zip(second[:3], found[:3], strict=True))
                found = Solution._make([*merged, found.path])
        tables.append(_judge(judging, environment.rounds, truth.target_value, found))
        if judging.flawed:
            warn_of_rough_truth(setting, truth, tables[-1]["mse"].to_numpy())
        traces.append(trace)
    description = plan.describe("search", objective=objective, variant=variant, upper=caps.tolist())
    return Result(plan.tidy(tables), description, trace=plan.tidy(traces))


def _starts(start_lower: Any, count: int) -> np.ndarray:
    if start_lower is None:
        return np.full(count, np.nan)
    starts = parse_grid("start_lower", start_lower, distinct=False)
    if len(starts) not in (1, count):
        raise InputError(f"start_lower has {len(starts)} values and upper {count}; give one, or one for each.")
    return np.broadcast_to(starts, count)


def _trace(found: Solution, schedule: np.ndarray, attempt: int) -> pl.DataFrame:
    row, step = np.indices(found.path.shape[:2]).reshape(2, -1)
    path = dict(zip(("upper", "lower", "loss"), found.path.reshape(-1, 3).T, strict=True))
    return pl.DataFrame({"row": row, "attempt": attempt, "step": step, "temperature": schedule[step]} | path)


def _judge(sample: Sample, rounds: int, value: float, found: Solution) -> pl.DataFrame:
    upper, lower = np.asarray(found.upper), np.asarray(found.lower)
    # The theory works on grids, and only their diagonals are wanted: keep the grids small.
    pieces = [
        grid_moments(sample, rounds, value, upper[i : i + 256], lower[i : i + 256], paired=True)
        for i in range(0, len(upper), 256)
    ]
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in _REPORTED}
    return pl.DataFrame({"upper": upper, "lower": lower} | columns | {"status": np.array(STATUSES)[found.status]})
