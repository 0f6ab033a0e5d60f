"""Arithmetic that stays finite, and whose gradients do."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


def ratio(top: ArrayLike, bottom: Array, otherwise: ArrayLike = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is zero."""
    safe_bottom = jnp.where(bottom != 0, bottom, 1)
    return jnp.where(bottom != 0, top / safe_bottom, otherwise)
