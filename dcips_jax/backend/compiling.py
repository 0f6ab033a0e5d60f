"""`jax.jit`, with the compiler options that pay on a CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import lax

from dcips_jax.backend import hardware, numerics

T = TypeVar("T")

_WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512  # XLA stops at 256 bits unless asked.

_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters", False  # They compile twice as fast, but draw four times as slowly.

# Each sum in one loop with its terms. XLA would store the terms first, and hand them to a library.
_FUSED_SUMS = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
    ("xla_cpu_enable_fast_min_max", True),  # Vectorises maxima, which may then skip a NaN.
)


def materialise(arrays: T) -> T:
    """Have a CPU compute `arrays` once, and not again inside each of their users.

    Its compiler fuses straight through `lax.optimization_barrier` in some releases, but never through a branch.
    """
    if not hardware.on_cpu():
        return arrays
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda: arrays, lambda: jax.tree.map(jnp.zeros_like, arrays))


def jit(
    function: Callable[..., T], static: tuple[str, ...] = (), draws: bool = False, sums: bool = False
) -> Callable[..., T]:
    """`jax.jit`, with compiler options for a CPU wherever it is the outermost one.

    `draws` marks a function that samples logs, where running fast matters more than compiling fast.
    `sums` marks one that takes many float64 sums of a block that has no NaN.
    """
    plain = jax.jit(function, static_argnames=static)

    @functools.cache
    def tuned() -> Callable[..., T]:
        options = filter(_is_known, [_WIDE_VECTORS, *[_OLDER_EMITTERS] * (not draws), *_FUSED_SUMS * sums])
        return jax.jit(function, static_argnames=static, compiler_options=dict(options))

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> T:
        return (tuned() if numerics.namespace(arguments) is np and hardware.on_cpu() else plain)(*arguments, **named)

    return call


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between releases."""
    try:
        _nothing().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _nothing() -> Any:
    return jax.jit(lambda: None).lower()
