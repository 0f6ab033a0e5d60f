"""One definition of a statistic gives its value and its standard error, in a `vmap` or on a log too large to hold.

1. The statistic is traced on a block of rows, to learn the terms that it averages. A pass adds these up.
2. It is traced on the finished sums, which gives its value, and its slope in each sum.
3. A row's terms, times those slopes, are the row's influence on the value. This is the infinitesimal jackknife.
   A second pass adds the influences within each unit, and their squares then add up to the cluster-robust variance.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import interpreter
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.blocks import Block, Columns
from dcips_jax.inference.influences import Influences, Sums, terms_of
from dcips_jax.inference.intervals import Estimate, Fit, Spread
from dcips_jax.inference.overview import Overview
from dcips_jax.inference.procedures import Detailed, Procedure, Rounds, Statistic
from dcips_jax.inference.student import Quantiles

T = TypeVar("T")

_TermTotals = list[list[Array]]  # For each statistic of a procedure, the sum of each term that it averages.


class Blocks(Protocol):
    """A log's blocks, and ways to pass over them."""

    overview: Overview

    @property
    def has_model(self) -> bool:
        """Whether the blocks have a reward model's columns."""

    def total(self, function: Callable[..., T], *arguments: object) -> T:
        """The sum of `function(block, *arguments)` over the blocks."""

    def spreads(self, influences: Influences) -> list[Spread]:
        """For each procedure, the sums over units of the powers of their influences."""

    def repeat(self, is_going: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
        """A while loop whose steps may pass over the blocks."""


class _Values(NamedTuple):
    """The values and the details of one procedure's statistics."""

    values: Array  # (statistics,)
    details: dict[str, Array]


def fit(blocks: Blocks, procedures: Sequence[Procedure], quantiles: Quantiles) -> list[Estimate]:
    """Each procedure's estimate, from two passes that they all share."""
    values, influences = _values_and_influences(blocks, procedures)
    spreads = blocks.spreads(influences)
    return _report(influences.procedures, values, spreads, blocks.overview, quantiles)


def fit_statistics(blocks: Blocks, statistics: Sequence[Statistic], report: Callable[[Fit], T]) -> T:
    """Like `fit`, for one report that is any pytree. Its `Fit` has the third and fourth powers of the influences."""
    procedure = Procedure.of(*statistics, report=cast(Callable[[Fit], Estimate], report), needs_skewness=True)
    (found,) = fit(blocks, [procedure], Quantiles())
    return cast(T, found)


def influences_of(blocks: Blocks, statistics: Sequence[Statistic]) -> tuple[Array, Influences]:
    """The statistics' values, and what it takes to find each row's influence on them, from one pass."""
    (found,), influences = _values_and_influences(blocks, [Procedure.of(*statistics)])
    return found.values, influences


def details_of(blocks: Blocks, statistic: Statistic) -> dict[str, Array]:
    """A statistic's details alone, from one pass."""
    (found,), _ = _values_and_influences(blocks, [Procedure.of(statistic)])
    return found.details


def _values_and_influences(blocks: Blocks, procedures: Sequence[Procedure]) -> tuple[list[_Values], Influences]:
    procedures = tuple(procedures)
    overview = blocks.overview
    totals = blocks.total(_block_totals, procedures, overview)
    values, slopes = _linearise(procedures, totals, overview, _stand_in_columns(blocks))
    return values, Influences(procedures, slopes, overview)


def value_of(blocks: Blocks, statistic: Statistic) -> Array:
    """A statistic's value alone, from one pass."""
    overview = blocks.overview
    procedures = (Procedure.of(statistic),)
    totals = blocks.total(_block_totals, procedures, overview)
    terms = totals[0][0]  # Of the one procedure's one statistic.
    sums = Sums(terms=terms, mass=overview.mass, round_mass=overview.round_mass)
    return _evaluate(sums, statistic, overview, _stand_in_columns(blocks)).value


def _block_totals(block: Block, procedures: Sequence[Procedure], overview: Overview) -> list[_TermTotals]:
    def totals(statistic: Statistic) -> list[Array]:
        return [block.total(term) for term in _checked_terms(statistic, block, overview)]

    return [list(map(totals, procedure.statistics)) for procedure in procedures]


def _checked_terms(statistic: Statistic, block: Block, overview: Overview) -> list[Array]:
    """The statistic's terms on this block. It is an error if one of them depends on a mean.

    `vmap` does the check. It maps over a batch of one stand-in for the means, and with `out_axes=None` it refuses
    any result that was computed from that stand-in.
    """

    def terms(stand_in: Array) -> list[Array]:
        return terms_of(statistic, block, overview, stand_in)

    stand_ins = jnp.zeros_like(block.columns.weights[None, :, :1])
    try:
        return jax.vmap(terms, out_axes=None)(stand_ins)
    except ValueError as error:
        if "out_axes" not in str(error):
            raise
        raise ValueError(
            "A statistic has one log.mean inside another, but all its means are summed in one pass. Expand the "
            "product, or use a mean that log.overview has."
        ) from error


def _stand_in_columns(blocks: Blocks) -> Columns:
    """Once the sums are known, a statistic's rows are never used. Any array of a shape that fits will do."""
    stand_in = blocks.overview.mass
    of_model = stand_in if blocks.has_model else None
    return Columns(rewards=stand_in, weights=stand_in, predicted=of_model, predicted_target=of_model)


def _evaluate(sums: Sums, statistic: Statistic, overview: Overview, columns: Columns) -> Detailed:
    """The statistic, when each of its calls of `mean` is answered from the next of the sums."""
    totals = iter(sums.terms)
    divisor = jnp.where(sums.mass > 0, sums.mass, 1)

    def mean(_: Array) -> Array:
        return next(totals) / divisor

    def per_round(by_position: Array) -> Array:
        return (by_position * sums.mass).sum() / sums.round_mass

    result = statistic(Rounds(columns=columns, overview=overview, mean=mean, per_round=per_round))
    if isinstance(result, Detailed):
        return result
    return Detailed(result, {})


@interpreter.small
def _linearise(
    procedures: Sequence[Procedure], totals: list[_TermTotals], overview: Overview, columns: Columns
) -> tuple[list[_Values], list[list[Sums]]]:
    """Each procedure's values, and the slopes of each of its statistics in the sums, over `influence_size`."""

    def evaluate(sums: Sums, statistic: Statistic) -> tuple[Array, dict[str, Array | float]]:
        value, details = _evaluate(sums, statistic, overview, columns)
        return value, details

    all_values = []
    all_slopes = []
    for procedure, term_totals in zip(procedures, totals, strict=True):
        values = []
        slopes = []
        all_details = {}
        for statistic, terms in zip(procedure.statistics, term_totals, strict=True):
            sums = Sums(terms=terms, mass=overview.mass, round_mass=overview.round_mass)
            (value, details), slope = jax.value_and_grad(evaluate, has_aux=True)(sums, statistic)
            values.append(value)
            slopes.append(slope)
            all_details.update(details)
        all_values.append(_Values(jnp.stack(values), all_details))
        all_slopes.append(slopes)

    scale = ratio(1, overview.influence_size)
    return all_values, jax.tree.map(lambda slope: slope * scale, all_slopes)


@interpreter.small
def _report(
    procedures: Sequence[Procedure],
    values: list[_Values],
    spreads: list[Spread],
    overview: Overview,
    quantiles: Quantiles,
) -> list[Estimate]:
    # Bessel's correction. One unit has no standard error.
    correction = jnp.where(overview.units > 1, overview.units / (overview.units - 1), jnp.nan)
    influence_size = overview.influence_size * jnp.sqrt(correction)

    estimates = []
    for procedure, found, spread in zip(procedures, values, spreads, strict=True):
        fitted = Fit(
            values=found.values,
            details=found.details,
            spread=spread,
            influence_size=influence_size,
            overview=overview,
            quantiles=quantiles,
        )
        estimates.append(procedure.report(fitted))
    return estimates
