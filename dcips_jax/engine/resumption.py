"""Take a run folder for one run: lock it, and refuse it if what it holds cannot be continued."""

import contextlib
import platform
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import filelock
import polars as pl

from dcips_jax.backend import hardware
from dcips_jax.engine.code_changes import CodeStatus, changed_names, compare_digests, source_checksum, version_of
from dcips_jax.engine.folder import FORMAT, KeptEstimates, RunFolder, RunRecord, changed_definitions
from dcips_jax.engine.manifest import Manifest, simulated_as
from dcips_jax.environments.streams import GENERATOR
from dcips_jax.errors import InputError, inform
from dcips_jax.fingerprints import Json

_WRITTEN_BY_A_RUN = ("table.csv", "table.parquet", "pairs.csv", "pairs.parquet", "checkpoints", "arrays")
_RECORDED_PACKAGES = ("dcips-jax", "jax", "jaxlib", "numpy", "scipy", "polars")

# A log is known by its content, so its file may move.
_KEYS_THAT_MAY_DIFFER = ("log_file", "log_keys")


class LockedFolder(NamedTuple):
    """A run folder that this process holds."""

    files: RunFolder
    manifest: Manifest  # Of this run. The folder may still hold that of an earlier one.
    unverified: bool  # The folder cannot tell whether the user's own code is what it was.
    revised: list[str]  # The definitions of which the saved sums hold another revision.

    def finish(self, tables: Mapping[str, pl.DataFrame], kept: KeptEstimates) -> None:
        """Write the results, and then mark the run as finished."""
        self.files.write_kept(kept)
        self.files.write_tables(tables)
        self.files.write_manifest(self.manifest | {"finished": True}, arrays={})


@contextlib.contextmanager
def lock_folder(path: Path, record: RunRecord, on_cluster: bool) -> Iterator[LockedFolder]:
    """Hold a folder for one run, and write nothing to it yet."""
    folder = RunFolder(path)

    # The first check keeps a lock file out of a folder that is refused. Only the second can rely on what it reads.
    _saved_manifest(folder, record)
    with _locked(folder):
        saved = _saved_manifest(folder, record)
        has_saved_work = _check_progress(folder, record)
        manifest = _new_manifest(record, on_cluster)

        unverified = False
        revised = []
        if saved is not None and has_saved_work:
            unverified = _check_code(folder, saved, manifest) is CodeStatus.UNKNOWN
            revised = changed_definitions(saved, record.definitions)
            if (saved.get("code") or {}).keys() - manifest["code"].keys():
                # What was saved as the user's own code is now a built-in. That is no revision, so its sums must agree.
                revised = [name for name in revised if name in saved["definitions"]]

        yield LockedFolder(files=folder, manifest=manifest, unverified=unverified, revised=revised)


@contextlib.contextmanager
def _locked(folder: RunFolder) -> Iterator[None]:
    """Create and lock the folder. The operating system frees the lock if the process dies."""
    lock_path = folder.path / ".lock"
    lock = filelock.FileLock(lock_path, blocking=False)

    with folder.writing():
        folder.path.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"Another process is using {folder.path}; wait for it, or choose another folder. If you are sure "
                f"that none is, on any machine, the file system has kept the lock of a killed run: delete {lock_path}."
            ) from None

    try:
        yield
    finally:
        lock.release()


