"""The run folder: what was run, checkpoints to resume from, and the result tables."""

import contextlib
import io
import json
import logging
import platform
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import numpy as np
import polars as pl

from dcips_jax.backend import hardware
from dcips_jax.backend.identity import Digests, identify
from dcips_jax.engine import checkpoints
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.sameness import Sameness, changed_names, compare_digests, source_checksum
from dcips_jax.environments.streams import GENERATOR
from dcips_jax.errors import InputError
from dcips_jax.tables.write import InUseError, csv_pieces, delete, write_atomically

FORMAT = 2
_OUR_FILES = ("table.csv", "table.parquet", "pairs.csv", "pairs.parquet", "checkpoints", "arrays")
_logger = logging.getLogger(__name__)


class RunRecord(NamedTuple):
    """A run, as a folder records it."""

    study: dict[str, Any]  # Everything that fixes the value of repetition i, code aside.
    repetitions: int  # With a precision, the most to run.
    precision: float | None
    definitions: dict[str, int]  # The revision of each built-in estimator, and of the lift.
    code: Callable[[], Digests]  # Of the user's own environments, and of estimators that are plain functions.
    arrays: dict[str, np.ndarray]  # Those that the study names by checksum.
    recomputable: Collection[str] = ()  # Definitions whose saved sums are computed again, if of another revision.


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
                f"`dcips resume {self.path}` finishes it, and load(..., unfinished=True) reads what there is."
            ) from None

    def read_checkpoint(self, setting: int, quiet: bool = False) -> Checkpoint | None:
        """The newest checkpoint that passes its checksums."""
        for path in self._checkpoint_paths(setting):
            if path.exists():
                try:
                    return checkpoints.decode(path.read_bytes())
                except Exception:  # A damaged archive can fail in nearly any way.
                    if not quiet:
                        _logger.warning(f"{path} is damaged; the work since the last good checkpoint is redone.")
        return None

    def write_checkpoint(self, setting: int, checkpoint: Checkpoint) -> None:
        current, previous = self._checkpoint_paths(setting)
        with self.writing():
            current.parent.mkdir(exist_ok=True)
            write_atomically(current, checkpoints.encode(checkpoint), keep_old_as=previous)

    def replace_checkpoint(self, setting: int, checkpoint: Checkpoint) -> None:
        """Write a checkpoint that must not fall back on the one before it."""
        self.write_checkpoint(setting, checkpoint)
        with self.writing():
            delete(self._checkpoint_paths(setting)[1])

    def write_tables(self, tables: Mapping[str, pl.DataFrame]) -> None:
        with self.writing():
            for name, table in tables.items():
                buffer = io.BytesIO()
                table.write_parquet(buffer)
                write_atomically(self.path / f"{name}.parquet", buffer.getvalue())
                try:
                    write_atomically(self.path / f"{name}.csv", map(str.encode, csv_pieces(table)))
                except InUseError as error:
                    # A spreadsheet holds its file for hours, and nothing here reads this copy.
                    _logger.warning(
                        f"Warning: {error.strerror}, so it still has the earlier table. Close it, and run: "
                        f"dcips resume {self.path}"
                    )

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror or error}. Earlier checkpoints are intact; mend "
                "that, and run the same command to resume from the last one."
            ) from None

    def read_array(self, name: str) -> np.ndarray | None:
        with contextlib.suppress(OSError, ValueError, EOFError):
            array = np.load(self._array_path(name))
            return array if identify(array) == name else None
        return None

    def write_manifest(self, manifest: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
        with self.writing():
            write_atomically(self.path / "run.json", json.dumps(manifest, indent=1).encode() + b"\n")
            for name, array in arrays.items():
                if self.read_array(name) is None:
                    self._array_path(name).parent.mkdir(exist_ok=True)
                    np.save(self._array_path(name), array)

    def saved_manifest(self, request: RunRecord) -> dict[str, Any] | None:
        """The folder's manifest, if it has one. A folder that holds anything but this study is refused."""
        if not (self.path / "run.json").exists():
            if clashes := [name for name in _OUR_FILES if (self.path / name).exists()]:
                raise InputError(f"{self.path} is not a run folder but holds {clashes[0]}. Choose another folder.")
            return None
        manifest = self.read_manifest()
        if difference := _difference(manifest["study"], request.study, "study"):
            raise InputError(f"{self.path} holds a different study: {difference}. Choose another folder.")
        changed = changed_definitions(manifest, request.definitions)
        if any(name not in request.recomputable for name in changed):
            raise InputError(
                f"{self.path} holds sums from another definition of {' and '.join(changed)}, so it cannot be "
                "continued. It still opens with load and `dcips plot`. For today's results, run the study into a new "
                f"folder: dcips {request.study['command']} {self.path} --out NEW"
            )
        return manifest

    def _array_path(self, name: str) -> Path:
        return self.path / "arrays" / f"{re.sub('[^0-9a-f]', '', name.removeprefix('sha256:'))}.npy"

    def _checkpoint_paths(self, setting: int) -> tuple[Path, Path]:
        folder = self.path / "checkpoints"
        return folder / f"{setting}.npz", folder / f"{setting}.previous.npz"


class Claim(NamedTuple):
    folder: RunFolder
    manifest: dict[str, Any]
    unverified: bool  # The folder cannot tell whether the user's own code is what it was.
    revised: list[str]  # The definitions of which the saved sums hold another revision.

    def finish(self, tables: Mapping[str, pl.DataFrame]) -> None:
        self.folder.write_tables(tables)
        self.folder.write_manifest(self.manifest | {"finished": True}, {})


def changed_definitions(manifest: dict[str, Any], definitions: Mapping[str, int]) -> list[str]:
    """The estimators that are no longer what the folder summed. One that it gives no revision was at 1."""
    return [name for name, now in definitions.items() if manifest.get("definitions", {}).get(name, 1) != now]


def is_finished(folder: RunFolder, manifest: dict[str, Any]) -> bool:
    if not (folder.path / "table.parquet").exists():
        return False
    if "finished" in manifest:
        return manifest["finished"]
    return folder.read_table("table")["repetitions"][0] == manifest["repetitions"]


@contextlib.contextmanager
def claim(path: Path, request: RunRecord, on_cluster: bool) -> Iterator[Claim]:
    """Hold a folder for one study, and write nothing yet. The operating system frees the lock if the process dies."""
    folder = RunFolder(path)
    folder.saved_manifest(request)
    lock = filelock.FileLock(path / ".lock", blocking=False)
    with folder.writing():
        path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another process is using {path}; wait for it, or choose another folder. If you are sure that none "
                f"is, on any machine, the file system has kept the lock of a killed run: delete {path / '.lock'}."
            ) from None
    try:
        saved = folder.saved_manifest(request)
        started = _check_progress(folder, request)
        manifest = _manifest(request, on_cluster)
        unverified = False
        revised = []
        if saved and started:
            unverified = _check_code(folder, saved, manifest)
            revised = changed_definitions(saved, request.definitions)
        yield Claim(folder=folder, manifest=manifest, unverified=unverified, revised=revised)
    finally:
        lock.release()


