"""One definition of each estimator, for a log in a `vmap` and for one too large to hold.

A statistic is a function of a `Rounds` that touches rows only through `log.mean(...)`, as in
`log.mean(log.weights * log.rewards) / log.mean(log.weights)`. What it averages must not depend on another
mean; `log.scale` has what a first pass found. The statistic is traced in two ways: on a block of rows, to
learn the terms to add up, and on the finished sums, for its value.

Its gradient in those sums gives each row's part of the error, which is the infinitesimal jackknife. Parts are
added within each independent unit, and their squares then add up to the variance.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import interpreter
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.blocks import Block, Columns, Summary
from dcips_jax.inference.intervals import Estimate, Fit, Spread, normal_interval
from dcips_jax.inference.tuning import Tuning


class Rounds(NamedTuple):
    rewards: Array
    weights: Array
    predicted: Array
    predicted_target: Array
    scale: Summary
    mean: Callable[[Array], Array]  # Over each position's own rows, shaped (positions, 1).
    per_round: Callable[[Array], Array]  # Adds up the positions, each by the share of rounds that have it.

    def mean_term(self, terms: Array) -> Array:
        """The mean over rounds of `terms`, summed over each round's positions."""
        return self.per_round(self.mean(terms))


#: Returns its value, or its value and a dict of by-products, such as the constants that it used.
Statistic = Callable[[Rounds, Tuning], Any]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Procedure:
    statistics: Statistic | Callable[[Tuning], Sequence[Any]]
    report: Callable[[Fit, Summary, Tuning], Estimate] = normal_interval
    several: bool = False  # `statistics` makes a list of them from the tuning.
    skewness: bool = False  # The report needs the third and fourth powers of the parts.
    needs_model: bool = False
    parameters: tuple[str, ...] = ()  # The fields of `Tuning` that move its value.

    def listed(self, tuning: Tuning) -> Sequence[Statistic]:
        statistics: Any = self.statistics
        return statistics(tuning) if self.several else [statistics]


class Blocks(Protocol):
    """A log's blocks, and ways to pass over them. Each `function` takes a block, then the `arguments`."""

    scale: Summary
    has_model: bool

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The sum of `function` over the blocks."""

    def spreads(self, function: Callable[..., Any], estimators: Sequence[Procedure], *arguments: Any) -> list[Spread]:
        """`function(block, estimators, *arguments)` gives each estimator's parts; these are their powers' sums."""

    def repeat(self, going: Callable[[Any], Any], step: Callable[[Any], Any], state: Any) -> Any:
        """A while loop whose steps may pass over the blocks."""


class Sums(NamedTuple):
    terms: list[Array]
    mass: Array
    round_mass: Array


def fit(source: Blocks, estimators: Sequence[Procedure], tuning: Tuning) -> list[Estimate]:
    """Each estimator's value and interval, from two passes that they all share."""
    estimators = tuple(estimators)
    totals = source.total(_block_totals, estimators, source.scale, tuning)
    values, notes, slopes = _linearise(estimators, totals, source.scale, tuning, _blank_rows(source))
    spreads = source.spreads(_block_parts, estimators, slopes, source.scale, tuning)
    return _report(estimators, values, notes, spreads, source.scale, tuning)


def value_of(source: Blocks, statistic: Statistic, tuning: Tuning) -> Array:
    """A statistic's value alone, from one pass."""
    estimators = (Procedure(statistic),)
    ((terms,),) = source.total(_block_totals, estimators, source.scale, tuning)
    sums = Sums(terms, source.scale.mass, source.scale.round_mass)
    return _value(sums, statistic, source.scale, tuning, _blank_rows(source))[0]


def part_unit(scale: Summary) -> Array:
    """Parts are measured in this unit, so that their fourth powers neither overflow nor vanish."""
    return jnp.where(scale.largest_reward > 0, scale.largest_reward, 1) * jnp.maximum(scale.max_weight.max(), 1)


def _blank_rows(source: Blocks) -> Columns:
    return Columns(*[source.scale.mass] * (4 if source.has_model else 2))


def _terms(
    statistic: Statistic, block: Block, scale: Summary, tuning: Tuning, stand_in: Array | None = None
) -> list[Array]:
    """What the statistic averages, on this block. The compiler discards the rest of its work.

    The means are not known yet, so the statistic gets `stand_in` for each, or else the first term.
    """
    terms = []

    def record(values: Array) -> Array:
        terms.append(values)
        return values[:, :1] if stand_in is None else stand_in

    statistic(Rounds(*block.rows, block.at_rows(scale), record, jnp.sum), tuning)
    return terms


