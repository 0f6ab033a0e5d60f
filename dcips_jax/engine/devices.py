"""Run ranges of repetitions on this machine: sharded over its devices, and threaded over its cores."""

import collections
import functools
import os
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from dcips_jax.engine.repetitions import Repetitions, layout

Sums = dict[str, np.ndarray]
Chunks = Generator[tuple[int, Sums], None, None]  # Where each chunk stops, and its sums, in order.


class Job(Protocol):
    """A pytree that reduces a range of repetitions to sums, which merge by addition."""

    @property
    def logs(self) -> Repetitions: ...

    def sums(self, start: Array, stop: Array) -> dict[str, Array]: ...


def add(first: Sums, second: Sums) -> Sums:
    return {name: first[name] + value for name, value in second.items()} if first else second


def run_range(job: Job, start: int, stop: int) -> Sums:
    devices, capacity = tuple(jax.local_devices()), layout(job.logs.rounds).capacity
    total: Sums = {}
    with jax.enable_x64(), jax.threefry_partitionable(True):
        for first in range(start, stop, capacity * len(devices)):
            count = min(stop - first, capacity * len(devices))
            edges = first + np.arange(len(devices) + 1) * count // len(devices)
            sums = _sharded(devices)(job, edges[:-1], edges[1:])
            total = add(total, {name: np.asarray(value).sum(0) for name, value in sums.items()})
    return total


def local_chunks(job: Job, start: int, stop: int, chunk_size: int | None) -> Chunks:
    devices = jax.local_device_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = -(-cores // devices) if jax.default_backend() == "cpu" else 2
    size = chunk_size or layout(job.logs.rounds).capacity * devices
    pool = ThreadPoolExecutor(threads)
    try:
        yield from in_order(lambda *edges: pool.submit(run_range, job, *edges), start, stop, size, lambda: threads + 1)
    finally:
        pool.shutdown(cancel_futures=True)


def in_order(submit: Callable[..., Any], start: int, stop: int, size: int, window: Callable[[], int]) -> Chunks:
    """Keep `window()` futures in flight. Finished work is always a prefix, so one number describes it."""
    pending: collections.deque[tuple[int, Any]] = collections.deque()
    for first in range(start, stop, size):
        end = min(first + size, stop)
        pending.append((end, submit(first, end)))
        while len(pending) > window():
            end, future = pending.popleft()
            yield end, future.result()
    while pending:
        end, future = pending.popleft()
        yield end, future.result()


@functools.cache
def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, letting a CPU use its widest vectors; XLA stops at 256 bits unless asked."""
    options = {"xla_cpu_prefer_vector_width": 512} if jax.default_backend() == "cpu" else None
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA's options come and go between releases.
        options = None
    return jax.jit(function, compiler_options=options)


@functools.cache
def _sharded(devices: tuple[Any, ...]) -> Callable[..., dict[str, Array]]:
    def chunk_sums(job: Job, starts: Array, stops: Array) -> dict[str, Array]:
        return {name: value[None] for name, value in job.sums(starts[0], stops[0]).items()}

    split, mesh = PartitionSpec("repetitions"), Mesh(np.array(devices), ("repetitions",))
    specs = PartitionSpec(), split, split
    sharded = jax.shard_map(chunk_sums, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return compiled(sharded)
