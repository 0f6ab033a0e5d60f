"""The run folder: what was run, checkpoints to resume from, and the result tables.

| File | Holds |
|---|---|
| `run.json` | The manifest: the study, the versions and revisions that ran it, and whether the run is finished |
| `checkpoints/` | For each setting, its newest checkpoint and the one before |
| `arrays/` | The long arrays that the study names by checksum |
| `table.*`, `pairs.*` | The results, as Parquet for this package and as CSV for people |
| `kept/` | Every repetition's estimates: `repetitions.parquet` of a comparison, `estimates.npy` of a sweep |
"""

import contextlib
import io
import json
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np
import polars as pl

from dcips_jax.engine import checkpoints
from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.engine.manifest import Manifest, check_manifest
from dcips_jax.errors import InputError, warn
from dcips_jax.fingerprints import Digests, Json, identify
from dcips_jax.kernels.job import Fixed
from dcips_jax.tables.write import InUseError, csv_pieces, delete, replacing, write_atomically

FORMAT = 2

_FIRST_REVISION = 1
_REPETITIONS = "kept/repetitions"
_ESTIMATES = "kept/estimates.npy"


class RunRecord(NamedTuple):
    """A run, as a folder records it."""

    study: dict[str, Json]  # Everything that fixes the value of repetition i, code aside.
    repetitions: int  # With a precision, the most to run.
    precision: float | None
    definitions: dict[str, int]  # The revision of each built-in estimator, and of the lift.
    code: Callable[[], Digests]  # Of the user's own environments, and of estimators that are plain functions.
    arrays: dict[str, np.ndarray]  # Those that the study names by checksum.
    recomputable: Collection[str] = ()  # Definitions whose saved sums are computed again, if of another revision.
    keeps: bool = False  # Whether it keeps every repetition's estimates.
    best_truth: Callable[[int], Fixed] = lambda setting: {}  # From the largest sample, as format 1 took it.


class KeptEstimates(NamedTuple):
    """Every repetition of a whole study, as a result holds them."""

    estimates: np.ndarray | None = None  # Of a sweep.
    repetitions: pl.DataFrame | None = None  # Of a comparison.

    def count_estimates(self) -> int:
        if self.repetitions is not None:
            return self.repetitions.height
        return 0 if self.estimates is None else self.estimates.size


