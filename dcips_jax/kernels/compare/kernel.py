"""A comparison's `Kernel`. It sums every estimator's error and interval, and the verdicts."""

import dataclasses
import functools
import itertools
from collections.abc import Collection

import numpy as np
from jax.tree_util import Partial

from dcips_jax.backend import compiling, hardware
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.decision.verdict import Verdict
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.estimators.functions import ESTIMATE_KEYS
from dcips_jax.fingerprints import Pinned, pin
from dcips_jax.inference.intervals import stretched
from dcips_jax.inference.student import Z_95, Quantiles
from dcips_jax.kernels import log_forms, loops, planting
from dcips_jax.kernels.compare import log_buffer, per_log
from dcips_jax.kernels.compare.per_log import CONSTANTS, STATISTIC_OUTPUTS, Judgement, Wanted
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.job import Fixed, Kept, Sums
from dcips_jax.kernels.measures import BINS, Measures
from dcips_jax.kernels.problems import LogTruths
from dcips_jax.theory.rare_rounds import RareRounds

_JUDGEMENT_SIZE = len(Judgement._fields)

# No standard error is made from these terms' sums by group.
_UNGROUPED = ("warned", "failures", "verdicts", "width_square", "gap_square")
_ROUNDING = 1e-6  # Relative, of the true value.

