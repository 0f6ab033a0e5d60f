"""Projected gradient descent on an annealed loss, with any optax optimiser."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.typing import ArrayLike

from dcips_jax.errors import InputError
from dcips_jax.fingerprints import Pinned, pin

# Rprop uses only the gradient's sign: it speeds up across a plateau, and bisects near a root.
RPROP = optax.rprop(0.05, max_step_size=1.0, min_step_size=1e-7)

_QUOTED_CHARACTERS = 200  # Of an error from optax.

#: The least and the greatest value of each coordinate.
Bounds = tuple[ArrayLike, ArrayLike]


class Trajectory(NamedTuple):
    """Where a descent went."""

    end: Array  # (parameters,)
    points: Array  # (steps, parameters): before each step.
    losses: Array  # (steps,): at those points.


def descend(
    loss: Callable[[Array, Array], Array],
    start: Array,
    schedule: Array,
    optimizer: optax.GradientTransformation,
    bounds: Bounds,
) -> Trajectory:
    """Take one step down `loss(point, temperature)` for each temperature of the schedule."""
    optimizer = optax.with_extra_args_support(optimizer)
    low, high = bounds

    def step(
        carry: tuple[Array, optax.OptState], temperature: Array
    ) -> tuple[tuple[Array, optax.OptState], tuple[Array, Array]]:
        point, state = carry

        def value_of(point: Array) -> Array:
            return loss(within(point, low, high), temperature)  # A line search must see the bounds.

        # Projection makes a value cached by a line search stale, so each step computes its own.
        value, gradient = jax.value_and_grad(value_of)(point)
        is_blocked = (point == low) & (gradient > 0)
        gradient = jnp.where(is_blocked, 0, gradient)
        update, state = optimizer.update(gradient, state, point, value=value, grad=gradient, value_fn=value_of)

        moved = jnp.clip(point + update, low, high)
        next_point = jnp.where(jnp.isnan(moved), point, moved)
        return (next_point, state), (point, value)

    (end, _), (points, losses) = lax.scan(step, (start, optimizer.init(start)), schedule)
    return Trajectory(end=end, points=points, losses=losses)


def within(point: Array, low: ArrayLike, high: ArrayLike) -> Array:
    """The value of `jnp.clip`, which would halve the gradient on a bound."""
    at_most_high = jnp.where(point > high, high, point)
    return jnp.where(point < low, low, at_most_high)


def pinned(optimizer: optax.GradientTransformation) -> Pinned:
    """Pin an optimiser by what it computes in a trial descent, since its schedule may read a global."""
    if optimizer is RPROP:
        return Pinned(optimizer, key="rprop")

    def loss(point: Array, temperature: Array) -> Array:
        return point @ point * temperature

    def trial(start: Array, schedule: Array) -> Array:
        return descend(loss, start, schedule, optimizer, bounds=(0, 9)).end

    vector = jax.ShapeDtypeStruct((2,), jnp.float64)
    return pin(optimizer, trial, vector, vector)


def check_optimizer(optimizer: object) -> None:
    """Refuse, by name, an optimiser that cannot move a plain vector from gradients and values."""
    if optimizer is None:
        return
    with refusing_unusable(optimizer, moving="a plain vector"):
        pinned(optimizer)


@contextlib.contextmanager
def refusing_unusable(optimizer: object, moving: str) -> Iterator[None]:
    """Any error within this is the optimiser's."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(f"optimizer is {optimizer!r}; give an optax optimiser, such as optax.adam(0.05).")

    try:
        yield
    except Exception as error:  # optax has no error of its own for this.
        first_line, _, _ = str(error).partition("\n")
        raise InputError(
            f"{_name_of(optimizer.update)} cannot be used: it needs more than {moving}, the gradient and the "
            f"loss ({type(error).__name__}: {first_line[:_QUOTED_CHARACTERS]}). Give another, such as optax.adam(0.05)."
        ) from None


def _name_of(update: object) -> str:
    """An optimiser's name, which is that of the function in which its `update` was defined."""
    maker, _, _ = getattr(update, "__qualname__", "").partition(".")
    if maker in ("", "chain", "with_extra_args_support"):
        return "The optimiser"
    return f"optax's {maker}"
