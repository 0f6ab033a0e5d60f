"""Threads that keep the devices busy."""

import contextlib
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.extend

from dcips_jax.backend import hardware

T = TypeVar("T")

# JAX keeps these for each thread, so work that is handed to a pool has to take them along.
_THREAD_SETTINGS = (
    jax.debug_infs,
    jax.debug_nans,
    jax.default_device,
    jax.default_matmul_precision,
    jax.enable_x64,
    jax.log_compiles,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.threefry_partitionable,
)


def threads() -> int:
    """How many calls to keep in flight. Two keep an accelerator busy while the host adds up."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return -(-cores // len(hardware.devices())) if hardware.on_cpu() else 2


def with_this_threads_settings(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, to be run by another thread under the JAX contexts that are open in this one."""
    settings: list[tuple[Any, Any]] = [(context, context.value) for context in _THREAD_SETTINGS]
    settings.append((jax.disable_jit, jax.config.jax_disable_jit))  # type: ignore[attr-defined, unused-ignore]

    def run(*arguments: Any) -> T:
        with contextlib.ExitStack() as stack:
            for context, value in settings:
                stack.enter_context(context(value))
            return function(*arguments)

    return run


def map_on_threads(function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """`map`, working a few items ahead on a pool."""
    run, pending, count = with_this_threads_settings(function), [], threads()
    pool = ThreadPoolExecutor(count)
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > count:
                yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()
    finally:
        pool.shutdown(cancel_futures=True)
