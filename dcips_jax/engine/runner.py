"""Carry each of a study's jobs to its number of repetitions, checkpointing on the way."""

import contextlib
import ctypes
import dataclasses
import functools
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dcips_jax.engine import cluster
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.devices import Chunks, Job, add, local_chunks
from dcips_jax.engine.folder import Claim, Request, claim
from dcips_jax.engine.interrupts import never_lost
from dcips_jax.errors import InputError, check_integer

MAX_REPETITIONS = 2 * 10**9

Progress = Callable[[int, int], None]  # Called with the rounds simulated so far, and their total.
_CHECKPOINT_SECONDS = 1.0
_logger = logging.getLogger(__name__)


class Execution(NamedTuple):
    """Where and how a study runs. None of it changes the result."""

    out: str | os.PathLike[str] | None = None
    scheduler: Any = None
    chunk_size: int | None = None
    progress: Progress | None = None


@dataclasses.dataclass
class Runner:
    claim: Claim | None
    client: Any
    execution: Execution
    rounds: Sequence[int]  # Of each setting's logs.
    goals: list[int]  # Each setting's repetitions, as far as they are known.

    def resume(self, setting: int, fixed: dict[str, np.ndarray]) -> Checkpoint:
        """The saved state. `fixed` is what the job measures from; a resumed run keeps what it began with."""
        saved = self.claim and self.claim.folder.read_checkpoint(setting)
        return saved._replace(fixed=fixed | saved.fixed) if saved else Checkpoint(0, fixed, {})

    def verify(self, job: Job, state: Checkpoint) -> None:
        """Where a folder cannot tell whether the user's own code has changed, its sums are computed again."""
        if self.claim and self.claim.unverified and state.done:
            _logger.info(f"Checking that your own code still gives the {state.done:,} saved repetitions.")
            again = functools.reduce(add, (sums for _, sums in self._chunks(job, 0, state.done)))
            for name, saved in state.sums.items():
                if not np.allclose(again[name], saved, 1e-3, 1e-5 * np.abs(np.nan_to_num(saved)).max(), equal_nan=True):
                    raise InputError(
                        f"{self.claim.folder.path} was made with other code: your estimator or environment no "
                        "longer gives its results. Choose another folder."
                    )

    def advance(self, setting: int, job: Job, state: Checkpoint, stop: int) -> Checkpoint:
        self.goals[setting], saved, due = stop, state.done, time.monotonic() + _CHECKPOINT_SECONDS
        work = [goal * rounds for goal, rounds in zip(self.goals, self.rounds, strict=True)]
        before, total = sum(work[:setting]), sum(work)
        chunks = self._chunks(job, state.done, stop)
        try:
            for done, sums in chunks:
                state = Checkpoint(done, state.fixed, add(state.sums, sums))
                if self.claim and (now := time.monotonic()) >= due:
                    self.claim.folder.write_checkpoint(setting, state)
                    # A slow disk or a large grid gets rarer checkpoints, at a twentieth of the time.
                    saved, due = done, now + max(_CHECKPOINT_SECONDS, 20 * (time.monotonic() - now))
                if self.execution.progress:
                    self.execution.progress(before + done * self.rounds[setting], total)
        finally:
            with contextlib.closing(chunks):
                if self.claim and state.done > saved:
                    self.claim.folder.write_checkpoint(setting, state)
        if len(self.rounds) > 1:
            _return_freed_memory()
        return state

    def _chunks(self, job: Job, start: int, stop: int) -> Chunks:
        if self.client is None:
            return local_chunks(job, start, stop, self.execution.chunk_size)
        return cluster.cluster_chunks(self.client, job, start, stop, self.execution.chunk_size)


def _return_freed_memory() -> None:
    """glibc keeps what XLA's compiler threads free, which adds up to a gigabyte over a study of many shapes."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


@contextlib.contextmanager
def open_runner(request: Request, rounds: Sequence[int], execution: Execution) -> Iterator[Runner]:
    if execution.chunk_size is not None:
        execution = execution._replace(chunk_size=check_integer("chunk_size", execution.chunk_size, 1, MAX_REPETITIONS))
    with never_lost(), contextlib.ExitStack() as stack:
        client, held = stack.enter_context(cluster.connect(execution.scheduler)), None
        if client is not None:
            cluster.check_workers(client, request.code)
        if execution.out is not None:
            held = stack.enter_context(claim(Path(execution.out), request, client is not None))
        try:
            yield Runner(
                held, client, execution, rounds, [0 if request.precision else request.repetitions] * len(rounds)
            )
        except KeyboardInterrupt:
            if held:
                _logger.warning(f"Finished work is saved in {execution.out}; the same command resumes it.")
            raise
