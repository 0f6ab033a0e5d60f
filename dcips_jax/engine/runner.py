"""Carry each of a study's jobs to the requested number of repetitions, checkpointing on the way."""

import contextlib
import ctypes
import dataclasses
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dcips_jax.engine.cluster import cluster_chunks, connect
from dcips_jax.engine.devices import Job, add, local_chunks
from dcips_jax.engine.folder import Checkpoint, RunFolder, claim
from dcips_jax.errors import check_integer
from dcips_jax.studies.study import MAX_REPETITIONS, Study

Progress = Callable[[int, int], None]  # Called with the rounds simulated so far, and their total.
_CHECKPOINT_SECONDS = 1.0


@dataclasses.dataclass
class Runner:
    study: Study
    folder: RunFolder | None
    client: Any
    chunk_size: int | None
    progress: Progress | None

    def run(self, setting: int, make_job: Callable[[np.ndarray], Job], centre: Callable[[], np.ndarray]) -> Checkpoint:
        """`centre` fixes what the job measures from; a resumed run keeps the one it began with."""
        state = (self.folder and self.folder.read_checkpoint(setting)) or Checkpoint(0, centre(), {})
        job, stop, saved = make_job(state.centre), self.study.repetitions, state.done
        if self.client is None:
            chunks = local_chunks(job, state.done, stop, self.chunk_size)
        else:
            chunks = cluster_chunks(self.client, job, state.done, stop, self.chunk_size)
        rounds = [environment.rounds for _, environment in self.study.settings]
        before, total, due = (
            stop * sum(rounds[:setting]),
            stop * sum(rounds),
            time.monotonic() + _CHECKPOINT_SECONDS,
        )
        try:
            for done, sums in chunks:
                state = Checkpoint(done, state.centre, add(state.sums, sums))
                if self.folder and (now := time.monotonic()) >= due:
                    self.folder.write_checkpoint(setting, state)
                    # A slow disk or a large grid gets rarer checkpoints, at a twentieth of the time.
                    saved, due = done, now + max(_CHECKPOINT_SECONDS, 20 * (time.monotonic() - now))
                if self.progress:
                    self.progress(before + done * rounds[setting], total)
        finally:
            with contextlib.closing(chunks):
                if self.folder and state.done > saved:
                    self.folder.write_checkpoint(setting, state)
        if len(rounds) > 1:
            _return_freed_memory()
        return state


def _return_freed_memory() -> None:
    """glibc keeps what XLA's compiler threads free, which adds up to a gigabyte over a study of many shapes."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


@contextlib.contextmanager
def open_runner(
    study: Study,
    description: dict[str, Any],
    out: str | os.PathLike[str] | None,
    scheduler: Any,
    chunk_size: int | None,
    progress: Progress | None,
) -> Iterator[Runner]:
    if chunk_size is not None:
        chunk_size = check_integer("chunk_size", chunk_size, 1, MAX_REPETITIONS)
    with contextlib.ExitStack() as stack:
        client, folder = stack.enter_context(connect(scheduler)), None
        if out is not None:
            folder = stack.enter_context(claim(Path(out), description, study.repetitions, client is not None))
        try:
            yield Runner(study, folder, client, chunk_size, progress)
        except KeyboardInterrupt:
            if folder:
                logging.getLogger(__name__).warning(f"Finished work is saved in {out}; the same command resumes it.")
            raise