def _check_progress(folder: RunFolder, request: RunRecord) -> bool:
    """Whether any work is saved."""
    settings = len(request.study["settings"])
    saved = (folder.read_checkpoint(setting, quiet=True) for setting in range(settings))
    done = [checkpoint.done for checkpoint in saved if checkpoint]
    if max(done, default=0) > request.repetitions:
        raise InputError(
            f"{folder.path} already holds {max(done):,} repetitions; ask for at least as many, or choose another "
            "folder."
        )
    if done:
        total = "" if request.precision else f" of {request.repetitions * settings:,}"
        _logger.info(f"Resuming {folder.path}: {sum(done):,}{total} repetitions are in its checkpoints.")
    return bool(done)


def _check_code(folder: RunFolder, saved: dict[str, Any], now: dict[str, Any]) -> bool:
    """Refuse code that has changed. Return whether the digests cannot tell."""
    saved_code = saved.get("code") or {}
    same_setup = all(saved[key] == now[key] for key in ("versions", "device"))
    sameness = compare_digests(saved_code, now["code"], same_setup)
    if sameness is not Sameness.CHANGED:
        return sameness is Sameness.UNKNOWN
    name = changed_names(saved_code, now["code"])[0]
    raise InputError(
        f"{folder.path} holds a different study: {name} computes something else than it did, as its code or a value "
        "that it reads has changed. Choose another folder."
    )


def _manifest(request: RunRecord, on_cluster: bool) -> dict[str, Any]:
    devices = hardware.devices()
    return {
        "format": FORMAT,
        "finished": False,
        "repetitions": request.repetitions,
        "precision": request.precision,
        "generator": GENERATOR,
        "device": "Dask cluster" if on_cluster else f"{len(devices)} x {devices[0].device_kind}",
        "versions": {"python": platform.python_version(), "source": source_checksum()}
        | {name: metadata.version(name) for name in ("dcips-jax", "jax", "jaxlib", "numpy", "scipy", "polars")},
        "definitions": request.definitions,
        "code": request.code(),
        "study": request.study,
    }


def _difference(saved: Any, asked: Any, where: str) -> str | None:
    """The first place where two JSON values differ. A log's file is known by its content, and may move."""
    if saved == asked or where in ("log_file", "log_keys"):
        return None
    if isinstance(saved, list) and isinstance(asked, list):
        if len(saved) != len(asked):
            return f"{where} has {len(saved)} entries there and {len(asked)} here"
        return next(filter(None, (_difference(old, new, where) for old, new in zip(saved, asked, strict=True))), None)
    if isinstance(saved, dict) and isinstance(asked, dict):
        return next(filter(None, (_difference(saved.get(key), asked.get(key), key) for key in saved | asked)), None)
    if where == "log_content":
        return "the log's file has changed since that run"
    there, here = ("left at its default" if value is None else repr(value) for value in (saved, asked))
    return f"{where} is {there} there and {here} here"
