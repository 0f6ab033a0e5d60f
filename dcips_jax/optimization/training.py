"""Stochastic descent on the objective of `multi_setting`, for any pytree, with fresh logs at each step.

The objective is made of logarithms of MSEs. The gradient of a minibatch's own logarithm is biased, since a batch with a
large error would count for less, and rare large errors are what a clip is there to prevent. So each setting's gradient
is weighted by the objective's slope at a running mean of its MSE.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import optax
from jax import Array

from dcips_jax.backend.arrays import PyTree
from dcips_jax.optimization.multi_setting import combine, log_ratios_of

_MEMORY = 20  # Steps, of the running mean of the estimator's MSE. That of IPS never forgets.
_WORST_TEMPERATURE = 0.05  # Settings whose ratios are about this close to the worst share its gradient.


class State(NamedTuple):
    arrays: PyTree
    optimizer: optax.OptState
    mses: Array  # (settings, 2): running means, for the estimator and for IPS.
    taken: Array  # The steps that were not skipped.

    @classmethod
    def at_start(cls, arrays: PyTree, optimizer: optax.GradientTransformation, settings: int) -> Self:
        return cls(arrays=arrays, optimizer=optimizer.init(arrays), mses=jnp.zeros((settings, 2)), taken=jnp.zeros(()))


def step(
    state: State,
    mses_of: Callable[[PyTree], Array],
    within_bounds: Callable[[PyTree], PyTree],
    optimizer: optax.GradientTransformation,
    objective: str,
) -> tuple[State, Array]:
    """The next state, and the running loss. `mses_of` gives a minibatch's MSEs, shaped (settings, 2).

    A step whose errors or gradient are not finite is skipped, and its loss is NaN.
    """

    def loss_of(mses: Array, temperature: float | None) -> Array:
        return combine(log_ratios_of(mses), objective, temperature)

    mses, pull_back = jax.vjp(mses_of, state.arrays)
    count = state.taken + 1
    memories = jnp.stack([jnp.minimum(count, _MEMORY), count])
    running = state.mses + (mses - state.mses) / memories[None]

    slopes = jax.grad(loss_of)(running, _WORST_TEMPERATURE).at[:, 1].set(0)
    (gradient,) = pull_back(slopes)
    loss = loss_of(running, None)

    def value_of(arrays: PyTree) -> Array:
        """For a line search: the loss, changed by what this minibatch shows."""
        return loss + (slopes * (mses_of(within_bounds(arrays)) - mses)).sum()

    updates, optimizer_state = optax.with_extra_args_support(optimizer).update(
        gradient, state.optimizer, state.arrays, value=loss, grad=gradient, value_fn=value_of
    )
    arrays = within_bounds(optax.apply_updates(state.arrays, updates))
    moved = State(arrays=arrays, optimizer=optimizer_state, mses=running, taken=count)

    is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((mses, gradient, arrays))]).all()
    return optax.tree.where(is_finite, moved, state), jnp.where(is_finite, loss, jnp.nan)
