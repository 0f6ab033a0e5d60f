"""The sums behind one setting of a comparison: of every estimator's error and interval, and of the verdicts."""

import dataclasses
import functools
from typing import Self

import numpy as np

from dcips_jax.backend.identity import Digests, Pinned, pin
from dcips_jax.decision.verdict import Verdict
from dcips_jax.engine import repetitions
from dcips_jax.environments.streams import Sampler
from dcips_jax.inference.student import Quantiles
from dcips_jax.studies import applying, compare_buffer
from dcips_jax.studies.applying import NameOrFunction
from dcips_jax.studies.compare_logs import Judgement, Wanted, on_whole_logs, own_results
from dcips_jax.theory.values import Truth

_JUDGED = len(Judgement._fields)


@dataclasses.dataclass(frozen=True, kw_only=True)
class CompareJob:
    """A `Job` of the engine."""

    sampler: Sampler
    estimators: tuple[str | Pinned, ...]  # In the table's order: names of those made of means, and functions.
    with_interval: np.ndarray  # Whether each estimator gives one.
    with_lift: bool
    truth: Truth
    positions: int

    @property
    def rounds(self) -> int:
        return self.sampler.rounds

    @property
    def fixed(self) -> dict[str, np.ndarray]:
        return self.truth.as_fixed()

    @property
    def is_buffered(self) -> bool:
        return compare_buffer.fits(self.sampler, self.positions)

    def with_fixed(self, fixed: dict[str, np.ndarray]) -> Self:
        return dataclasses.replace(self, truth=Truth.from_fixed(fixed))

    def own_code(self) -> Digests:
        digests = self.sampler.own_code()
        for number, estimator in enumerate(self.estimators, 1):
            if isinstance(estimator, Pinned) and callable(estimator.value):
                digests[f"estimator {number}"] = pin_function(estimator.value, self.sampler).digest
        return digests

    def capacity(self) -> int:
        if self.is_buffered:
            return compare_buffer.capacity(self.rounds)
        return repetitions.capacity(self.rounds, 3 * len(self.estimators) + _JUDGED)

    def held_cells(self) -> int:
        return self.rounds * self.positions

    def sums(self, start: int, stop: int) -> dict[str, np.ndarray]:
        """Run folders store them under these names."""
        estimates, judgement = self._results(start, stop)
        with np.errstate(all="ignore"):
            terms = self._estimator_terms(estimates, judgement)
            if self.with_lift:
                terms |= self._lift_terms(judgement)
            sums = {name: by_log.sum(0) for name, by_log in terms.items()}
            sums["crossed"] = terms["square"].T @ terms["square"]
        return sums

    def telling_sums(self, sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Every estimator's errors, and the widths of the functions' own intervals.

        The package's intervals are left out. The lift's changes with its revision, and on a log whose influences
        are all rounding noise, that noise sets the degrees of freedom.
        """
        is_function = np.array([isinstance(each, Pinned) for each in self.estimators])
        errors = {name: sums[name] for name in ("error", "square", "crossed")}
        widths = {name: sums[name][is_function] for name in ("width", "width_square")}
        return errors | widths

    def _results(self, start: int, stop: int) -> tuple[np.ndarray, Judgement]:
        """Values and intervals shaped (logs, estimators, 3), and judgements shaped (logs,)."""
        functions = tuple(each for each in self.estimators if isinstance(each, Pinned))
        names = tuple(each for each in self.estimators if isinstance(each, str))
        arguments = (
            self.sampler,
            functions,
            Wanted(names=names, lift=self.with_lift),
            Quantiles.for_units(self.rounds),
        )
        if self.is_buffered:
            vectors = compare_buffer.on_buffered_logs(*arguments, start, stop)
        else:
            vectors = np.asarray(on_whole_logs(*arguments, start, stop, count=self.capacity()))
        vectors = vectors[: stop - start]

        # A vector has the functions first.
        is_name = np.array([isinstance(each, str) for each in self.estimators])
        computed_order = np.argsort(is_name, kind="stable")
        estimates = np.empty((len(vectors), len(self.estimators), 3))
        estimates[:, computed_order] = vectors[:, :-_JUDGED].reshape(estimates.shape)
        return estimates, Judgement._make(vectors[:, -_JUDGED:].T)

    def _estimator_terms(self, estimates: np.ndarray, judgement: Judgement) -> dict[str, np.ndarray]:
        """Each is shaped (logs, estimators)."""
        value, low, high = np.moveaxis(estimates, -1, 0)
        error = value - self.truth.target_value
        lacks_interval = self.with_interval & (np.isnan(low) | np.isnan(high))
        return {
            "error": error,
            "square": error**2,
            "covered": self._covers(low, high, self.truth.target_value),
            "width": high - low,
            "width_square": (high - low) ** 2,
            "warned": np.broadcast_to(np.asarray(judgement.is_poor)[:, None], error.shape),
            "failures": ~np.isfinite(error) | lacks_interval,
        }

    def _lift_terms(self, judgement: Judgement) -> dict[str, np.ndarray]:
        low = np.asarray(judgement.lift_low)
        high = np.asarray(judgement.lift_high)
        return {
            "lift_covered": self._covers(low, high, self.truth.lift),
            "lift_width": np.column_stack([high - low, (high - low) ** 2, judgement.plain_width]),
            "verdicts": np.column_stack([judgement.verdict == verdict for verdict in Verdict]),
        }

    def _covers(self, low: np.ndarray, high: np.ndarray, value: float) -> np.ndarray:
        """Whether each interval holds `value`.

        Rounding grows with the rewards' origin, so it is allowed for only where it alone decides: for an interval
        that is one point, and for a value that is zero, where a lift's interval may end.
        """
        rounding = 1e-6 * abs(self.truth.target_value)
        rounding_decides = (high - low <= rounding) | (abs(value) <= rounding)
        slack = np.where(rounding_decides, rounding, 0)
        return (low - slack <= value) & (value <= high + slack)


def pin_function(estimator: NameOrFunction, sampler: Sampler, occasion: str | None = None) -> Pinned:
    """A function of whole arrays, known by what it computes now on this sampler's logs."""
    on_log = functools.partial(own_results, (Pinned(estimator, key=None),))
    return pin(estimator, on_log, applying.blank_log(sampler), occasion=occasion)