def _saved_manifest(folder: RunFolder, record: RunRecord) -> Manifest | None:
    """Return the folder's manifest, if it has one. A folder that holds anything but this study is refused."""
    if not folder.has_manifest():
        for name in _WRITTEN_BY_A_RUN:
            if (folder.path / name).exists():
                raise InputError(f"{folder.path} is not a run folder but holds {name}. Choose another folder.")
        return None

    manifest = folder.read_manifest()
    saved = manifest["study"]
    if saved["command"] == "compare" and "keep_estimates" not in manifest and "measures" in record.study:
        # The releases that wrote no such key passed over the measures of a comparison's study file.
        saved = {"measures": record.study["measures"]} | saved
    difference = _first_difference(saved, record.study, "study")
    if difference is not None:
        raise InputError(f"{folder.path} holds a different study: {difference}. Choose another folder.")

    changed = changed_definitions(manifest, record.definitions)
    if any(name not in record.recomputable for name in changed):
        raise InputError(
            f"{folder.path} holds sums from another definition of {' and '.join(changed)}, so it cannot be "
            "continued. It still opens with load and `dcips plot`. For today's results, run the study into a new "
            f"folder: dcips {record.study['command']} {folder.path} --out NEW"
        )
    return manifest


def _check_progress(folder: RunFolder, record: RunRecord) -> bool:
    """Return whether any work is saved, and say how much. More work than the run asks for is refused."""
    setting_count = len(set(simulated_as(record.study)))

    done = []
    for setting in range(setting_count):
        checkpoint = folder.read_checkpoint(setting, quiet=True)
        if checkpoint is not None:
            done.append(checkpoint.done)
    if not done:
        return False

    if max(done) > record.repetitions:
        raise InputError(
            f"{folder.path} already holds {max(done):,} repetitions; ask for at least as many, or choose another "
            "folder."
        )

    amount = f"{sum(done):,}"
    if not record.precision:
        amount += f" of {record.repetitions * setting_count:,}"
    inform("resuming", f"Resuming {folder.path}: {amount} repetitions are in its checkpoints.")
    return True


def _check_code(folder: RunFolder, saved: Manifest, current: Manifest) -> CodeStatus:
    """Return what the digests tell of the user's own code. Code that has surely changed is refused."""
    saved_code = saved.get("code") or {}
    same_setup = all(saved[key] == current[key] for key in ("versions", "device"))
    status = compare_digests(saved_code, current["code"], same_setup)

    if status is CodeStatus.CHANGED:
        name = changed_names(saved_code, current["code"])[0]
        raise InputError(
            f"{folder.path} holds a different study: {name} computes something else than it did, as its code or a "
            "value that it reads has changed. Choose another folder."
        )
    return status


def _new_manifest(record: RunRecord, on_cluster: bool) -> Manifest:
    devices = hardware.devices()
    device = f"{len(devices)} x {devices[0].device_kind}"
    if on_cluster:
        device = "Dask cluster" if hardware.on_cpu() else f"Dask cluster, from {device}"

    versions = {"python": platform.python_version(), "source": source_checksum()}
    for name in _RECORDED_PACKAGES:
        versions[name] = version_of(name)

    return {
        "format": FORMAT,
        "finished": False,
        "repetitions": record.repetitions,
        "precision": record.precision,
        "keep_estimates": record.keeps,
        "generator": GENERATOR,
        "device": device,
        "versions": versions,
        "definitions": record.definitions,
        "code": record.code(),
        "study": record.study,
    }


def _first_difference(saved: Json, asked: Json, key: str) -> str | None:
    """Describe the first place where two values of `key` differ. Return None if there is none."""
    if saved == asked or key in _KEYS_THAT_MAY_DIFFER:
        return None

    if isinstance(saved, list) and isinstance(asked, list):
        if len(saved) != len(asked):
            return f"{key} has {len(saved)} entries there and {len(asked)} here"
        for saved_entry, asked_entry in zip(saved, asked, strict=True):
            difference = _first_difference(saved_entry, asked_entry, key)
            if difference is not None:
                return difference
        return None

    if isinstance(saved, dict) and isinstance(asked, dict):
        for name in saved | asked:
            difference = _first_difference(saved.get(name), asked.get(name), name)
            if difference is not None:
                return difference
        return None

    if key == "log_content":
        return "the log's file has changed since that run"
    return f"{key} is {_describe(saved)} there and {_describe(asked)} here"


def _describe(value: Json) -> str:
    return "left at its default" if value is None else repr(value)
