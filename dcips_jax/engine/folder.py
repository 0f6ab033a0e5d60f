"""The run folder: what was run, checkpoints to resume from, and the result tables."""

import contextlib
import io
import json
import logging
import platform
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import jax
import numpy as np
import polars as pl

from dcips_jax.engine.repetitions import GENERATOR
from dcips_jax.errors import InputError
from dcips_jax.tables.write import to_csv, write_atomically

FORMAT = 1
_OUR_FILES = ("table.csv", "table.parquet", "pairs.csv", "pairs.parquet", "checkpoints")
_logger = logging.getLogger(__name__)


class Checkpoint(NamedTuple):
    done: int  # Repetitions 0 to done - 1 are in `sums`.
    centre: np.ndarray  # What the summed values are measured from.
    sums: dict[str, np.ndarray]


class RunFolder(NamedTuple):
    path: Path

    def read_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / "run.json").read_bytes())
            version, _ = int(manifest["format"]), manifest["study"]["command"]
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.path} has no readable run.json; give a folder written by --out, or restore that file."
            ) from None
        if version > FORMAT:
            raise InputError(f"{self.path} has format {version}, and this release reads up to {FORMAT}; upgrade it.")
        return manifest

    def read_table(self, name: str) -> pl.DataFrame:
        try:
            return pl.read_parquet((self.path / f"{name}.parquet").read_bytes())
        except (OSError, pl.exceptions.PolarsError):
            raise InputError(
                f"{self.path} has no readable {name}.parquet: the run is unfinished or the file is damaged. "
                "Run the same command again to finish it."
            ) from None

    def read_checkpoint(self, setting: int, quiet: bool = False) -> Checkpoint | None:
        """The newest checkpoint that passes its checksums."""
        for path in self._checkpoint_paths(setting):
            if path.exists():
                try:
                    with np.load(io.BytesIO(path.read_bytes())) as file:
                        arrays = dict(file)
                    if sorted(arrays) != arrays.pop("names").tolist():
                        raise KeyError
                    return Checkpoint(int(arrays.pop("done")), arrays.pop("centre"), arrays)
                except Exception:  # A damaged archive can fail in nearly any way.
                    if not quiet:
                        _logger.warning(f"{path} is damaged; the work since the last good checkpoint is redone.")
        return None

    def write_checkpoint(self, setting: int, checkpoint: Checkpoint) -> None:
        arrays: dict[str, Any] = {"done": checkpoint.done, "centre": checkpoint.centre, **checkpoint.sums}
        buffer = io.BytesIO()
        np.savez(buffer, names=sorted([*arrays, "names"]), **arrays)
        current, previous = self._checkpoint_paths(setting)
        with self.writing():
            current.parent.mkdir(exist_ok=True)
            write_atomically(current, buffer.getvalue(), keep_old_as=previous)

    def write_tables(self, tables: Mapping[str, pl.DataFrame]) -> None:
        with self.writing():
            for name, table in tables.items():
                buffer = io.BytesIO()
                table.write_parquet(buffer)
                write_atomically(self.path / f"{name}.parquet", buffer.getvalue())
                write_atomically(self.path / f"{name}.csv", to_csv(table).encode())

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror or error}. Earlier checkpoints are intact; mend "
                "that, and run the same command to resume from the last one."
            ) from None

    def check_study(self, study: dict[str, Any]) -> None:
        if (self.path / "run.json").exists():
            if difference := _difference(self.read_manifest()["study"], study, "study"):
                raise InputError(f"{self.path} holds a different study: {difference}. Choose another folder.")
        elif clashes := [name for name in _OUR_FILES if (self.path / name).exists()]:
            raise InputError(f"{self.path} is not a run folder but holds {clashes[0]}. Choose another folder.")

    def _checkpoint_paths(self, setting: int) -> tuple[Path, Path]:
        folder = self.path / "checkpoints"
        return folder / f"{setting}.npz", folder / f"{setting}.previous.npz"


@contextlib.contextmanager
def claim(path: Path, study: dict[str, Any], repetitions: int, on_cluster: bool) -> Iterator[RunFolder]:
    """Hold a folder for one study. The operating system frees the lock if the process dies."""
    folder = RunFolder(path)
    folder.check_study(study)
    lock = filelock.FileLock(path / ".lock", blocking=False)
    with folder.writing():
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(f"Another process is using {path}; wait for it, or choose another folder.") from None
    try:
        folder.check_study(study)
        saved = (folder.read_checkpoint(setting, quiet=True) for setting in range(len(study["settings"])))
        done = [checkpoint.done for checkpoint in saved if checkpoint]
        if max(done, default=0) > repetitions:
            raise InputError(
                f"{path} already holds {max(done):,} repetitions; ask for at least as many, or choose another folder."
            )
        if done:
            total = repetitions * len(study["settings"])
            _logger.info(f"Resuming {path}: {sum(done):,} of {total:,} repetitions are in its checkpoints.")
        manifest = {
            "format": FORMAT,
            "repetitions": repetitions,
            "generator": GENERATOR,
            "device": "Dask cluster" if on_cluster else f"{jax.local_device_count()} x {jax.devices()[0].device_kind}",
            "versions": {"python": platform.python_version()}
            | {name: metadata.version(name) for name in ("dcips-jax", "jax", "jaxlib", "numpy", "scipy", "polars")},
            "study": study,
        }
        with folder.writing():
            write_atomically(path / "run.json", json.dumps(manifest, indent=1).encode() + b"\n")
        yield folder
    finally:
        lock.release()


def _difference(saved: Any, asked: Any, where: str) -> str | None:
    """The first place where two JSON values differ."""
    if saved == asked:
        return None
    if isinstance(saved, list) and isinstance(asked, list):
        if len(saved) != len(asked):
            return f"{where} has {len(saved)} entries there and {len(asked)} here"
        return next(filter(None, (_difference(old, new, where) for old, new in zip(saved, asked, strict=True))))
    if isinstance(saved, dict) and isinstance(asked, dict):
        return next(filter(None, (_difference(saved.get(key), asked.get(key), key) for key in saved | asked)), None)
    return f"{where} is {saved!r} there and {asked!r} here"
