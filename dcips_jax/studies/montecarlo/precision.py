"""Run settings in growing stages, until every MSE is reliable and precise enough, or the repetitions reach a cap."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from dcips_jax.engine.runner import Runner, SettingRun
from dcips_jax.errors import inform, warn
from dcips_jax.studies.montecarlo import reliability
from dcips_jax.studies.montecarlo.plan import Plan
from dcips_jax.studies.montecarlo.reliability import Jumps
from dcips_jax.studies.montecarlo.reliability_notice import in_words

# These bound how many repetitions each stage adds.
_FIRST_STAGE = 200
_LEAST_GROWTH = 1.02
_UNRELIABLE_GROWTH = 2
_MOST_GROWTH = 4
_FAR_OFF = 1.5  # An error of more than this many times the precision.

_LONG_RUN = 10**5  # Logs. A setting that gets this far with no end in sight says so.


def advance_in_stages(plan: Plan, precision: float, runner: Runner, runs: Sequence[SettingRun]) -> None:
    """Carry a batch to a precision. Each setting has its own stages, and stops where it would alone."""
    stages = _Stages(plan=plan, cap=plan.length.repetitions, precision=precision)
    for run in runs:
        # A stage that was interrupted is finished first, so that a resumed run stops where an unbroken one would.
        saved_goal = int(run.state.fixed.get("goal", _FIRST_STAGE))
        stages.begin(run, goal=max(saved_goal, run.state.done))
    runner.advance(runs, review=stages.review)


@dataclasses.dataclass
class _Stages:
    plan: Plan
    cap: int
    precision: float
    has_forecast: bool = False

    def begin(self, run: SettingRun, goal: int) -> None:
        run.goal = min(goal, self.cap)
        run.state = run.state._replace(fixed=run.state.fixed | {"goal": np.array(run.goal)})

    def review(self, run: SettingRun) -> None:
        """At the end of a stage, begin another if the setting needs one."""
        table, jumps, _ = self.plan.tabulate(run.state, run.job.rounds)
        worst = _worst_relative_error(table)
        is_precise = worst <= self.precision
        is_reliable = len(reliability.unreliable_rows(table)) == 0
        if is_precise and is_reliable:
            return

        if run.goal < self.cap:
            growth = _growth(worst, self.precision)
            if not is_reliable:
                growth = max(growth, _UNRELIABLE_GROWTH)
                self._forecast(table, jumps)
            self.begin(run, goal=math.ceil(run.goal * growth))
        elif not is_precise:
            more = "`problems`" if self.plan.study.has_problems else "repetitions"
            warn(
                "imprecise",
                f"at the cap of {run.goal:,} repetitions an MSE still has a relative standard error of {worst:.3g}, "
                f"not {self.precision:g}. Raise {more}, or ask for less precision. The errors of uncapped "
                "estimators and of large caps fall slowly.",
            )

    def _forecast(self, table: pl.DataFrame, jumps: Jumps | None) -> None:
        """Say once that a long run is likely to end at its cap, while there is still time to stop it."""
        if self.has_forecast or table["repetitions"][0] < _LONG_RUN:
            return

        needed = reliability.logs_needed(table, jumps).max(initial=0)
        if needed > self.cap:
            self.has_forecast = True
            inform(
                "heading-for-cap",
                f"A row would take {in_words(needed)} logs to be reliable, so its setting will probably run to the cap "
                f"of {self.cap:,}. A lower `repetitions` ends it sooner.",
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
