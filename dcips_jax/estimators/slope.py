"""SLOPE (Su et al. 2020): choose cIPS's cap by Lepski's method, in the form of Tucker and Lee (2021).

Each candidate cap has an estimate and a width c, its 80% half-interval. SLOPE goes from the widest to the narrowest,
and stops before the first candidate i that has |estimate_i - estimate_j| > c_i + (sqrt(6) - 1) c_j for an earlier j.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from dcips_jax.backend.numerics import exact_dot
from dcips_jax.inference.intervals import Estimate, Fit
from dcips_jax.inference.procedures import Procedure, Rounds

_REDRAWS = 64
_TIE = 1e-12  # Widths this close differ by rounding alone.


def procedure(*, slope_candidates: Sequence[float]) -> Procedure:
    statistics = [Partial(_capped, cap=cap) for cap in slope_candidates]
    return Procedure.of(*statistics, report=Partial(_report, caps=np.array(slope_candidates)))


def _capped(log: Rounds, cap: Array) -> Array:
    return log.mean_term(log.rewards * jnp.minimum(log.weights, cap))


def _report(fit: Fit, caps: Array) -> Estimate:
    """The choice is discrete, so its noise comes from a parametric bootstrap of the candidates' estimates."""
    widths = fit.quantiles.t_80 * jnp.nan_to_num(fit.errors)
    is_chosen = choose(fit.values, widths)

    redrawn = _redraw(fit)
    rechosen = jax.vmap(choose, in_axes=(0, None))(redrawn, widths)
    error_of_choice = jnp.where(rechosen, redrawn, 0).sum(1).std(ddof=1)

    def of_chosen(by_candidate: Array) -> Array:
        return jnp.where(is_chosen, by_candidate, 0).sum()

    value = of_chosen(fit.values)
    margin = fit.quantiles.z * jnp.maximum(error_of_choice, of_chosen(fit.errors))
    return Estimate(value=value, low=value - margin, high=value + margin, upper=of_chosen(caps), lower=jnp.inf)


def choose(estimates: Array, widths: Array) -> Array:
    """A mask of the chosen candidate. The arguments and the result are shaped (candidates,)."""
    count = len(estimates)
    index = jnp.arange(count)

    # In each matrix, candidate i is a row and j a column. Of equally wide candidates the later one comes first.
    wider_by = widths[None] - widths[:, None]
    is_tied = jnp.abs(wider_by) <= _TIE * widths[None]
    is_earlier = jnp.where(is_tied, index[None] > index[:, None], wider_by > 0)
    rank = is_earlier.sum(1)

    gaps = jnp.abs(estimates[:, None] - estimates[None])
    allowance = widths[:, None] + (6**0.5 - 1) * widths[None]
    clashes = (is_earlier & (gaps > allowance)).any(1)

    first_clash = jnp.where(clashes, rank, count).min()
    return index == jnp.where(rank < first_clash, rank, -1).argmax()


def _redraw(fit: Fit) -> Array:
    """Normal draws around the candidates' estimates, with their covariance, shaped (redraws, candidates)."""
    count = len(fit.values)
    covariance = fit.spread.second

    # Caps above the largest weight give equal estimates, so the matrix needs a little help to be factorised.
    jitter = 1e-9 * covariance + jnp.finfo(covariance.dtype).tiny
    covariance += jnp.where(np.eye(count, dtype=bool), jitter, 0)
    root = fit.influence_size * jnp.nan_to_num(jnp.linalg.cholesky(covariance))

    noise = np.random.RandomState(0).standard_normal((_REDRAWS, count))
    return fit.values[None] + exact_dot(noise, root.T)
