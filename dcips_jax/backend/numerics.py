"""Arithmetic that gives the same result on every device, and under any JAX configuration."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def exact_dot(left: Any, right: Any) -> Array:
    """A matrix product at full precision. Accelerators round float32 factors to 10 bits unless asked."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


@contextlib.contextmanager
def fixed_numerics() -> Iterator[None]:
    """Float64 sums, and random bits that do not depend on the user's configuration."""
    with jax.enable_x64(), jax.threefry_partitionable(True), jax.default_matmul_precision("highest"):
        yield


def namespace(*values: Any) -> Any:
    """NumPy for known values, which then keep float64 and compile nothing; `jax.numpy` if any is traced."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)) else np
