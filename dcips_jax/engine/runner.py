"""Carry each of a study's jobs to its number of repetitions, checkpointing on the way.

The driver opens a runner with `open_runner`. For each batch of settings it calls `resume` on every one, and then
`advance` on them all. At the end it gives its tables to `runner.folder.finish`.
"""

import contextlib
import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dcips_jax.backend import hardware
from dcips_jax.engine import cluster, saved_truth
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.code_changes import sums_agree
from dcips_jax.engine.folder import RunFolder, RunRecord
from dcips_jax.engine.interrupts import never_lost
from dcips_jax.engine.local import Chunks, local_chunks
from dcips_jax.engine.resumption import LockedFolder, lock_folder
from dcips_jax.errors import InputError, check_integer, inform, warn
from dcips_jax.kernels.job import Fixed, Job

if TYPE_CHECKING:
    from distributed import Client

MAX_REPETITIONS = 2 * 10**9

#: Called with the rounds simulated so far, and their total.
Progress = Callable[[int, int], None]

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

    def on_own_devices(self) -> contextlib.AbstractContextManager[None]:
        """A cluster's client works on its CPU, and leaves any card of its machine to the workers."""
        return contextlib.nullcontext() if self.scheduler is None else hardware.on_host()


@dataclasses.dataclass(kw_only=True)
class SettingRun:
    """A setting on its way to a number of repetitions."""

    setting: int
    job: Job  # Of this setting alone.
    state: Checkpoint
    goal: int
    saved: int  # The repetitions in its newest checkpoint.

    @property
    def is_going(self) -> bool:
        return self.state.done < self.goal


