"""A bounded, annealed descent with any optax optimiser."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from dcips_jax.backend.identity import Pinned, pin
from dcips_jax.errors import InputError

# Rprop uses only the gradient's sign: it speeds up across a plateau, and bisects near a root.
RPROP = optax.rprop(0.05, max_step_size=1.0, min_step_size=1e-7)


def descend(
    loss: Callable[[Array, Array], Array], start: Array, schedule: Array, optimizer: Any, bounds: tuple[Any, Any]
) -> tuple[Array, Array, Array]:
    """The last point, and the point and `loss(point, temperature)` before each step of the schedule."""
    optimizer, (low, high) = optax.with_extra_args_support(optimizer), bounds

    def step(carry: tuple[Array, Any], temperature: Array) -> tuple[Any, Any]:
        point, state = carry

        def value_of(point: Array) -> Array:
            # A line search must see the bounds. `clip` would halve the gradient on them.
            return loss(jnp.where(point < low, low, jnp.where(point > high, high, point)), temperature)

        # Projection makes a value cached by a line search stale, so each step computes its own.
        value, gradient = jax.value_and_grad(value_of)(point)
        gradient = jnp.where((point == low) & (gradient > 0), 0, gradient)
        extras = {"value": value, "grad": gradient, "value_fn": value_of}
        update, state = optimizer.update(gradient, state, point, **extras)
        moved = jnp.clip(point + update, low, high)
        return (jnp.where(jnp.isnan(moved), point, moved), state), (point, value)

    (point, _), (points, losses) = lax.scan(step, (start, optimizer.init(start)), schedule)
    return point, points, losses


def pinned(optimizer: Any) -> Pinned:
    """An optimiser's schedule may read a global, so it too is known by what it computes."""
    if optimizer is RPROP:
        return Pinned(optimizer, "rprop")

    def trial(start: Array, schedule: Array) -> Array:
        return descend(lambda point, temperature: point @ point * temperature, start, schedule, optimizer, (0, 9))[0]

    return pin(optimizer, trial, *[jax.ShapeDtypeStruct((2,), jnp.float64)] * 2)


def check_optimizer(optimizer: Any) -> None:
    """Refuse, by name, an optimiser that cannot move a plain vector from gradients and values."""
    if optimizer is None:
        return
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer is {optimizer!r}; give an optax optimiser, such as optax.adam(0.05).")
    try:
        pinned(optimizer)
    except Exception as error:  # optax has no error of its own for this.
        name = getattr(optimizer.update, "__qualname__", "it").partition(".")[0]
        name = "The optimiser" if name in ("chain", "with_extra_args_support", "it") else f"optax's {name}"
        raise InputError(
            f"{name} cannot be used: it needs more than a plain vector, its gradient and its loss "
            f"({type(error).__name__}: {str(error).partition(chr(10))[0][:200]}). Give "
            "another, such as optax.adam(0.05)."
        ) from None
