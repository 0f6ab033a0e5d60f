"""Run ranges of repetitions on a Dask cluster."""

import contextlib
import functools
import logging
import time
from collections.abc import Iterator
from importlib import metadata
from typing import Any

from dcips_jax.engine import parcels
from dcips_jax.engine.devices import Chunks, Job, Sums, in_order, run_range
from dcips_jax.engine.sameness import source_checksum
from dcips_jax.errors import InputError, missing_extra

_TASK_ROUNDS = 2**22  # Enough work in a task to hide the scheduler's overhead.
_POLL_SECONDS, _REMINDER_SECONDS = 2, 60


@contextlib.contextmanager
def connect(scheduler: Any) -> Iterator[Any]:
    """A client for an address. A client that is passed in, or None, is handed back and left open."""
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise missing_extra("Running on a scheduler", "cluster") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {scheduler!r} ({error}). Start one with `dask scheduler`, and "
            "give its address as tcp://HOST:PORT."
        ) from None
    with client:
        yield client


def check_workers(client: Any) -> None:
    """Refuse early if a worker has another package. One that is starting or stopping is left to its tasks' check."""

    def describe() -> dict[str, str]:
        # Defined here so that it travels by value, and runs on a worker that has any version of this package.
        import importlib

        try:
            return importlib.import_module("dcips_jax.engine.cluster").signature()
        except (ImportError, AttributeError):
            return {"dcips-jax": "missing, or another version"}

    for found in client.run(describe, on_error="ignore").values():
        _check_signature(signature(), found)


@functools.cache
def signature() -> dict[str, str]:
    """What determines a job's sums."""
    versions = {name: metadata.version(name) for name in ("dcips-jax", "jax", "jaxlib")}
    return versions | {"the checksum of dcips-jax's source": source_checksum()}


def cluster_chunks(client: Any, job: Job, start: int, stop: int, chunk_size: int | None) -> Chunks:
    from concurrent.futures import CancelledError

    from distributed import KilledWorker

    def window() -> int:
        return max(4 * sum(client.nthreads().values()), 4)

    size = chunk_size or max(_TASK_ROUNDS // job.rounds, 1)
    try:
        # A task that returns the parcel, unlike scattered data, is run again when the worker that holds it dies.
        shared = client.submit(bytes, parcels.pack(job), pure=False)
        submit = functools.partial(client.submit, _run_checked, signature(), shared, pure=False)
        yield from in_order(submit, functools.partial(_wait, client), start, stop, size, window)
    except (KilledWorker, CancelledError, OSError, ImportError) as error:
        raise InputError(
            f"The cluster failed: {error}. Check that the scheduler is up and that its workers have this version "
            "of the package and enough memory, then run again."
        ) from None


def _wait(client: Any, future: Any) -> Sums:
    """The future's result. Workers may be waiting in a batch queue, so their absence is said and is no error."""
    due = 0.0
    while True:
        try:
            return future.result(timeout=_POLL_SECONDS)
        except TimeoutError:
            if future.done():
                return future.result()
        if time.monotonic() >= due and not client.nthreads():
            due = time.monotonic() + _REMINDER_SECONDS
            logging.getLogger(__name__).warning(
                "The scheduler has no workers; waiting for one. Start one with `dask worker`, or press Ctrl-C."
            )


def _run_checked(expected: dict[str, str], parcel: bytes, start: int, stop: int) -> Sums:
    """A worker can join at any time, so every task checks it."""
    _check_signature(expected, signature())
    return run_range(parcels.unpack(parcel), start, stop)


def _check_signature(ours: dict[str, str], theirs: dict[str, str]) -> None:
    for name, version in ours.items():
        if theirs.get(name) != version:
            raise InputError(
                f"A worker differs from this process: {name} is {theirs.get(name)} there and {version} here. Its "
                "results cannot be mixed with ours; install the same versions everywhere, and restart the workers."
            )
