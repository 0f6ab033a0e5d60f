"""Carry each of a study's jobs to its number of repetitions, checkpointing on the way.

A study opens a runner with `open_runner`. For each setting in turn it calls `resume` and then `advance`, and at the
end it gives its tables to `runner.claim.finish`.
"""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from dcips_jax.backend.memory import return_freed_memory
from dcips_jax.engine import cluster
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.claims import Claim, claim_folder
from dcips_jax.engine.devices import ChunkSums, Job, Sums, add, local_chunks
from dcips_jax.engine.folder import RunFolder, RunRecord
from dcips_jax.engine.interrupts import never_lost
from dcips_jax.engine.sameness import sums_agree
from dcips_jax.errors import InputError, check_integer, inform, warn

if TYPE_CHECKING:
    from distributed import Client

MAX_REPETITIONS = 2 * 10**9

#: Called with the rounds simulated so far, and their total.
Progress = Callable[[int, int], None]

AnyJob = TypeVar("AnyJob", bound=Job)

# Checkpoints are at least a second apart. On a slow disk or with a large grid they are rarer, so that writing them
# takes a twentieth of the time.
_CHECKPOINT_SECONDS = 1.0
_WORK_PER_WRITE = 20


class Execution(NamedTuple):
    """Where and how a study runs. None of it changes the result."""

    out: str | os.PathLike[str] | None = None  # The run folder.
    scheduler: "str | Client | None" = None  # The address of a Dask scheduler, or a client of one.
    chunk_size: int | None = None  # Repetitions in each range that a thread or a worker is given.
    progress: Progress | None = None


@dataclasses.dataclass
class Runner:
    """Runs the jobs of one study, here or on a cluster. A setting is known by its index."""

    claim: Claim | None  # None if the run has no folder.
    client: "Client | None"  # None if the run is on this machine.
    execution: Execution
    rounds: Sequence[int]  # Of each setting's logs.
    goals: list[int]  # Each setting's repetitions, as far as they are known.

    def resume(self, setting: int, job: AnyJob) -> tuple[AnyJob, Checkpoint]:
        """Return the job that continues a setting, and the state to continue from.

        Saved sums are measured from the arrays that were fixed when they began, so the job takes those over.
        """
        saved = None
        if self.claim is not None:
            saved = self.claim.folder.read_checkpoint(setting)
        if saved is None:
            return job, Checkpoint(done=0, fixed=job.fixed, sums={})

        fixed = job.fixed | saved.fixed
        return job.with_fixed(fixed), saved._replace(fixed=fixed)

    def advance(self, setting: int, job: Job, state: Checkpoint, stop: int) -> Checkpoint:
        """Add repetitions to `state` until it holds `stop`. However this ends, the work that is done is saved."""
        self.goals[setting] = stop
        goal_rounds = [goal * rounds for goal, rounds in zip(self.goals, self.rounds, strict=True)]
        earlier_rounds = sum(goal_rounds[:setting])
        total_rounds = sum(goal_rounds)

        saved_repetitions = state.done
        checkpoint_due = time.monotonic() + _CHECKPOINT_SECONDS

        with contextlib.closing(self._chunks(job, state.done, stop)) as chunks:
            try:
                for done, sums in chunks:
                    state = state._replace(done=done, sums=add(state.sums, sums))

                    if time.monotonic() >= checkpoint_due:
                        checkpoint_due = self._save(setting, state)
                        saved_repetitions = done

                    if self.execution.progress is not None:
                        simulated_rounds = earlier_rounds + done * self.rounds[setting]
                        self.execution.progress(simulated_rounds, total_rounds)
            finally:
                if state.done > saved_repetitions:
                    self._save(setting, state)

        if len(self.rounds) > 1:
            return_freed_memory()
        return state

    def verify(self, folder: RunFolder, make_job: Callable[[int], Job], revised: Sequence[str] = ()) -> None:
        """Compute a folder's sums again, and refuse code that no longer gives them.

        Once every setting has passed, the new sums replace the saved ones, so that no change, however small, is ever
        mixed in. Integer counts may come out differently. `revised` names the definitions whose new revision is the
        reason to compute again, if any.
        """
        culprit = "your estimator or environment"
        if revised:
            names = " and ".join(revised)
            culprit = f"with today's definition of {names}, the study"
            inform(
                "recomputing",
                f"{folder.path} holds sums from another definition of {names}, so its saved repetitions are "
                "computed again, and replace them.",
            )

        verified = {}
        for setting in range(len(self.rounds)):
            if folder.read_checkpoint(setting, quiet=True) is None:
                continue

            checkpoint = self._recompute(setting, make_job(setting))
            if checkpoint is None:
                raise InputError(
                    f"{folder.path} was made with other code: {culprit} no longer gives its results. "
                    "Choose another folder."
                )
            verified[setting] = checkpoint

        for setting, checkpoint in verified.items():
            folder.replace_checkpoint(setting, checkpoint)

    def _recompute(self, setting: int, job: Job) -> Checkpoint | None:
        """Return the setting's saved repetitions as `job` gives them, or None if they differ by more than rounding."""
        job_as_saved, saved = self.resume(setting, job)
        inform("verifying", f"Checking that the code still gives the {saved.done:,} saved repetitions.")

        sums = self._total(job_as_saved, saved.done)
        if not sums_agree(job.telling_sums(saved.sums), job.telling_sums(sums)):
            return None

        # The comparison had to measure from the saved arrays. What is kept measures from the job's own.
        same_fixed = all(np.array_equal(array, saved.fixed[name]) for name, array in job.fixed.items())
        if not same_fixed:
            sums = self._total(job, saved.done)

        return Checkpoint(done=saved.done, fixed=saved.fixed | job.fixed, sums=sums)

    def _save(self, setting: int, state: Checkpoint) -> float:
        """Write a checkpoint, if the run has a folder. Return the time at which the next one is due."""
        began = time.monotonic()
        if self.claim is not None:
            self.claim.folder.write_checkpoint(setting, state)

        writing_seconds = time.monotonic() - began
        return began + max(_CHECKPOINT_SECONDS, _WORK_PER_WRITE * writing_seconds)

    def _total(self, job: Job, stop: int) -> Sums:
        total: Sums = {}
        with contextlib.closing(self._chunks(job, 0, stop)) as chunks:
            for _, sums in chunks:
                total = add(total, sums)
        return total

    def _chunks(self, job: Job, start: int, stop: int) -> ChunkSums:
        size = self.execution.chunk_size
        if self.client is None:
            return local_chunks(job, start, stop, size)
        return cluster.cluster_chunks(self.client, job, start, stop, size)


