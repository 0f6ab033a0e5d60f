"""A setting of many problems: each log's own true values, and standard errors that count problems.

The logs of one problem are alike, so they are no independent units. Kernels therefore also sum their terms for each
**group** of whole problems. Problem p is in group p mod `MOST_GROUPS`, which bounds the memory. If group g of G has
n_g of the n logs, and its terms add up to T_g, the mean m of the terms has the cluster-robust variance

    G / (G - 1) sum over the groups of (T_g - n_g m)^2 / n^2.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.theory.values import Truth

MOST_GROUPS = 256  # With so many, a standard error is itself good to about 5%.

_VALUES = "problem_values"  # In `fixed`: (problems, 2), of the target and of the logging policy.
_PREFIX = "by_group_"  # Of the names of the sums.


def as_fixed(truths: Sequence[Truth]) -> dict[str, np.ndarray]:
    """Each problem's values, and their mean as the setting's `Truth`. Its errors are those of a typical problem."""
    table = np.array(truths)
    means = Truth._make(table.mean(0))
    root_mean_squares = Truth._make(np.sqrt((table**2).mean(0)))
    typical = means._replace(
        target_value_se=root_mean_squares.target_value_se, logging_value_se=root_mean_squares.logging_value_se
    )
    values = np.array([(truth.target_value, truth.logging_value) for truth in truths])
    return typical.as_fixed() | {_VALUES: values}


def problem_count(fixed: Mapping[str, AnyArray]) -> int | None:
    """None for a setting of one problem."""
    return len(fixed[_VALUES]) if _VALUES in fixed else None


def mean_truth(fixed: Mapping[str, AnyArray], repetitions: int) -> Truth:
    """The true values, averaged over the first so many logs."""
    truth = Truth.from_fixed(fixed)
    count = problem_count(fixed)
    if count is None:
        return truth

    logs = repetitions // count + (np.arange(count) < repetitions % count)
    target, logging = logs @ fixed[_VALUES] / repetitions
    return truth._replace(target_value=float(target), logging_value=float(logging))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class LogTruths:
    """What some consecutive logs are judged against. Each array is (logs,)."""

    target_value: AnyArray
    logging_value: AnyArray
    groups: AnyArray | None = None  # None if the setting has one problem.
    group_count: int = dataclasses.field(default=0, metadata={"static": True})

    @classmethod
    def of(cls, fixed: Mapping[str, AnyArray], start: int, logs: int) -> Self:
        count = problem_count(fixed)
        if count is None:
            truth = Truth.from_fixed(fixed)
            return cls(target_value=np.full(logs, truth.target_value), logging_value=np.full(logs, truth.logging_value))

        problems = np.arange(start, start + logs) % count
        target, logging = fixed[_VALUES][problems].T
        return cls(
            target_value=target,
            logging_value=logging,
            groups=problems % MOST_GROUPS,
            group_count=min(count, MOST_GROUPS),
        )

    @property
    def lift(self) -> AnyArray:
        return self.target_value - self.logging_value

    def group_sums(self, terms: Mapping[str, AnyArray], is_live: AnyArray) -> dict[str, AnyArray]:
        """Each group's sums of terms that have a row for each log, if there are groups. `GroupSums` reads them."""
        if self.groups is None:
            return {}

        groups = numerics.namespace(is_live).where(is_live, self.groups, self.group_count)  # One more holds padding.
        everything = {"logs": is_live, "target_value": self.target_value, **terms}
        return {_PREFIX + name: _sum_by(term, groups, self.group_count + 1)[:-1] for name, term in everything.items()}


def _sum_by(term: AnyArray, groups: AnyArray, count: int) -> AnyArray:
    """In NumPy, or in JAX if it is traced."""
    if term.dtype == bool:
        term = term.astype(int)
    if not numerics.is_known(term, groups):
        return jax.ops.segment_sum(term, groups, count)

    sums = np.zeros((count, *term.shape[1:]), term.dtype)
    np.add.at(sums, groups, term)
    return sums


class GroupSums(NamedTuple):
    """Each term's sums, whose first axis is the groups. Their combinations are the sums of further terms."""

    terms: dict[str, np.ndarray]

    @classmethod
    def among(cls, sums: Mapping[str, np.ndarray]) -> Self | None:
        """None for a setting of one problem."""
        terms = {name.removeprefix(_PREFIX): array for name, array in sums.items() if name.startswith(_PREFIX)}
        return cls(terms) if terms else None

    @classmethod
    def of_logs(cls, terms: Mapping[str, np.ndarray], problems: np.ndarray) -> Self:
        """From terms that have a row for each log, and each log's problem."""
        everything = {"logs": np.ones(len(problems)), **terms}
        by_group = {name: _sum_by(term, problems % MOST_GROUPS, MOST_GROUPS) for name, term in everything.items()}
        return cls({name: np.asarray(sums) for name, sums in by_group.items()})

    def error(self, totals: np.ndarray) -> np.ndarray:
        """The standard error of a term's mean over the logs, from its sums. One problem shows no spread."""
        logs = self.terms["logs"]
        groups = np.count_nonzero(logs)
        if groups < 2:
            return np.full(totals.shape[1:], np.nan)

        residuals = totals - np.multiply.outer(logs, totals.sum(0) / logs.sum())
        return np.sqrt((residuals**2).sum(0) * groups / (groups - 1)) / logs.sum()

    def variance_error(self, bias: np.ndarray) -> np.ndarray:
        """The standard error of the errors' variance, by the delta method. It is shaped like the `bias`."""
        totals = self.terms["square"] - 2 * bias.ravel() * self.terms["error"]
        return self.error(totals).reshape(bias.shape)
