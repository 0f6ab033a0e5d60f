"""Run ranges of repetitions on a Dask cluster."""

import contextlib
import functools
import logging
from collections.abc import Iterator
from typing import Any

from dcips_jax.engine.devices import Chunks, Job, in_order, run_range
from dcips_jax.errors import InputError, missing_extra

_TASK_ROUNDS = 2**22  # Enough work in a task to hide the scheduler's overhead.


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


def cluster_chunks(client: Any, job: Job, start: int, stop: int, chunk_size: int | None) -> Chunks:
    from concurrent.futures import CancelledError

    import cloudpickle
    from distributed import KilledWorker

    def window() -> int:
        return max(4 * sum(client.nthreads().values()), 4)

    size = chunk_size or max(_TASK_ROUNDS // job.logs.rounds, 1)
    try:
        if not client.nthreads():
            logging.getLogger(__name__).warning("The scheduler has no workers yet; waiting for one.")
        # A task, unlike scattered data, is computed again when the worker that holds it dies.
        shared = client.submit(cloudpickle.loads, cloudpickle.dumps(job), pure=False)
        submit = functools.partial(client.submit, run_range, shared, pure=False)
        yield from in_order(submit, start, stop, size, window)
    except (KilledWorker, CancelledError, OSError, ImportError) as error:
        raise InputError(
            f"The cluster failed: {error}. Check that the scheduler is up and that its workers have this "
            "package and enough memory, then run again."
        ) from None