_compiled_measure_sums = compiling.jit(Measures.sums)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompareKernel:
    estimators: list[Estimator]  # In the table's order.
    functions: tuple[Pinned, ...]  # Those of them that are not made of means.
    with_interval: np.ndarray  # Whether each estimator gives one.
    details: list[list[str]]  # The names of each function's.
    with_lift: bool
    measures: Measures
    z: float  # Standard errors on each side of an interval.
    rounds: int
    positions: int
    held_numbers: int
    fits_buffer: bool  # Whether its logs go through `log_buffer` on a CPU.
    capacity_given: int | None = None

    @property
    def is_buffered(self) -> bool:
        return self.fits_buffer and hardware.on_cpu()

    @property
    def capacity(self) -> int:
        if self.is_buffered:
            return log_buffer.capacity(self.rounds)
        return self.capacity_given or loops.capacity(self.rounds, self._row_size)

    def with_capacity(self, capacity: int) -> "CompareKernel":
        return dataclasses.replace(self, capacity_given=capacity)

    @property
    def bytes_per_slot(self) -> int | None:
        if not self.is_buffered and not loops.shares_whole_logs(self.rounds):
            return None

        size = loops.FLOAT64_BYTES * self.capacity * self._row_size
        if self.is_buffered:
            size += log_buffer.size_in_bytes(self.positions)
        return size

    @property
    def pilot_logs(self) -> int:
        return self.measures.pilot_logs

    @property
    def sums_read_truth(self) -> bool:
        return True

    def rows(self, stack: Stack, start: int, stop: int) -> list[np.ndarray]:
        arguments = (stack, self.functions, self._wanted, Quantiles.for_units(self.rounds, self.z), start, stop)
        if self.is_buffered:
            return log_buffer.on_buffered_logs(*arguments)

        by_slot = per_log.on_whole_logs(*arguments, count=self.capacity)
        return list(np.asarray(by_slot)[: stack.count])

    def sums(self, rows: AnyArray, start: int, count: int, fixed: Fixed) -> dict[str, AnyArray]:
        """Sum each term over the logs. Run folders store the sums under the terms' names."""
        truth = LogTruths.of(fixed, start, count)
        rows = np.asarray(rows)[:count]
        judgement = _judgement(rows)
        with np.errstate(all="ignore"):
            terms = self._estimator_terms(rows, judgement, truth)
            if self.with_lift:
                terms |= _lift_terms(judgement, truth)
            sums: dict[str, AnyArray] = {name: by_log.sum(0) for name, by_log in terms.items()}
            sums["crossed"] = terms["square"].T @ terms["square"]  # (estimators, estimators)
            centred = terms["error"] - fixed["centre"]
            squares = centred**2
            sums["centred"] = np.stack([power.sum(0) for power in (centred, squares, squares * centred, squares**2)])
            grouped = {name: term for name, term in terms.items() if name not in _UNGROUPED}
            sums |= truth.group_sums(grouped, is_live=np.full(count, True))
        if self.measures.names:
            sums |= self._measure_sums(rows, start, fixed)
        return sums

    def kept(self, rows: np.ndarray) -> Kept:
        """Each output, shaped (logs, estimators), and what the lift and the measures need, shaped (logs,)."""
        kept = dict(zip(ESTIMATE_KEYS, self._estimates(rows), strict=True))
        for name in dict.fromkeys(itertools.chain(CONSTANTS, *self.details)):
            kept[name] = self._output(rows, name)

        of_logs = ["mean_reward"] if "misrank" in self.measures.names else []
        if self.with_lift:
            of_logs += ["lift_low", "lift_high", "verdict"]
        return kept | {name: getattr(_judgement(rows), name).copy() for name in of_logs}

    def fixed(self, pilot_rows: np.ndarray, truths: Fixed) -> Fixed:
        """The true values, the bins of any quantiles, and the first log's errors, as the centre of the moments."""
        estimates = self._output(pilot_rows, "estimate")
        errors = estimates[0] - LogTruths.of(truths, 0, 1).target_value[0]
        fixed = truths | {"centre": np.nan_to_num(errors, posinf=0, neginf=0)}
        if self.measures.quantiles:
            fixed |= self.measures.place_bins(estimates, truths)
        return fixed

    def jumps(self, stack: Stack, rare: RareRounds, fixed: Fixed) -> np.ndarray:
        quantiles = Quantiles.for_units(self.rounds)
        parts = []
        if self.functions:
            parts.append(planting.jumps_on_first_log(Partial(per_log.own_values, self.functions), stack.first, rare))
        if self.is_buffered:
            parts.append(log_buffer.built_in_jumps(stack, self.functions, self._wanted, quantiles, rare))
        else:
            values = Partial(per_log.built_in_values, self._wanted, quantiles)
            parts.append(planting.jumps_on_first_log(values, stack.first, rare))
        return np.concatenate(parts, axis=1)[:, self._table_order]

    def own_digests(self, sampler: Sampler) -> list[str | None]:
        return [pin_function(each.value, sampler).digest for each in self.functions if each.value.is_own]

    def comparable_sums(self, sums: Sums, revised: Collection[str] = ()) -> Sums:
        """The sums that show whether a user's code has changed: the errors, and the functions' interval widths.

        What can differ while the user's code does not is left out. That is any revised estimator, and the
        package's own intervals, whose degrees of freedom come from influences that may be nothing but rounding noise.
        """
        is_function = ~self._is_statistic
        is_compared = np.array([each.name not in revised for each in self.estimators])
        errors = {name: sums[name][is_compared] for name in ("error", "square")}
        errors["crossed"] = sums["crossed"][np.ix_(is_compared, is_compared)]
        widths = {name: sums[name][is_function] for name in ("width", "width_square")}
        return errors | widths

    @property
    def _is_statistic(self) -> np.ndarray:
        return np.array([each.is_made_of_means for each in self.estimators])

    @property
    def _wanted(self) -> Wanted:
        statistics = tuple(each.call for each in self.estimators if each.is_made_of_means)
        return Wanted(statistics=statistics, lift=self.with_lift)

    @property
    def _table_order(self) -> np.ndarray:
        """Where each of the table's estimators is computed, with the functions before the statistics."""
        computed_order = np.argsort(self._is_statistic, kind="stable")
        return np.argsort(computed_order)

    @property
    def _row_size(self) -> int:
        return sum(map(len, self._places)) + _JUDGEMENT_SIZE

    @functools.cached_property
    def _places(self) -> list[dict[str, int]]:
        """Where a row has each output of each estimator, in the table's order. A row has the functions first."""
        outputs = [(*ESTIMATE_KEYS, *names) for names in self.details]
        outputs += [STATISTIC_OUTPUTS] * len(self._wanted.statistics)
        places = itertools.count()
        as_computed = [{name: next(places) for name in names} for names in outputs]
        return [as_computed[index] for index in self._table_order]

    def _output(self, rows: np.ndarray, name: str) -> np.ndarray:
        """One of the outputs, shaped (logs, estimators). It is NaN for an estimator that lacks it."""
        places = np.array([each.get(name, -1) for each in self._places])
        return np.where(places >= 0, rows[:, places], np.nan)

    def _estimates(self, rows: np.ndarray) -> list[np.ndarray]:
        """The values, and the low and the high ends. A built-in function's normal interval is stretched from 95%."""
        value, low, high = (self._output(rows, name) for name in ESTIMATE_KEYS)
        if self.z != Z_95:
            is_stretched = [not (each.is_own or each.is_made_of_means) for each in self.estimators]
            low = np.where(is_stretched, stretched(value, low, self.z), low)
            high = np.where(is_stretched, stretched(value, high, self.z), high)
        return [value, low, high]

    def _measure_sums(self, rows: np.ndarray, start: int, fixed: Fixed) -> dict[str, AnyArray]:
        """The rows are padded to `capacity`, so that one shape compiles."""
        padded = np.pad(rows, ((0, self.capacity - len(rows)), (0, 0)))
        return _compiled_measure_sums(
            self.measures,
            self._output(padded, "estimate"),
            _judgement(padded).mean_reward,
            np.arange(self.capacity) < len(rows),
            LogTruths.of(fixed, start, self.capacity),
            {name: fixed[name] for name in BINS if name in fixed},
        )

    def _estimator_terms(self, rows: np.ndarray, judgement: Judgement, truth: LogTruths) -> dict[str, np.ndarray]:
        """What each log adds to the estimators' sums. Each term is shaped (logs, estimators)."""
        value, low, high = self._estimates(rows)
        target_value = np.asarray(truth.target_value)[:, None]
        error = value - target_value
        lacks_interval = self.with_interval & (np.isnan(low) | np.isnan(high))
        gap = np.select([high == np.inf, low == -np.inf], [target_value - low, high - target_value], np.nan)
        return {
            "error": error,
            "square": error**2,
            "covered": _covers(low, high, target_value, size=target_value),
            "width": high - low,
            "width_square": (high - low) ** 2,
            "gap": gap,
            "gap_square": gap**2,
            "warned": np.broadcast_to(np.asarray(judgement.is_poor)[:, None], error.shape),
            "failures": ~np.isfinite(error) | lacks_interval,
        }


