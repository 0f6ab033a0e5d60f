"""`jax.jit`, with the compiler options that pay on a CPU."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend import hardware, numerics

T = TypeVar("T")


class Option(NamedTuple):
    name: str
    value: str | int | bool


WIDE_VECTORS = Option("xla_cpu_prefer_vector_width", 512)  # XLA stops at 256 bits unless asked.
OLDER_EMITTERS = Option("xla_cpu_use_fusion_emitters", False)  # Up to jax 0.10. Quick to compile, slow to draw.

# XLA would store a sum's terms first, and hand them to a library or add them up in a tree. With these two it takes
# each sum in one loop with its terms.
NO_LIBRARY_SUMS = Option("xla_cpu_experimental_ynn_fusion_type", "")
NO_TREE_SUMS = Option("xla_disable_hlo_passes", "tree_reduction_rewriter")


def materialise(arrays: T) -> T:
    """Have a CPU compute `arrays` once, and not again inside each of their users.

    Its compiler fuses straight through `lax.optimization_barrier` in some releases, but never through a branch.
    """
    if not hardware.on_cpu():
        return arrays
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda: arrays, lambda: jax.tree.map(jnp.zeros_like, arrays))


def quick_max(values: Array) -> Array:
    """The maximum along the last axis of float64 values, with that axis kept. It has no gradient, and takes no NaN.

    A CPU's compiler vectorises a maximum of integers, and not one of floats, which is ten times as slow.
    """

    def flip_negatives(bits: Array) -> Array:
        """With this, a float's bits have the order of its value. It is its own inverse."""
        return jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)

    ordered = flip_negatives(lax.bitcast_convert_type(values, jnp.int64))
    return lax.bitcast_convert_type(flip_negatives(ordered.max(-1, keepdims=True)), jnp.float64)


def jit(
    function: Callable[..., T], static: tuple[str, ...] = (), draws: bool = False, sums: bool = False
) -> Callable[..., T]:
    """`jax.jit`, with compiler options for a CPU wherever it is the outermost one.

    `draws` marks a function that samples logs, where running fast matters more than compiling fast.
    `sums` marks one that takes many float64 sums of a block.
    """
    wanted = [WIDE_VECTORS]
    if not draws:
        wanted.append(OLDER_EMITTERS)
    if sums:
        wanted += [NO_LIBRARY_SUMS, NO_TREE_SUMS]
    plain = jax.jit(function, static_argnames=static)

    @functools.cache
    def with_options() -> Callable[..., T]:
        options = {option.name: option.value for option in wanted if is_supported(option)}
        return jax.jit(function, static_argnames=static, compiler_options=options)

    @functools.wraps(function)
    def call(*arguments: object, **named: object) -> T:
        if numerics.is_known(arguments) and hardware.on_cpu():
            return with_options()(*arguments, **named)
        return plain(*arguments, **named)

    return call


@functools.cache
def is_supported(option: Option) -> bool:
    """XLA's options come and go between releases."""
    try:
        _empty_program().compile({option.name: option.value})  # type: ignore[dict-item, unused-ignore]
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _empty_program() -> jax.stages.Lowered:
    return jax.jit(lambda: None).lower()
