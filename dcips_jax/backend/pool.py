"""Threads that keep the devices busy."""

import collections
import contextlib
import functools
import math
import os
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from dcips_jax.backend import hardware

T = TypeVar("T")
Item = TypeVar("Item")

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
    """How many calls to keep in flight on each device."""
    if not hardware.on_cpu():
        return hardware.CALLS_IN_FLIGHT
    return math.ceil(_cores() / len(hardware.devices()))


def with_this_threads_settings(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, to be run by another thread under the JAX contexts that are open in this one."""
    openers = [functools.partial(context, context.value) for context in _THREAD_SETTINGS]
    is_jit_disabled = jax.config.jax_disable_jit  # type: ignore[attr-defined, unused-ignore]

    def run(*arguments: object) -> T:
        with contextlib.ExitStack() as stack:
            for open_context in openers:
                stack.enter_context(open_context())
            stack.enter_context(jax.disable_jit(is_jit_disabled))
            return function(*arguments)

    return run


def map_on_threads(
    function: Callable[[Item], T], items: Iterable[Item], thread_count: int | None = None
) -> Generator[T, None, None]:
    """`map`, working a few items ahead on a pool."""
    run = with_this_threads_settings(function)
    count = thread_count or threads()
    pool = ThreadPoolExecutor(count)
    try:
        futures = (pool.submit(run, item) for item in items)
        for future in read_ahead(futures, window=lambda: count + 1):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def read_ahead(items: Iterable[T], window: Callable[[], int]) -> Iterator[T]:
    """Yield the items in order, each once `window()` more have been made. It is asked each time, and may change."""
    pending: collections.deque[T] = collections.deque()
    for item in items:
        pending.append(item)
        while len(pending) > window():
            yield pending.popleft()
    while pending:
        yield pending.popleft()


def _cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def side_by_side(first: Callable[[], T], second: Callable[[], Item]) -> tuple[T, Item]:
    """The results of two tasks, run at once where there are threads for that."""
    with ThreadPoolExecutor(threads()) as pool:
        first_result = pool.submit(with_this_threads_settings(first))
        second_result = pool.submit(with_this_threads_settings(second))
        return first_result.result(), second_result.result()
