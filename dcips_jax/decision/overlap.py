"""How well the logging policy covers the target, judged from the weights."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from dcips_jax.backend import numerics
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.blocks import Summary
from dcips_jax.inference.fitting import Procedure, Rounds
from dcips_jax.inference.intervals import Estimate, Fit
from dcips_jax.inference.tuning import Tuning

MIN_EFFECTIVE_SIZE = 30
_RARE = 0.01  # A position with a smaller share of the commonest one's rows cannot move an estimate much.
_FEWEST_ROWS = 5  # The spread of fewer weights says nothing.


class Overlap(NamedTuple):
    effective_size: Any  # At the worst position that is not rare, as if every list had it.
    gaps: Any  # Each position's mean weight less 1, where that is beyond chance; else 0.
    missing: Any  # The largest share of the target's probability that a position lacks, rare ones aside.
    poor: Any  # Few effective rounds, or over a tenth of the target's probability is missing.
    doubtful: Any  # Poor, or the mean weight is far from 1 at a position that is not rare.


def overlap(scale: Summary, design_effect: Any = 1.0) -> Overlap:
    """`design_effect` is how much clusters or sample weights add to the variance of a mean weight."""
    xp = numerics.namespace(scale)
    share = scale.mass / scale.mass.max()
    common = share >= _RARE
    size = xp.where(common, scale.effective_size / xp.maximum(share, _RARE), xp.inf).min()

    variance = design_effect * xp.maximum(scale.mean_square_weight - scale.mean_weight**2, 0) / scale.rows
    gaps = scale.mean_weight - 1
    testable = (scale.rows >= _FEWEST_ROWS) | (scale.rows == scale.rows.max())
    gaps = xp.where(testable & (xp.abs(gaps) > xp.maximum(4 * xp.sqrt(variance), 0.02)), gaps, 0)

    missing = -xp.where(common, gaps, 0).min()
    poor = (size < MIN_EFFECTIVE_SIZE) | (missing > 0.1)
    return Overlap(size, gaps[:, 0], missing, poor, poor | (common & (gaps != 0)).any())


def _mean_weight(log: Rounds, tuning: Tuning) -> Any:
    """In units of the largest reward, in which parts are measured."""
    return log.mean_term(log.weights - log.scale.mean_weight) * _unit(log.scale)


def _design_effect(fit: Fit, scale: Summary, tuning: Tuning) -> Estimate:
    variances = (scale.mean_square_weight - scale.mean_weight**2) / scale.rows * (scale.mass / scale.round_mass) ** 2
    effect = jnp.fmax(ratio((fit.errors[0] / _unit(scale)) ** 2, variances.sum()), 1)
    return Estimate(effect, effect, effect)


def _unit(scale: Summary) -> Any:
    return jnp.where(scale.largest_reward > 0, scale.largest_reward, 1)


#: The variance of the mean weight, over what it would be for independent rows of equal mass.
DESIGN_EFFECT = Procedure(_mean_weight, _design_effect)
