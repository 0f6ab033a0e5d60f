"""What makes an invalid gradient NaN, and keeps the linear bandit's gradients right at its singular points.

An action's three scores are its weight vectors times normal noise. They are drawn as `root @ normals`, where the
root is lower triangular: the vectors' coordinates in a frame that turns with them. Where the vectors are linearly
dependent, the frame turns infinitely fast and its derivative is noise. But any frame gives the same distribution,
so there we hold it still. The root then has a derivative above its diagonal too.
"""

import functools
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import AnyArray, PyTree
from dcips_jax.backend.internals import is_traced

T = TypeVar("T")

_NEARLY_DEPENDENT = 0.02  # A vector's distance from the span of the earlier ones, over the longest one's length.


def triangular_root(vectors: AnyArray) -> Array:
    """From (3, actions) to (3, 3), in NumPy or JAX. QR gives a root even where Cholesky would fail."""
    xp = numerics.namespace(vectors)
    _, triangle = xp.linalg.qr(_as_columns(vectors))
    return triangle.T


def frame_of(vectors: AnyArray) -> Array:
    """The three orthonormal directions, shaped (actions + 1, 3), in which `triangular_root` gives the vectors."""
    xp = numerics.namespace(vectors)
    frame, _ = xp.linalg.qr(_as_columns(vectors))
    return frame


def is_held(vectors: Array, hold_frame: ArrayLike) -> Array:
    """Whether the frame is held still: because that is asked, or because the vectors are nearly dependent."""
    fixed = lax.stop_gradient(_as_columns(vectors))
    _, triangle = jnp.linalg.qr(fixed)

    longest = jnp.linalg.norm(fixed, axis=0).max()
    least_distance = jnp.abs(jnp.diag(triangle)).min()
    return hold_frame | (least_distance <= _NEARLY_DEPENDENT * longest)


def differentiable_root(vectors: Array, hold_frame: ArrayLike) -> Array:
    """The value of `triangular_root`, with a first derivative that is right for any vectors."""
    columns = _as_columns(vectors)
    fixed = lax.stop_gradient(columns)
    frame, triangle = jnp.linalg.qr(fixed)
    held = is_held(vectors, hold_frame)

    # The branch that is not taken gets harmless input, or its NaN would reach the gradient.
    harmless = jnp.eye(len(columns), 3, dtype=columns.dtype)
    _, turning_triangle = jnp.linalg.qr(jnp.where(held, harmless, columns))
    turning = turning_triangle.T

    change = columns - fixed
    still = triangle.T + numerics.exact_dot(change.T, frame)

    # A still frame misses second-order terms. At zero, |x|^1.5 has no slope and no finite second derivative.
    no_curvature = (jnp.abs(jnp.where(held, change, 1)) ** 1.5).sum()
    return jnp.where(held, still + no_curvature, turning)


def no_gradient_where(condition: ArrayLike, value: T) -> T:
    """`value`, whose gradient is NaN if `condition` holds."""
    if not is_traced(value):
        return value
    return _scale_gradient(value, jnp.where(condition, jnp.nan, 1))


def with_unknown_slope(value: Array, causes: PyTree, where: ArrayLike = True) -> Array:
    """`value`, whose gradient is NaN in all that the causes depend on, if `where` holds.

    A gradient holds each draw fixed, and so misses a change in which action is logged, or in which click is won.
    """
    traced = [cause for cause in jax.tree.leaves(causes) if is_traced(cause)]
    if not traced:
        return value
    return _with_slope(value, traced, jnp.where(where, jnp.nan, 0).astype(value.dtype))


@jax.custom_jvp
def _with_slope(value: Array, causes: list[Array], slope: Array) -> Array:
    return value


@functools.partial(_with_slope.defjvp, symbolic_zeros=True)
def _tangent_with_slope(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    value, _, slope = primals
    tangent, of_causes, _ = tangents
    if isinstance(tangent, SymbolicZero):
        tangent = jnp.zeros_like(value)
    for change in of_causes:
        if not isinstance(change, SymbolicZero):
            tangent = tangent + slope * change.sum().astype(slope.dtype)
    return value, tangent


@jax.custom_jvp
def _scale_gradient(value: T, factor: Array) -> T:
    return value


@_scale_gradient.defjvp
def _scaled_tangent(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    value, factor = primals
    tangent, _ = tangents
    return value, tangent * factor.astype(jnp.result_type(tangent))


def _as_columns(vectors: AnyArray) -> Array:
    """A row of zeros makes room for a frame of three, even with two actions."""
    xp = numerics.namespace(vectors)
    return xp.pad(vectors.T, ((0, 1), (0, 0)))
