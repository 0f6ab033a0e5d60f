"""Arithmetic that gives the same result on every device, and under any JAX configuration."""

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dcips_jax.backend import hardware
from dcips_jax.backend.internals import is_traced


def exact_dot(left: ArrayLike, right: ArrayLike) -> Array:
    """A matrix product at full precision. Accelerators round float32 factors to 10 bits unless asked."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


@contextlib.contextmanager
def fixed_numerics() -> Iterator[None]:
    """Float64 sums on a device that has them, and random bits and types that do not depend on the user's settings."""
    with (
        jax.default_device(hardware.device_for_sums()),
        jax.enable_x64(),
        jax.threefry_partitionable(True),
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


class _SharedPrecision:
    """The process's own setting for float64, which is on while any thread asks for that."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._was_on = False

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        if not jax.enable_x64.value:
            yield
            return

        with self._lock:
            if self._holders == 0:
                with ThreadPoolExecutor(1) as new_thread:  # It has no context that would hide the setting.
                    self._was_on = new_thread.submit(lambda: jax.enable_x64.value).result()
                jax.config.update("jax_enable_x64", True)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    jax.config.update("jax_enable_x64", self._was_on)


#: A callback may run on one of XLA's threads, where no context is open. JAX would round its arrays to float32 there.
precision_on_all_threads = _SharedPrecision()


def is_known(*values: object) -> bool:
    """Whether nothing in these pytrees is being traced."""
    return not any(is_traced(leaf) for leaf in jax.tree.leaves(values))


def namespace(*values: object) -> ModuleType:
    """NumPy for known values, which then keep float64 and compile nothing; `jax.numpy` if any is traced."""
    return np if is_known(values) else jnp
