"""Run ranges of repetitions on this machine, spread over its devices and its cores."""

import collections
import functools
import itertools
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, Self

import jax
import numpy as np

from dcips_jax.backend import hardware, numerics
from dcips_jax.backend.identity import Digests
from dcips_jax.backend.pool import threads, with_this_threads_settings

Sums = dict[str, np.ndarray]
Chunks = Generator[tuple[int, Sums], None, None]  # Where each chunk stops, and its sums, in order.

_CELLS_IN_FLIGHT = 2**23  # Long logs take turns, so that memory does not grow with the cores.
_turns = itertools.count()


class Job(Protocol):
    """Reduces a range of repetitions to sums, which merge by addition."""

    @property
    def rounds(self) -> int: ...

    @property
    def fixed(self) -> dict[str, np.ndarray]:
        """What the job measures from, such as the true value."""

    def with_fixed(self, fixed: dict[str, np.ndarray]) -> Self: ...

    def own_code(self) -> Digests:
        """Digests of the user's own code in the job, as this process has that code now."""

    def capacity(self) -> int:
        """The longest range that `sums` takes."""

    def held_cells(self) -> int:
        """The rounds x positions of a log that `sums` holds whole, or 1."""

    def sums(self, start: int, stop: int) -> dict[str, Any]: ...


def add(first: Sums, second: Sums) -> Sums:
    return {name: first[name] + value for name, value in second.items()} if first else second


def run_range(job: Job, start: int, stop: int) -> Sums:
    """The job's sums, on the device whose turn it is."""
    devices, total = hardware.devices(), Sums()
    turn = devices[next(_turns) % len(devices)] if len(devices) > 1 else jax.default_device.value
    with numerics.fixed_numerics(), jax.default_device(turn):
        for first in range(start, stop, job.capacity()):
            total = add(total, jax.device_get(job.sums(first, min(first + job.capacity(), stop))))
    return total


def local_chunks(job: Job, start: int, stop: int, chunk_size: int | None) -> Chunks:
    count = threads() * len(hardware.devices())
    if hardware.on_cpu():
        count = min(count, max(_CELLS_IN_FLIGHT // job.held_cells(), 1))
    pool = ThreadPoolExecutor(count)
    submit = functools.partial(pool.submit, with_this_threads_settings(run_range), job)
    try:
        yield from in_order(
            submit, lambda future: future.result(), start, stop, chunk_size or job.capacity(), lambda: count + 1
        )
    finally:
        pool.shutdown(cancel_futures=True)


def in_order(
    submit: Callable[[int, int], Any],
    wait: Callable[[Any], Sums],
    start: int,
    stop: int,
    size: int,
    window: Callable[[], int],
) -> Chunks:
    """Keep `window()` futures in flight. Finished work is always a prefix, so one number describes it."""
    pending: collections.deque[tuple[int, Any]] = collections.deque()
    for first in range(start, stop, size):
        end = min(first + size, stop)
        pending.append((end, submit(first, end)))
        while len(pending) > window():
            end, future = pending.popleft()
            yield end, wait(future)
    while pending:
        end, future = pending.popleft()
        yield end, wait(future)
