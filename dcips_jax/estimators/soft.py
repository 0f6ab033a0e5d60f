"""Differentiable double clipping."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.backend.numerics import is_known
from dcips_jax.errors import InputError, check_choice
from dcips_jax.estimators.arrays import as_constant, as_log
from dcips_jax.estimators.clipping import clip

_FAR = 80.0  # This many temperatures from a corner, its rounding is switched off.


def soft_clip(
    weights: ArrayLike, upper: ArrayLike, lower: ArrayLike, temperature: ArrayLike, variant: str = "log"
) -> Array:
    """Clip weights smoothly to [1 / lower, upper], so that the constants have useful gradients.

    Every variant is monotone in the weight and tends to the hard clip as `temperature` falls to zero:
    "log" is a softplus on the weight's logarithm, "softplus" is one on the weight itself, and
    "saturating" leaves weights near 1 alone and bends into each bound along a tanh.

    Args:
        weights: An array of any shape.
        upper: The cap U, at least 1.
        lower: L, at least 1. The floor is 1 / L.
        temperature: How far the corners are rounded, a positive number.
        variant: "log", "softplus" or "saturating".

    Returns:
        The clipped weights, of the same shape.

    Example:
        >>> [round(float(w), 2) for w in soft_clip([0.0, 1.0, 2.0, 1e30], 2, 2, temperature=0.1)]
        [0.5, 1.0, 1.87, 2.0]
    """
    soften = VARIANTS[check_choice("variant", variant, VARIANTS)]
    if is_known(temperature) and not 0 < float(temperature) < jnp.inf:  # type: ignore[arg-type]
        raise InputError(f"temperature is {temperature}; give a positive number, or use the hard clip, dcips.")
    weights = jnp.asarray(weights)
    weights = weights.astype(jnp.result_type(weights, jnp.float32))
    upper = as_constant("upper", upper, weights)
    lower = as_constant("lower", lower, weights)
    return soften(weights, upper, lower, jnp.asarray(temperature, weights.dtype))


def soft_dcips(
    rewards: ArrayLike,
    weights: ArrayLike,
    upper: ArrayLike,
    lower: ArrayLike,
    temperature: ArrayLike,
    variant: str = "log",
) -> Array:
    """dcIPS with `soft_clip` in place of the hard clip.

    Args:
        rewards: One log's rewards, shaped (rounds,).
        weights: The target's propensity of each logged action over the logging policy's, shaped (rounds,).
        upper: The cap U, at least 1.
        lower: L, at least 1. The floor is 1 / L.
        temperature: How far the corners are rounded, a positive number.
        variant: "log", "softplus" or "saturating".

    Returns:
        The estimate, a scalar.

    Example:
        >>> round(float(soft_dcips([1, 0, 1, 1], [8, 1, 0.125, 1.5], 2, 2, temperature=0.01)), 4)
        1.0
    """
    rewards, weights = as_log(rewards, weights)
    return jnp.mean(rewards * soft_clip(weights, upper, lower, temperature, variant))


def _rounding(scale: Callable[[Array], Array], weights: Array, upper: Array, lower: Array, temperature: Array) -> Array:
    """What a softplus at each corner adds to the hard clip, on the given scale.

    At a distance d from a corner it is T log(1 + exp(-d / T)): up at the floor, and down at the cap.
    Adding this to the clip, in place of subtracting two softpluses, loses nothing at w = 1e30. Each
    corner branches exactly where `clip` does, which keeps the gradient exact on the corner itself.
    """

    # The inner uses of `where` keep infinities out of the branches not taken, whose gradients would be NaN.
    def corner(constant: Array, bound: Array, above: Array) -> Array:
        active = jnp.isfinite(constant)
        gap = scale(weights) - scale(jnp.where(active, bound, 1))
        gap = jnp.where(above, gap, -gap)
        near = active & (gap < _FAR * temperature)
        gap = jnp.where(near, gap, 0)
        return jnp.where(near, temperature * jnp.log1p(jnp.exp(-gap / temperature)), 0)

    at_floor = corner(lower, bound=1 / lower, above=weights >= 1 / lower)
    at_cap = corner(upper, bound=upper, above=weights > upper)
    return at_floor - at_cap


def _safe_log(weights: Array) -> Array:
    return jnp.log(jnp.maximum(weights, 1e-30))


def _softplus(weights: Array, upper: Array, lower: Array, temperature: Array) -> Array:
    return clip(weights, upper, lower) + _rounding(lambda w: w, weights, upper, lower, temperature)


def _log_softplus(weights: Array, upper: Array, lower: Array, temperature: Array) -> Array:
    return clip(weights, upper, lower) * jnp.exp(_rounding(_safe_log, weights, upper, lower, temperature))


def _saturating(weights: Array, upper: Array, lower: Array, temperature: Array) -> Array:
    """On the log scale: the identity up to a knee, then a tanh over the last T / (1 + T) of the way."""
    sign = jnp.where(weights > 1, 1, -1)
    constant = jnp.where(weights > 1, upper, lower)
    active = jnp.isfinite(constant)

    span = jnp.log(jnp.where(active, constant, 1))  # From a weight of 1 to the bound.
    width = span * temperature / (1 + temperature)
    knee = span - width
    past_knee = sign * _safe_log(weights) - knee

    near = (past_knee > 0) & (past_knee < _FAR * width)
    bend = jnp.where(near, jnp.tanh(past_knee / jnp.where(near, width, 1)), 1)
    bent = jnp.exp(sign * (knee + width * bend))
    return jnp.where(active & (past_knee > 0), bent, weights)


VARIANTS: dict[str, Callable[[Array, Array, Array, Array], Array]] = {
    "log": _log_softplus,
    "softplus": _softplus,
    "saturating": _saturating,
}
