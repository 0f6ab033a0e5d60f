"""Whether a row's Monte Carlo errors can be trusted, and how many logs it would take.

An MSE is a mean of squared errors, and its standard error holds as far as that mean is normal. The logs cannot show
that, since they may lack the very rounds that spoil it. So the population names its rare rounds, and `planting` finds
how far each moves the estimate. With the bias b, a jump d changes a log's squared error by d^2 + 2 b d.

Let y be that change over the standard error of the sum of all the logs' squared errors, and let m be the number of such
rounds that all the logs should hold. Then the mean is far from normal if

    sum over the kinds of round of m y^3 / (1 + y^2)

is large. It is the measure of Berry and Esseen's theorem, in its form for heavy tails. A small jump adds m y^3, its
part of the mean's skewness. A large one adds m y: the standard errors by which the MSE is off while the logs lack it.
The skewness that common rounds give is about twice the MSE's relative error, as it is for any gamma distribution.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.engine.runner import MAX_REPETITIONS
from dcips_jax.kernels.problems import problem_count

FEWEST_LOGS = 100  # With 50, two standard errors cover in only 90% of runs even if the errors are normal.
FEWEST_PROBLEMS = 30

_MOST_DEPARTURE = 0.4  # From a normal mean. At this, two standard errors cover in about 92% of runs.
_OFTEN = 200  # Rounds that the logs hold this often are common. They add at most 1 / sqrt(200) to the skewness.
_ROUNDING = 1e-7  # Relative, of an estimate.
_ROWS_AT_ONCE = 2**10
_MOST_FORECASTS = 64  # Rows of one setting.
_FORECAST_GROWTH = 1.25

_RATES = "rare_rates"
_JUMPS = "rare_jumps"


class Jumps(NamedTuple):
    """What the rare rounds do to the estimates of one setting."""

    rates: np.ndarray  # (kinds,): how many a log holds on average.
    in_rows: Callable[[np.ndarray], np.ndarray]  # From some rows of its table to their jumps, shaped (kinds, rows).


def as_fixed(rates: np.ndarray, jumps: np.ndarray) -> dict[str, np.ndarray]:
    """The entries that a run saves beside its sums, so that an unfinished one can be judged too."""
    return {_RATES: rates, _JUMPS: jumps}


def saved_jumps(fixed: Mapping[str, np.ndarray], uppers: int | None = None) -> Jumps | None:
    """Read what `as_fixed` gave, if it is there. A sweep of dcIPS has jumps for its `uppers`, and then for each L."""
    if _JUMPS not in fixed:
        return None
    jumps = fixed[_JUMPS]

    def in_rows(rows: np.ndarray) -> np.ndarray:
        if uppers is None:
            return jumps[:, rows]
        upper, lower = np.divmod(rows, jumps.shape[1] - uppers)
        return jumps.take(upper, axis=1) + jumps.take(uppers + lower, axis=1)

    return Jumps(rates=fixed[_RATES], in_rows=in_rows)


def with_reliable(table: pl.DataFrame, jumps: Jumps | None, fixed: Mapping[str, np.ndarray]) -> pl.DataFrame:
    """One setting's table with the column `reliable`. That is null where the run has no jumps."""
    problems = problem_count(fixed)
    if table["repetitions"][0] < FEWEST_LOGS or (problems is not None and problems < FEWEST_PROBLEMS):
        return table.with_columns(reliable=False)
    if jumps is None:
        return table.with_columns(reliable=pl.lit(None, pl.Boolean))

    departures = []
    with np.errstate(all="ignore"):
        for start in range(0, table.height, _ROWS_AT_ONCE):
            rows = np.arange(start, min(start + _ROWS_AT_ONCE, table.height))
            departures.append(_Rows.of(table, jumps, rows).departure())
    return table.with_columns(reliable=np.concatenate(departures) <= _MOST_DEPARTURE)


def unreliable_rows(table: pl.DataFrame) -> np.ndarray:
    """The numbers of the unreliable rows, less those whose estimator failed, which more logs cannot mend."""
    is_marked = ~table["reliable"] & table["mse"].is_finite()
    return is_marked.arg_true().to_numpy()


def logs_needed(table: pl.DataFrame, jumps: Jumps | None) -> np.ndarray:
    """For evenly spaced ones of a setting's `unreliable_rows`, about how many logs would do, or inf if no run could."""
    rows = unreliable_rows(table)
    rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_FORECASTS)).astype(int)]
    needed = np.full(len(rows), np.inf)
    if jumps is None or len(rows) == 0:
        return needed[:0]

    with np.errstate(all="ignore"):
        now = _Rows.of(table, jumps, rows)
        logs = max(now.logs * _FORECAST_GROWTH, FEWEST_LOGS)
        while logs <= MAX_REPETITIONS and np.isinf(needed).any():
            is_enough = now.forecast(logs).departure() <= _MOST_DEPARTURE
            needed[is_enough & np.isinf(needed)] = logs
            logs *= _FORECAST_GROWTH
    return needed


class _Rows(NamedTuple):
    """Some rows of one setting."""

    logs: float
    mse: np.ndarray  # (rows,), as is the next.
    variance: np.ndarray  # Of one log's squared error.
    rates: np.ndarray  # (kinds,)
    changes: np.ndarray  # (kinds, rows): in the squared error. It is not finite where the estimator fails.

    @classmethod
    def of(cls, table: pl.DataFrame, jumps: Jumps, rows: np.ndarray) -> "_Rows":
        logs = table["repetitions"][0]
        bias, mse, error = (table[name].to_numpy()[rows] for name in ("bias", "mse", "mse_se"))
        jump = jumps.in_rows(rows)

        # An estimator that never errs but by rounding must not be judged by that.
        rounding = (_ROUNDING * table["target_value"][0]) ** 2 + np.finfo(np.float32).tiny
        return cls(
            logs=logs,
            mse=mse + logs * rounding,
            variance=logs * (error + rounding) ** 2,
            rates=jumps.rates,
            changes=np.abs(jump * (jump + 2 * bias)),
        )

    def departure(self) -> np.ndarray:
        """How far from normal each MSE is. A round on which the estimator fails counts as one standard error."""
        total_error = np.sqrt(self.logs * self.variance)
        counts = self.logs * self.rates
        is_rare = counts < _OFTEN
        sizes = self.changes[is_rare] / total_error
        shares = np.where(np.isfinite(sizes), sizes / (1 + 1 / sizes**2), 1)

        from_rare_rounds = (counts[is_rare, None] * shares).sum(0)
        from_common_rounds = 2 * total_error / (self.logs * self.mse)
        return np.maximum(from_rare_rounds, from_common_rounds)

    def forecast(self, logs: float) -> "_Rows":
        """The rows after more logs, which will meet some of the rounds that those so far have probably not."""
        newly_met = np.exp(-self.logs * self.rates) - np.exp(-logs * self.rates)
        rates = (self.rates * newly_met)[:, None]
        changes = np.where(np.isfinite(self.changes), self.changes, 0)

        mse = self.mse + (rates * changes).sum(0)
        variance = self.variance + (rates * changes**2).sum(0)
        return self._replace(logs=logs, mse=mse, variance=variance)
