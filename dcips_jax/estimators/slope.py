"""SLOPE (Su et al. 2020): choose cIPS's cap by Lepski's method, as the Open Bandit Pipeline does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.inference.blocks import Summary
from dcips_jax.inference.fitting import Procedure, Rounds, Statistic
from dcips_jax.inference.intervals import Estimate, Fit
from dcips_jax.inference.tuning import Tuning

MAX_CANDIDATES = 64
_REDRAWS = 64


def _candidates(tuning: Tuning) -> list[Statistic]:
    def capped(index: int, log: Rounds, tuning: Tuning) -> Array:
        return log.mean_term(log.rewards * jnp.minimum(log.weights, tuning.candidates[index]))

    return [functools.partial(capped, index) for index in range(len(tuning.candidates))]


def _choose(fit: Fit, scale: Summary, tuning: Tuning) -> Estimate:
    """The choice is discrete, so its noise comes from repeating it on normal redraws of the candidates."""
    count = len(fit.values)
    widths = tuning.slope_quantile * jnp.nan_to_num(fit.errors)

    # Rank from widest to narrowest; of equally wide candidates the later one comes first.
    index, difference = jnp.arange(count), widths[None] - widths[:, None]
    tied = jnp.abs(difference) <= 1e-12 * widths[None]
    earlier = jnp.where(tied, index[None] > index[:, None], difference > 0)
    rank, allowance = earlier.sum(1), widths[:, None] + (6**0.5 - 1) * widths[None]

    def choose(estimates: Array) -> Array:
        clash = (earlier & (jnp.abs(estimates[:, None] - estimates[None]) > allowance)).any(1)
        return index == jnp.where(rank < jnp.where(clash, rank, count).min(), rank, -1).argmax()

    chosen, products = choose(fit.values), fit.spread.second
    jitter = jnp.where(np.eye(count, dtype=bool), 1e-9 * products + jnp.finfo(products.dtype).tiny, 0)
    root = fit.unit * jnp.nan_to_num(jnp.linalg.cholesky(products + jitter))
    redrawn = fit.values[None] + np.random.RandomState(0).standard_normal((_REDRAWS, count)) @ root.T
    spread = (jax.vmap(choose)(redrawn) * redrawn).sum(1).std(ddof=1)

    value, reach = chosen @ fit.values, tuning.z * jnp.maximum(spread, chosen @ fit.errors)
    cap = jnp.where(chosen, jnp.asarray(tuning.candidates), 0).sum()
    return Estimate(value, value - reach, value + reach, cap, jnp.inf)


SLOPE = Procedure(_candidates, _choose, several=True)
