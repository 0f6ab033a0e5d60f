"""Run ranges of repetitions on this machine, spread over its devices and its cores."""

import contextlib
import itertools
from collections.abc import Generator, Iterator

import jax

from dcips_jax.backend import batching, hardware
from dcips_jax.backend.pool import map_on_threads, threads
from dcips_jax.kernels.job import Job, Tally

#: For each range of `chunk_size` repetitions, in order: where it stops, and each setting's tally of it.
Chunks = Generator[tuple[int, list[Tally]], None, None]

_NUMBERS_IN_FLIGHT = 2**23  # Long logs take turns, so that memory does not grow with the cores.
_USUAL_LANES = 16  # The logs of a CPU's step. A chunk has a whole number of those.
_LEAST_SHARE = 2**17  # Rounds. A step of fewer is assumed to cost an accelerator as much.


def run_range(job: Job, start: int, stop: int, turn: int = 0) -> list[Tally]:
    """Return each setting's tally of [start, stop), computed on the device whose turn this is."""
    devices = hardware.devices()
    device = jax.default_device.value if len(devices) == 1 else devices[turn % len(devices)]
    with jax.default_device(device):
        return job.tallies(start, stop)


def local_chunks(job: Job, start: int, stop: int, chunk_size: int | None) -> Chunks:
    """Run the repetitions in [start, stop) on a pool of threads, `chunk_size` at a time."""
    devices = len(hardware.devices())
    thread_count = threads() * devices
    parts = [job]
    if hardware.on_cpu():
        logs_that_fit = max(_NUMBERS_IN_FLIGHT // job.kernel.held_numbers, 1)
        thread_count = min(thread_count, logs_that_fit)
        size = chunk_size or _cpu_chunk(job, stop - start)
    else:
        if _useful_shares(job, stop - start) < devices:
            parts = job.split(batching.divide_up(len(job.samplers), devices))
        size = chunk_size or accelerator_chunk(job, stop - start, max(devices // len(parts), 1))

    # Each device compiles for itself, so the turns always start at the first, and a small study stays there.
    turns = itertools.count()
    tasks = ((part, *chunk, next(turns)) for chunk in cut_into_chunks(start, stop, size) for part in parts)
    with contextlib.closing(map_on_threads(lambda task: run_range(*task), tasks, thread_count)) as results:
        for _, end in cut_into_chunks(start, stop, size):
            yield end, [tally for _ in parts for tally in next(results)]


def _cpu_chunk(job: Job, repetitions: int) -> int:
    """The size of nearly equal chunks. If there are several, their number is even, so that two cores end together."""
    if repetitions <= job.kernel.capacity:
        return repetitions

    size = batching.even_size(repetitions, job.kernel.capacity, multiple=2)
    return min(_USUAL_LANES * batching.divide_up(size, _USUAL_LANES), job.kernel.capacity)


def accelerator_chunk(job: Job, repetitions: int, devices: int) -> int:
    """The size of equal chunks that each fit one call, and of which every device gets as many."""
    shares = min(_useful_shares(job, repetitions), devices)
    return batching.even_size(repetitions, job.kernel.capacity, multiple=shares)


def _useful_shares(job: Job, repetitions: int) -> int:
    """Among how many accelerators these repetitions are worth dividing."""
    rounds = repetitions * job.samplers[0].rounds
    return max(min(rounds // _LEAST_SHARE, repetitions), 1)


def cut_into_chunks(start: int, stop: int, size: int) -> Iterator[tuple[int, int]]:
    """Where each chunk starts and stops. Their sums are added in order, so one number describes the finished work."""
    for first in range(start, stop, size):
        yield first, min(first + size, stop)
