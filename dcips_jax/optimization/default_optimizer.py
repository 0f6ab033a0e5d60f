"""What a training uses unless it is given an optimiser."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from dcips_jax.backend.arrays import PyTree

MOST_WHITENED = 64  # Numbers. A step takes the eigenvectors of a matrix of this size.

_PEAK_RATE = 0.1
_LEAST_SIZE = 0.1  # That an array counts as having, so that one of zeros can move.
_FIRST_DECAY = 0.9
_SECOND_DECAY = 0.99
_LEAST_EIGENVALUE = 1e-14  # Of the largest.


def default_optimizer(steps: int, size: int, has_bounds: bool) -> optax.GradientTransformation:
    """Adam for so many numbers, at a rate that falls to zero. An array's steps are in proportion to its entries."""
    in_proportion = optax.scale_by_param_block_rms(min_scale=_LEAST_SIZE)
    rate = optax.scale_by_learning_rate(optax.cosine_decay_schedule(_PEAK_RATE, steps))
    if size > MOST_WHITENED or has_bounds:  # A whitened step that is clipped to a bound may go uphill.
        return optax.chain(optax.scale_by_adam(b1=_FIRST_DECAY, b2=_SECOND_DECAY), rate, in_proportion)

    # With the same scaling on both sides, a step still goes downhill.
    return optax.chain(in_proportion, _scale_by_full_adam(), rate, in_proportion)


class _Moments(NamedTuple):
    first: Array  # (numbers,): a running mean of the gradients.
    second: Array  # (numbers, numbers): one of their outer products.
    steps: Array


def _scale_by_full_adam() -> optax.GradientTransformation:
    """Adam with the whole matrix of second moments: the update is second^(-1/2) first.

    The MSE is steep in the direction that changes the bias, and nearly flat across it. That narrow valley lies along no
    axis, so plain Adam crawls along it.
    """

    def init(arrays: PyTree) -> _Moments:
        zeros = jnp.zeros_like(ravel_pytree(arrays)[0])
        return _Moments(first=zeros, second=jnp.outer(zeros, zeros), steps=jnp.zeros(()))

    def update(gradient: PyTree, moments: _Moments, arrays: PyTree = None) -> tuple[PyTree, _Moments]:
        flat, unravel = ravel_pytree(gradient)
        moments = _Moments(
            first=_FIRST_DECAY * moments.first + (1 - _FIRST_DECAY) * flat,
            second=_SECOND_DECAY * moments.second + (1 - _SECOND_DECAY) * jnp.outer(flat, flat),
            steps=moments.steps + 1,
        )
        first = moments.first / (1 - _FIRST_DECAY**moments.steps)
        second = moments.second / (1 - _SECOND_DECAY**moments.steps)

        eigenvalues, axes = jnp.linalg.eigh(second)
        roots = jnp.sqrt(jnp.maximum(eigenvalues, _LEAST_EIGENVALUE * eigenvalues.max()))
        whitened = axes @ (axes.T @ first / roots)
        has_gradient = jnp.diag(second) > 0
        return unravel(jnp.where(has_gradient, whitened, 0)), moments

    return optax.GradientTransformation(init, update)