class RunFolder(NamedTuple):
    """Reads and writes the files of a run folder. Only a run that has locked it may write."""

    path: Path

    def has_manifest(self) -> bool:
        return (self.path / "run.json").exists()

    def read_manifest(self) -> Manifest:
        """Return the manifest, or refuse one that is missing, damaged or of a later format."""
        try:
            manifest = json.loads((self.path / "run.json").read_bytes())
            version = int(manifest["format"])
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self.path} has no readable run.json; give a folder written by --out, or restore that file."
            ) from None

        if version > FORMAT:
            raise InputError(f"{self.path} has format {version}, and this release reads up to {FORMAT}; upgrade it.")

        try:
            check_manifest(manifest)
        except msgspec.ValidationError as error:
            raise InputError(f"{self.path / 'run.json'} is damaged: {error}. Restore that file.") from None
        return manifest

    def write_manifest(self, manifest: Manifest, arrays: Mapping[str, np.ndarray]) -> None:
        """Write the manifest, and those of the arrays that the folder does not hold intact."""
        text = json.dumps(manifest, indent=1) + "\n"
        with self.writing():
            write_atomically(self.path / "run.json", text.encode())

            for name, array in arrays.items():
                if self.read_array(name) is None:
                    path = self._array_path(name)
                    path.parent.mkdir(exist_ok=True)
                    np.save(path, array)

    def read_array(self, name: str) -> np.ndarray | None:
        """Return the array whose checksum is `name`, or None if it is missing or damaged."""
        with contextlib.suppress(OSError, ValueError, EOFError):
            array = np.load(self._array_path(name))
            if identify(array) == name:
                return array
        return None

    def read_table(self, name: str) -> pl.DataFrame:
        path = self.path / f"{name}.parquet"
        try:
            return pl.read_parquet(path.read_bytes())
        except (OSError, pl.exceptions.PolarsError):
            raise InputError(
                f"{self.path} has no readable {name}.parquet: the run is unfinished or the file is damaged. "
                f"`dcips resume {self.path}` finishes it, and load(..., unfinished=True) reads what there is."
            ) from None

    def write_tables(self, tables: Mapping[str, pl.DataFrame]) -> None:
        """Write each table as Parquet and as CSV."""
        with self.writing():
            for name, table in tables.items():
                self._write_parquet(name, table)
                self._write_csv(name, table)

    def write_kept(self, kept: KeptEstimates) -> None:
        """If nothing is kept, the files of a shorter run go, since they no longer belong to the table."""
        with self.writing():
            if kept.count_estimates():
                (self.path / "kept").mkdir(exist_ok=True)

            if kept.repetitions is not None:
                self._write_parquet(_REPETITIONS, kept.repetitions)
            elif kept.estimates is not None:
                with replacing(self.path / _ESTIMATES) as file:
                    np.save(file, kept.estimates)
            else:
                delete(self.path / f"{_REPETITIONS}.parquet")
                delete(self.path / _ESTIMATES)

    def read_kept(self, command: str) -> KeptEstimates | None:
        """What `write_kept` wrote, or None if that is missing or damaged."""
        with contextlib.suppress(InputError, OSError, ValueError, EOFError):
            if command == "compare":
                return KeptEstimates(repetitions=self.read_table(_REPETITIONS))
            return KeptEstimates(estimates=np.load(self.path / _ESTIMATES))
        return None

    def read_checkpoint(self, setting: int, quiet: bool = False) -> Checkpoint | None:
        """Return the newest checkpoint that passes its checksums. Unless `quiet`, warn of any that does not."""
        for path in self._checkpoint_paths(setting):
            if not path.exists():
                continue
            try:
                return checkpoints.decode(path.read_bytes())
            except Exception:  # A damaged archive can fail in nearly any way.
                if not quiet:
                    warn("damaged-checkpoint", f"{path} is damaged; the work since the last good checkpoint is redone.")
        return None

    def write_checkpoint(self, setting: int, checkpoint: Checkpoint) -> None:
        """Write a checkpoint, and keep the one before it to fall back on."""
        current, previous = self._checkpoint_paths(setting)
        with self.writing():
            current.parent.mkdir(exist_ok=True)
            with replacing(current, keep_old_as=previous) as file:
                checkpoints.encode(checkpoint, file)

    def replace_checkpoint(self, setting: int, checkpoint: Checkpoint) -> None:
        """Write a checkpoint that must not fall back on the one before it."""
        self.write_checkpoint(setting, checkpoint)

        _, previous = self._checkpoint_paths(setting)
        with self.writing():
            delete(previous)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Turn a failure to write, such as a full disk, into an error that says how to go on."""
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write to {self.path}: {error.strerror or error}. Earlier checkpoints are intact; mend "
                "that, and run the same command to resume from the last one."
            ) from None

    def _write_parquet(self, name: str, table: pl.DataFrame) -> None:
        buffer = io.BytesIO()  # Polars would report a full disk in an error of its own.
        table.write_parquet(buffer)
        write_atomically(self.path / f"{name}.parquet", buffer.getvalue())

    def _write_csv(self, name: str, table: pl.DataFrame) -> None:
        content = (text.encode() for text in csv_pieces(table))
        try:
            write_atomically(self.path / f"{name}.csv", content)
        except InUseError as error:
            # A spreadsheet holds its file for hours, and nothing here reads this copy.
            warn(
                "file-in-use",
                f"{error.strerror}, so it still has the earlier table. Close it, and run: dcips resume {self.path}",
            )

    def _array_path(self, name: str) -> Path:
        # The name comes from a manifest. Its hexadecimal digits alone cannot lead out of the folder.
        digits = re.sub("[^0-9a-f]", "", name.removeprefix("sha256:"))
        return self.path / "arrays" / f"{digits}.npy"

    def _checkpoint_paths(self, setting: int) -> tuple[Path, Path]:
        """Return the paths of the newest checkpoint and of the one before it."""
        folder = self.path / "checkpoints"
        return folder / f"{setting}.npz", folder / f"{setting}.previous.npz"


def changed_definitions(manifest: Manifest, definitions: Mapping[str, int]) -> list[str]:
    """Return the names of the definitions whose revision is not the one that the folder summed."""
    saved = manifest.get("definitions", {})

    changed = []
    for name, revision in definitions.items():
        if saved.get(name, _FIRST_REVISION) != revision:
            changed.append(name)
    return changed


def is_finished(folder: RunFolder, manifest: Manifest) -> bool:
    """Return whether the folder's table holds all the repetitions that its manifest asks for."""
    if not (folder.path / "table.parquet").exists():
        return False
    if "finished" in manifest:
        return manifest["finished"]

    # An older manifest does not say.
    table = folder.read_table("table")
    return table["repetitions"][0] == manifest["repetitions"]
