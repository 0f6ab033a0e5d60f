"""Each row's influence on a statistic: its empirical influence function over n, or first-order share of the error."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcips_jax.backend.arrays import AnyArray
from dcips_jax.backend.numerics import exact_dot
from dcips_jax.inference.blocks import Block
from dcips_jax.inference.intervals import Spread
from dcips_jax.inference.overview import Overview
from dcips_jax.inference.procedures import Procedure, Rounds, Statistic


class Sums(NamedTuple):
    """All that a statistic's value depends on. Its slopes in them have the same form."""

    terms: list[Array]  # One for each of its calls of `mean`, shaped (positions, 1).
    mass: Array
    round_mass: Array


class Influences(NamedTuple):
    """What it takes to find the influences in any block."""

    procedures: Sequence[Procedure]
    slopes: list[list[Sums]]  # For each statistic of each procedure.
    overview: Overview

    def in_block(self, block: Block) -> list[Array]:
        """For each procedure, the influences shaped (statistics, rounds), or (statistics, rows) if rows have positions.

        A row's influence is what it adds to each of the `Sums`, times the statistic's slope in that sum.
        """

        def influence(statistic: Statistic, slopes: Sums) -> Array:
            slopes = block.at_rows(slopes)
            per_mass = slopes.mass
            for slope, term in zip(slopes.terms, terms_of(statistic, block, self.overview), strict=True):
                per_mass = per_mass + slope * term
            by_row = per_mass * block.mass + slopes.round_mass * block.round_mass
            return by_row.sum(0) if block.position is None else by_row[:, 0]

        by_procedure = []
        for procedure, all_slopes in zip(self.procedures, self.slopes, strict=True):
            by_statistic = list(map(influence, procedure.statistics, all_slopes))
            by_procedure.append(jnp.stack(by_statistic))
        return by_procedure

    def spreads(self, by_unit: Sequence[AnyArray], copies: AnyArray | int = 1, fused: bool = False) -> list[Spread]:
        """Each procedure's `Spread`, from its influences shaped (statistics, units), in NumPy or in JAX.

        An entry that holds the influence of several `copies` of a unit counts as that many units. `fused` asks for
        plain sums in place of matrix products, which suits the long rows of a compiled pass.
        """
        return [
            _spread(totals, copies, procedure.needs_skewness, fused)
            for procedure, totals in zip(self.procedures, by_unit, strict=True)
        ]


def terms_of(statistic: Statistic, block: Block, overview: Overview, stand_in: Array | None = None) -> list[Array]:
    """What the statistic averages, on this block. The compiler discards the rest of its work.

    The means are not known yet, so each call of `mean` returns `stand_in`, or else any array of a shape that fits.
    """
    terms = []

    def record(values: Array) -> Array:
        terms.append(values)
        return values[:, :1] if stand_in is None else stand_in

    statistic(Rounds(columns=block.columns, overview=block.at_rows(overview), mean=record, per_round=jnp.sum))
    return terms


def _spread(totals: AnyArray, copies: AnyArray | int, needs_skewness: bool, fused: bool) -> Spread:
    """The sums of x^2, x^3 and x^4 over the units' influences x.

    An entry of `totals` is `copies` times x, so its units add copies * x^k, which is x^(k - 1) times the entry.
    """
    each = totals / copies
    if fused or len(each) == 1:
        second = (each[:, None] * totals[None]).sum(-1)
    else:
        second = exact_dot(each, totals.T) if isinstance(each, Array) else each @ totals.T
    if not needs_skewness:
        return Spread(second=second)
    return Spread(second=second, third=(each**2 * totals).sum(1), fourth=(each**3 * totals).sum(1))