def _judgement(rows: np.ndarray) -> Judgement:
    """Each of its fields is shaped (logs,)."""
    return Judgement._make(rows[:, -_JUDGEMENT_SIZE:].T)


def _lift_terms(judgement: Judgement, truth: LogTruths) -> dict[str, np.ndarray]:
    """What each log adds to the lift's sums. Each term has a row for every log."""
    low = np.asarray(judgement.lift_low)
    high = np.asarray(judgement.lift_high)
    return {
        "lift_covered": _covers(low, high, truth.lift, size=truth.target_value),
        "lift_width": np.column_stack([high - low, (high - low) ** 2, judgement.plain_width]),
        "verdicts": np.column_stack([judgement.verdict == verdict for verdict in Verdict]),
    }


def _covers(low: np.ndarray, high: np.ndarray, value: AnyArray, size: AnyArray) -> np.ndarray:
    """Whether each interval holds `value`, which was computed from numbers of about this `size`.

    An interval may miss by rounding alone if it is one point, or if the value is zero, where a lift's interval
    may end. Only those cases get slack, since slack for all would make coverage depend on the rewards' origin.
    """
    rounding = _ROUNDING * np.abs(size)
    rounding_decides = (high - low <= rounding) | (np.abs(value) <= rounding)
    slack = np.where(rounding_decides, rounding, 0)
    return (low - slack <= value) & (value <= high + slack)


def pin_function(estimator: Estimator, sampler: Sampler, call_id: str | None = None) -> Pinned:
    """Identify a function of whole arrays by what it computes on this sampler's logs; see `pin`."""
    on_log = functools.partial(per_log.own_results, (Pinned(estimator, key=None),))
    return pin(estimator, on_log, log_forms.blank_log(sampler), call_id=call_id)
