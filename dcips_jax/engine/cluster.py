"""Run ranges of repetitions on a Dask cluster. Dask is optional, so it is imported only where it is used."""

import contextlib
import functools
import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, TypeVar, cast

from dcips_jax.backend import hardware
from dcips_jax.backend.pool import read_ahead
from dcips_jax.engine import payloads
from dcips_jax.engine.code_changes import source_checksum, version_of
from dcips_jax.engine.local import Chunks, accelerator_chunk, cut_into_chunks, run_range
from dcips_jax.errors import InputError, missing_extra, warn
from dcips_jax.kernels.job import Job, Tally

if TYPE_CHECKING:
    from distributed import Client, Future

T = TypeVar("T")

_TASK_ROUNDS = 2**22  # Enough work in a CPU's task to hide the scheduler's overhead.
_TASKS_PER_THREAD = 4  # Submitted ahead, so that no worker waits for this process.
_CONNECT_SECONDS = 10
_POLL_SECONDS = 2
_REMINDER_SECONDS = 60
_turns = itertools.count()  # Of a worker's devices.


@contextlib.contextmanager
def connect(scheduler: "str | Client | None") -> Iterator["Client | None"]:
    """Yield a client for an address. A client that is passed in, or None, is handed back and left open."""
    if not isinstance(scheduler, str):
        yield scheduler
        return

    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("Running on a scheduler", "cluster") from None

    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler!r} ({error}). Start one with `dask scheduler`, and "
            "give its address as tcp://HOST:PORT."
        ) from None

    with client:
        yield client


@functools.cache
def signature() -> dict[str, str]:
    """Return the versions that determine a job's sums, each under the name that a message gives it."""
    versions = {name: version_of(name) for name in ("dcips-jax", "jax", "jaxlib")}
    versions["the checksum of dcips-jax's source"] = source_checksum()
    return versions


def check_workers(client: "Client") -> None:
    """Refuse early if a worker has other versions. One that is starting or stopping is left to its tasks' check."""

    def worker_signature() -> dict[str, str]:
        # Defined here so that it travels by value, and runs on a worker that has any version of this package.
        import importlib

        try:
            return importlib.import_module("dcips_jax.engine.cluster").signature()
        except (ImportError, AttributeError):
            return {"dcips-jax": "missing, or another version"}

    by_worker = client.run(worker_signature, on_error="ignore")
    for theirs in by_worker.values():
        _check_signature(signature(), theirs)


def cluster_chunks(client: "Client", job: Job, start: int, stop: int, chunk_size: int | None) -> Chunks:
    """Run the repetitions in [start, stop) on the cluster, with `chunk_size` in each task."""
    from distributed import KilledWorker

    def window() -> int:
        worker_threads = sum(client.nthreads().values())
        return _TASKS_PER_THREAD * max(worker_threads, 1)

    try:
        # A task that returns the payload, unlike scattered data, is run again when the worker that holds it dies.
        payload = client.submit(bytes, payloads.pack(job), pure=False)

        def submit(function: Callable[..., object], *arguments: int) -> "Future":
            return client.submit(_on_worker, signature(), payload, function, *arguments, pure=False)

        workers = max(len(client.nthreads()), 1)
        size = chunk_size or cast(int, _wait(client, submit(_task_size, stop - start, workers)))
        tasks = ((end, submit(_tallies, first, end)) for first, end in cut_into_chunks(start, stop, size))
        for end, future in read_ahead(tasks, window):
            yield end, cast(list[Tally], _wait(client, future))
    except (KilledWorker, CancelledError, OSError, ImportError) as error:
        raise InputError(
            f"The cluster failed: {error}. Check that the scheduler is up and that its workers have this version "
            "of the package and enough memory, then run again."
        ) from None


def _wait(client: "Client", future: "Future") -> object:
    """Return the future's result. Workers may be waiting in a batch queue, so their absence is no error."""
    reminder_due = 0.0
    while True:
        try:
            return future.result(timeout=_POLL_SECONDS)
        except TimeoutError:
            # The task may have just ended, or the error may be its own.
            if future.done():
                return future.result()

        if time.monotonic() >= reminder_due and not client.nthreads():
            reminder_due = time.monotonic() + _REMINDER_SECONDS
            warn(
                "no-workers",
                "The scheduler has no workers; waiting for one. Start one with `dask worker`, or press Ctrl-C.",
            )


def _on_worker(senders_signature: dict[str, str], payload: bytes, function: Callable[..., T], *arguments: int) -> T:
    # A worker can join at any time, so every task checks it.
    _check_signature(senders_signature, signature())
    return function(payloads.unpack(payload), *arguments)


def _task_size(parts: list[Job], repetitions: int, workers: int) -> int:
    """The repetitions in a task. A worker chooses that, since the client cannot know its devices."""
    if hardware.on_cpu():
        return max(_TASK_ROUNDS // sum(part.rounds for part in parts), 1)
    return accelerator_chunk(parts[0], repetitions, devices=workers * len(hardware.devices()))


def _tallies(parts: list[Job], start: int, stop: int) -> list[Tally]:
    turn = next(_turns)
    return [tally for part in parts for tally in run_range(part, start, stop, turn)]


def _check_signature(ours: dict[str, str], theirs: dict[str, str]) -> None:
    for name, version in ours.items():
        if theirs.get(name) != version:
            raise InputError(
                f"A worker differs from this process: {name} is {theirs.get(name)} there and {version} here. Its "
                "results cannot be mixed with ours; install the same versions everywhere, and restart the workers."
            )