@contextlib.contextmanager
def open_runner(
    record: RunRecord,
    rounds: Sequence[int],
    execution: Execution,
    make_job: Callable[[int], Job],
) -> Iterator[Runner]:
    """Connect to the cluster and claim the folder, where the execution has them, and yield a runner.

    Args:
        record: What the folder records of the run.
        rounds: The rounds in a log of each setting.
        execution: Where and how to run.
        make_job: Gives the job of a setting, by its index. It is called only to compute saved sums again.
    """
    if execution.chunk_size is not None:
        chunk_size = check_integer("chunk_size", execution.chunk_size, 1, MAX_REPETITIONS)
        execution = execution._replace(chunk_size=chunk_size)

    with never_lost(), contextlib.ExitStack() as stack:
        client = stack.enter_context(cluster.connect(execution.scheduler))
        on_cluster = client is not None
        if on_cluster:
            cluster.check_workers(client)

        claim = None
        if execution.out is not None:
            claim = stack.enter_context(claim_folder(Path(execution.out), record, on_cluster))

        # With a precision, a setting's goal is not known until it runs.
        goal = 0 if record.precision else record.repetitions
        runner = Runner(claim=claim, client=client, execution=execution, rounds=rounds, goals=[goal] * len(rounds))

        try:
            if claim is not None:
                # The manifest vouches for the checkpoints, so it is written once they have all been replaced.
                if claim.unverified or claim.revised:
                    runner.verify(claim.folder, make_job, claim.revised)
                claim.folder.write_manifest(claim.manifest, record.arrays)
            yield runner
        except KeyboardInterrupt:
            if claim is not None:
                warn("interrupted", f"Finished work is saved in {execution.out}; the same command resumes it.")
            raise
