"""Run ranges of repetitions on this machine, spread over its devices and its cores."""

import itertools
from collections.abc import Generator, Iterator

import jax

from dcips_jax.backend import hardware, numerics
from dcips_jax.backend.pool import map_on_threads, threads
from dcips_jax.kernels.job import Job, Tally

#: For each range of `chunk_size` repetitions, in order: where it stops, and each setting's tally of it.
Chunks = Generator[tuple[int, list[Tally]], None, None]

_NUMBERS_IN_FLIGHT = 2**23  # Long logs take turns, so that memory does not grow with the cores.
_turns = itertools.count()


def run_range(job: Job, start: int, stop: int) -> list[Tally]:
    """Return each setting's tally of [start, stop), computed on the device whose turn it is."""
    device = _next_device()
    totals = [Tally(sums={}) for _ in job.samplers]

    with numerics.fixed_numerics(), jax.default_device(device):
        for first, end in cut_into_chunks(start, stop, job.kernel.capacity):
            totals = list(map(Tally.followed_by, totals, job.tallies(first, end)))
    return totals


def local_chunks(job: Job, start: int, stop: int, chunk_size: int | None) -> Chunks:
    """Run the repetitions in [start, stop) on a pool of threads, `chunk_size` at a time."""
    thread_count = threads() * len(hardware.devices())
    if hardware.on_cpu():
        logs_that_fit = max(_NUMBERS_IN_FLIGHT // job.kernel.held_numbers, 1)
        thread_count = min(thread_count, logs_that_fit)

    def run(chunk: tuple[int, int]) -> tuple[int, list[Tally]]:
        first, end = chunk
        return end, run_range(job, first, end)

    return map_on_threads(run, cut_into_chunks(start, stop, chunk_size or job.kernel.capacity), thread_count)


def cut_into_chunks(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """Where each chunk starts and stops. Their sums are added in order, so one number describes the finished work."""
    for first in range(start, stop, size):
        yield first, min(first + size, stop)


def _next_device() -> jax.Device | None:
    devices = hardware.devices()
    if len(devices) == 1:
        return jax.default_device.value
    return devices[next(_turns) % len(devices)]
