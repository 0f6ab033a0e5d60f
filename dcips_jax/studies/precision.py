"""Run a sweep's settings in growing stages, until every MSE is precise enough or the repetitions reach their cap."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from dcips_jax.engine.runner import Course, Runner
from dcips_jax.errors import warn
from dcips_jax.studies.measures import Measures
from dcips_jax.studies.sweep_job import setting_table
from dcips_jax.studies.sweep_options import SweepOptions

# These bound how many repetitions each stage adds.
_FIRST_STAGE = 200
_LEAST_GROWTH = 1.02
_MOST_GROWTH = 4
_FAR_OFF = 1.5  # An error of more than this many times the precision.


def run_to_precision(options: SweepOptions, runner: Runner, courses: Sequence[Course]) -> None:
    """Each setting has stages of its own, and stops where it would if it ran alone."""
    for course in courses:
        # A stage that was interrupted is finished first, so that a resumed run stops where an unbroken one would.
        saved_goal = int(course.state.fixed.get("goal", _FIRST_STAGE))
        _begin_stage(options, course, goal=max(saved_goal, course.state.done))
    runner.advance(courses, review=functools.partial(_review, options))


def _begin_stage(options: SweepOptions, course: Course, goal: int) -> None:
    course.goal = min(goal, options.repetitions)
    course.state = course.state._replace(fixed=course.state.fixed | {"goal": np.array(course.goal)})


def _review(options: SweepOptions, course: Course) -> None:
    """At the end of a stage, begin another if the setting needs one."""
    precision = options.precision
    assert precision is not None
    worst = _worst_relative_error(setting_table(options.axes, Measures(names=()), course.state))
    if worst <= precision:
        return

    if course.goal < options.repetitions:
        _begin_stage(options, course, goal=math.ceil(course.goal * _growth(worst, precision)))
        return
    warn(
        "imprecise",
        f"at the cap of {course.goal:,} repetitions an MSE still has a relative standard error of {worst:.2g}, not "
        f"{precision:g}. Raise repetitions, or leave out the largest caps, whose errors fall slowly.",
    )


def _worst_relative_error(table: pl.DataFrame) -> float:
    with np.errstate(all="ignore"):
        relative_errors = table["mse_se"].to_numpy() / table["mse"].to_numpy()
        return np.nan_to_num(relative_errors).max()


def _growth(error: float, precision: float) -> float:
    """The factor by which the next stage multiplies the repetitions.

    Errors fall as 1 / sqrt(repetitions). While the precision is far off, a stage aims for half of what that calls for.
    """
    needed = (error / precision) ** 2
    if error > _FAR_OFF * precision:
        needed /= 2
    return min(max(needed, _LEAST_GROWTH), _MOST_GROWTH)