def _checked_terms(statistic: Statistic, block: Block, scale: Summary, tuning: Tuning) -> list[Array]:
    """`_terms`, unless one depends on a mean. The stand-ins are mapped, and `vmap` refuses a result that used one."""
    stand_ins = jnp.zeros_like(block.rows.weights[None, :, :1])
    try:
        return jax.vmap(lambda stand_in: _terms(statistic, block, scale, tuning, stand_in), out_axes=None)(stand_ins)
    except ValueError as error:
        if "out_axes" not in str(error):
            raise
        raise ValueError(
            "A statistic has one log.mean inside another, but all its means are summed in one pass. Expand the "
            "product, or use a mean that log.scale has."
        ) from error


def _value(
    sums: Sums, statistic: Statistic, scale: Summary, tuning: Tuning, blank: Columns
) -> tuple[Array, dict[str, Any]]:
    totals = iter(sums.terms)
    divisor = jnp.where(sums.mass > 0, sums.mass, 1)

    def mean(_: Array) -> Array:
        return next(totals) / divisor

    def per_round(by_position: Array) -> Array:
        return (by_position * sums.mass).sum() / sums.round_mass

    result = statistic(Rounds(*blank, scale, mean, per_round), tuning)
    return result if isinstance(result, tuple) else (result, {})


def _block_totals(block: Block, estimators: Sequence[Procedure], scale: Summary, tuning: Tuning) -> Any:
    return [
        [
            list(map(block.total, _checked_terms(statistic, block, scale, tuning)))
            for statistic in estimator.listed(tuning)
        ]
        for estimator in estimators
    ]


@interpreter.small
def _linearise(estimators: Sequence[Procedure], totals: Any, scale: Summary, tuning: Tuning, blank: Columns) -> Any:
    """Each estimator's values, by-products, and slopes in its sums."""
    values, notes, slopes = [], [], []
    for estimator, each in zip(estimators, totals, strict=True):
        found = [
            jax.value_and_grad(_value, has_aux=True)(
                Sums(terms, scale.mass, scale.round_mass), statistic, scale, tuning, blank
            )
            for statistic, terms in zip(estimator.listed(tuning), each, strict=True)
        ]
        values.append(jnp.stack([value for (value, _), _ in found]))
        notes.append({name: note for (_, named), _ in found for name, note in named.items()})
        slopes.append([slope for _, slope in found])
    return values, notes, jax.tree.map(lambda slope: ratio(slope, part_unit(scale)), slopes)


def _block_parts(block: Block, estimators: Sequence[Procedure], slopes: Any, scale: Summary, tuning: Tuning) -> Any:
    """For each estimator, an array (statistics, rounds of the block) or (statistics, rows of the block)."""

    def parts(statistic: Statistic, slope: Sums) -> Array:
        slope, terms = block.at_rows(slope), _terms(statistic, block, scale, tuning)
        by_row = sum((weight * term for weight, term in zip(slope.terms, terms, strict=True)), slope.mass)
        by_row = by_row * block.mass + slope.round_mass * block.round_mass
        return by_row.sum(0) if block.position is None else by_row[:, 0]

    return [
        jnp.stack(list(map(parts, estimator.listed(tuning), each)))
        for estimator, each in zip(estimators, slopes, strict=True)
    ]


def spreads_of(parts: Sequence[Any], estimators: Sequence[Procedure], copies: Any) -> list[Spread]:
    """Sums of powers of units' parts, in NumPy or JAX. A unit that was seen `copies` times counts that often."""
    spreads = []
    for totals, estimator in zip(parts, estimators, strict=True):
        each = totals / copies
        second = (each * totals).sum(1)[:, None] if len(each) == 1 else each @ totals.T
        higher = ((each**2 * totals).sum(1), (each**2 * (each * totals)).sum(1)) if estimator.skewness else ()
        spreads.append(Spread(second, *higher))
    return spreads


@interpreter.small
def _report(estimators: Any, values: Any, notes: Any, spreads: Any, scale: Summary, tuning: Tuning) -> list[Estimate]:
    correction = jnp.where(scale.units > 1, scale.units / (scale.units - 1), jnp.nan)
    return [
        estimator.report(Fit(value, note, spread, part_unit(scale) * jnp.sqrt(correction)), scale, tuning)
        for estimator, value, note, spread in zip(estimators, values, notes, spreads, strict=True)
    ]