@dataclasses.dataclass
class Runner:
    """Runs the jobs of one study, here or on a cluster. A setting is known by its index."""

    folder: LockedFolder | None  # None if the run has no folder.
    client: "Client | None"  # None if the run is on this machine.
    execution: Execution
    rounds: Sequence[int]  # Of each setting's logs.
    best_truth: Callable[[int], Fixed]  # A setting's, from the largest sample.
    goals: list[int]  # Each setting's repetitions, as far as they are known.
    simulated_rounds: int = 0  # Of the settings that have been advanced, with what they had saved before.
    checkpoint_due: float = 0.0  # By `time.monotonic`.

    def resume(self, setting: int, job: Job, goal: int) -> SettingRun:
        """Return a setting's run, from wherever its checkpoint stands.

        Its saved repetitions are computed again if they were measured from a true value that is no longer precise
        enough, or if it keeps estimates and has none of theirs.
        """
        run = self._as_saved(setting, job, goal)
        if self.folder is None:
            return run

        done = run.state.done
        saved = run.state.fixed
        (today,) = job.fixed
        are_sums_stale = False
        if saved_truth.is_outgrown(saved, today):
            are_sums_stale = job.kernel.sums_read_truth and not np.array_equal(saved["truth"], today["truth"])
            run.state = run.state._replace(fixed=saved_truth.refined(saved, today))
            run.job = dataclasses.replace(job, fixed=[run.state.fixed])

        if are_sums_stale:
            reason = "A longer run needs a more precise true value"
            run.job = job  # It has today's bins too.
        elif job.keeps and done and not run.state.kept:
            reason = "The run began without keep_estimates"
        else:
            return run

        inform("recomputing", f"{reason}, so {done:,} repetitions are run again.")
        run.state = self._computed(run.job, done, run.state.fixed | run.job.fixed[0])
        self.folder.files.replace_checkpoint(setting, run.state)
        return run

    def _as_saved(self, setting: int, job: Job, goal: int) -> SettingRun:
        """Saved sums are measured from the arrays that were fixed when they began, so the job takes those over."""
        state = Checkpoint(done=0, fixed=job.fixed[0], sums={})
        saved = None if self.folder is None else self.folder.files.read_checkpoint(setting)
        if saved is not None:
            fixed = saved_truth.taken_over(saved.fixed, state.fixed, functools.partial(self.best_truth, setting))
            state = saved._replace(fixed=fixed, kept=saved.kept if job.keeps else ())
            job = dataclasses.replace(job, fixed=[state.fixed])
        return SettingRun(setting=setting, job=job, state=state, goal=goal, saved=state.done)

    def advance(self, runs: Sequence[SettingRun], review: Callable[[SettingRun], None] | None = None) -> None:
        """Carry the settings of one batch to their goals. However this ends, the work that is done is saved.

        `review` is shown each run that is at its goal, and may raise that.
        """
        self.simulated_rounds += sum(run.state.done * run.job.rounds for run in runs)
        self.checkpoint_due = time.monotonic() + _CHECKPOINT_SECONDS

        try:
            self._review(runs, review)
            while going := [run for run in runs if run.is_going]:
                self._advance_slowest(runs)
                self._review(going, review)
        finally:
            self._save(runs)

    def verify(self, folder: RunFolder, make_job: Callable[[int], Job], revised: Sequence[str]) -> None:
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

            checkpoint = self._recompute(setting, make_job(setting), revised)
            if checkpoint is None:
                raise InputError(
                    f"{folder.path} was made with other code: {culprit} no longer gives its results. "
                    "Choose another folder."
                )
            verified[setting] = checkpoint

        for setting, checkpoint in verified.items():
            folder.replace_checkpoint(setting, checkpoint)

    def _recompute(self, setting: int, job: Job, revised: Sequence[str]) -> Checkpoint | None:
        """Return the setting's saved repetitions as `job` gives them, or None if they differ by more than rounding."""
        run = self._as_saved(setting, job, goal=0)
        saved = run.state

        again = None
        expected = job.kernel.comparable_sums(saved.sums, revised)
        if expected:
            inform("verifying", f"Checking that the code still gives the {saved.done:,} saved repetitions.")
            again = self._computed(run.job, saved.done, saved.fixed)
            if not sums_agree(expected, job.kernel.comparable_sums(again.sums, revised)):
                return None

        # The comparison had to measure from the saved arrays. What is kept measures from the job's own, unless the
        # saved true value is the better one.
        (fixed,) = job.fixed
        if standing := saved_truth.still_standing(saved.fixed, fixed):
            fixed = (fixed if revised else saved.fixed) | standing
            job = dataclasses.replace(job, fixed=[fixed])
        same_fixed = all(np.array_equal(array, saved.fixed[name]) for name, array in fixed.items())
        if again is None or not same_fixed:
            return self._computed(job, saved.done, saved.fixed | fixed)
        return again

    def _review(self, runs: Sequence[SettingRun], review: Callable[[SettingRun], None] | None) -> None:
        for run in runs:
            if review is not None and not run.is_going:
                review(run)
            self.goals[run.setting] = run.goal

    def _advance_slowest(self, runs: Sequence[SettingRun]) -> None:
        """Run the unfinished settings that have done the least, until one is at its goal or they reach another."""
        going = [run for run in runs if run.is_going]
        start = min(run.state.done for run in going)
        slowest = [run for run in going if run.state.done == start]

        goals = [run.goal for run in slowest]
        ahead = [run.state.done for run in going if run.state.done > start]
        stop = min(goals + ahead)
        total_rounds = sum(goal * rounds for goal, rounds in zip(self.goals, self.rounds, strict=True))

        job = Job.join([run.job for run in slowest])
        with contextlib.closing(self._chunks(job, start, stop)) as chunks:
            for done, by_setting in chunks:
                new_repetitions = done - slowest[0].state.done
                for run, tally in zip(slowest, by_setting, strict=True):
                    run.state = run.state.followed_by(tally, done)

                if time.monotonic() >= self.checkpoint_due:
                    self._save(runs)

                # Progress is told of every chunk of every setting, as it is where they run apart.
                for run in slowest:
                    self.simulated_rounds += new_repetitions * run.job.rounds
                    if self.execution.progress is not None:
                        self.execution.progress(self.simulated_rounds, total_rounds)

    def _save(self, runs: Sequence[SettingRun]) -> None:
        """Write a checkpoint of each run that has moved, if the run has a folder."""
        began = time.monotonic()
        for run in runs:
            if self.folder is not None and run.state.done > run.saved:
                self.folder.files.write_checkpoint(run.setting, run.state)
                run.saved = run.state.done

        writing_seconds = time.monotonic() - began
        self.checkpoint_due = began + max(_CHECKPOINT_SECONDS, _WORK_PER_WRITE * writing_seconds)

    def _computed(self, job: Job, stop: int, fixed: Fixed) -> Checkpoint:
        """The checkpoint of one setting's first repetitions."""
        state = Checkpoint(done=0, fixed=fixed, sums={})
        with contextlib.closing(self._chunks(job, 0, stop)) as chunks:
            for done, (tally,) in chunks:
                state = state.followed_by(tally, done)
        return state

    def _chunks(self, job: Job, start: int, stop: int) -> Chunks:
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
    """Connect to the cluster and lock the folder, where the execution has them, and yield a runner.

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

        folder = None
        if execution.out is not None:
            folder = stack.enter_context(lock_folder(Path(execution.out), record, on_cluster))

        # With a precision, a setting's goal is not known until it runs.
        goal = 0 if record.precision else record.repetitions
        runner = Runner(
            folder=folder,
            client=client,
            execution=execution,
            rounds=rounds,
            best_truth=record.best_truth,
            goals=[goal] * len(rounds),
        )

        try:
            if folder is not None:
                # The manifest vouches for the checkpoints, so it is written once they have all been replaced.
                if folder.unverified or folder.revised:
                    runner.verify(folder.files, make_job, folder.revised)
                folder.files.write_manifest(folder.manifest, record.arrays)
            yield runner
        except KeyboardInterrupt:
            if folder is not None:
                warn("interrupted", f"Finished work is saved in {execution.out}; the same command resumes it.")
            raise
