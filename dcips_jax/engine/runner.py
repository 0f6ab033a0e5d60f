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
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dcips_jax.engine import cluster
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.devices import Chunks, Job, Sums, add, local_chunks
from dcips_jax.engine.folder import Claim, RunFolder, RunRecord, claim
from dcips_jax.engine.interrupts import never_lost
from dcips_jax.engine.sameness import sums_agree
from dcips_jax.errors import InputError, check_integer, inform

MAX_REPETITIONS = 2 * 10**9

Progress = Callable[[int, int], None]  # Called with the rounds simulated so far, and their total.
AnyJob = TypeVar("AnyJob", bound=Job)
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

    def resume(self, setting: int, job: AnyJob) -> tuple[AnyJob, Checkpoint]:
        """The saved state, and the job that continues it. A resumed run keeps measuring from what it began with."""
        saved = self.claim and self.claim.folder.read_checkpoint(setting)
        if not saved:
            return job, Checkpoint(0, job.fixed, {})
        fixed = job.fixed | saved.fixed
        return job.with_fixed(fixed), saved._replace(fixed=fixed)

    def verify(self, folder: RunFolder, make_job: Callable[[int], Job], revised: Sequence[str] = ()) -> None:
        """Compute a folder's sums again, and refuse code that no longer gives them.

        The new sums then replace the saved ones, so that no change, however small, is ever mixed in. Integer
        counts may come out differently. `revised` names the definitions whose new revision is the occasion, if any.
        """
        if revised:
            inform(
                "recomputing",
                f"{folder.path} holds sums from another definition of {' and '.join(revised)}, so its saved "
                "repetitions are computed again, and replace them.",
            )

        verified = {}
        for setting in range(len(self.rounds)):
            if folder.read_checkpoint(setting, quiet=True) is None:
                continue
            job = make_job(setting)
            as_saved, saved = self.resume(setting, job)
            _logger.info(f"Checking that the code still gives the {saved.done:,} saved repetitions.")
            sums = self._total(as_saved, saved.done)
            if not sums_agree(saved.sums, sums):
                culprit = "your estimator or environment"
                if revised:
                    culprit = f"with today's definition of {' and '.join(revised)}, the study"
                raise InputError(
                    f"{folder.path} was made with other code: {culprit} no longer gives its results. "
                    "Choose another folder."
                )
            if not all(np.array_equal(values, saved.fixed[name]) for name, values in job.fixed.items()):
                sums = self._total(job, saved.done)
            verified[setting] = Checkpoint(saved.done, saved.fixed | job.fixed, sums)

        for setting, checkpoint in verified.items():
            folder.replace_checkpoint(setting, checkpoint)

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

    def _total(self, job: Job, stop: int) -> Sums:
        with contextlib.closing(self._chunks(job, 0, stop)) as chunks:
            return functools.reduce(add, (sums for _, sums in chunks))

    def _chunks(self, job: Job, start: int, stop: int) -> Chunks:
        if self.client is None:
            return local_chunks(job, start, stop, self.execution.chunk_size)
        return cluster.cluster_chunks(self.client, job, start, stop, self.execution.chunk_size)


def _return_freed_memory() -> None:
    """glibc keeps what XLA's compiler threads free, which adds up to a gigabyte over a study of many shapes."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


@contextlib.contextmanager
def open_runner(
    request: RunRecord, rounds: Sequence[int], execution: Execution, make_job: Callable[[int], Job]
) -> Iterator[Runner]:
    """A runner for settings whose logs have these `rounds`. `make_job` gives the job of a setting, by its number."""
    if execution.chunk_size is not None:
        execution = execution._replace(chunk_size=check_integer("chunk_size", execution.chunk_size, 1, MAX_REPETITIONS))
    with never_lost(), contextlib.ExitStack() as stack:
        client, held = stack.enter_context(cluster.connect(execution.scheduler)), None
        if client is not None:
            cluster.check_workers(client)
        if execution.out is not None:
            held = stack.enter_context(claim(Path(execution.out), request, client is not None))
        goals = [0 if request.precision else request.repetitions] * len(rounds)
        runner = Runner(held, client, execution, rounds, goals)
        try:
            if held:
                # The manifest vouches for the checkpoints, so it is written once they have all been replaced.
                if held.unverified or held.revised:
                    runner.verify(held.folder, make_job, held.revised)
                held.folder.write_manifest(held.manifest, request.arrays)
            yield runner
        except KeyboardInterrupt:
            if held:
                _logger.warning(f"Finished work is saved in {execution.out}; the same command resumes it.")
            raise
