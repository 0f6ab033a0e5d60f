"""Lakes: folders whose own records say which of their files are the table. The other files are stale."""

import json
import os
import re
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.files import reading

if TYPE_CHECKING:
    from dcips_jax.fingerprints import Json

_SPARK_RECORDS = "_spark_metadata"
_DELTA_RECORDS = "_delta_log"
_DELTA_VERSION_DIGITS = 20
_DELTA_CHECKPOINT_COLUMNS = ("add", "protocol", "metaData", "sidecar")

# Delta's features that leave a listed file's rows as they are stored, or whose use is checked for below.
_DELTA_FEATURES = re.compile(r"deletionVectors|columnMapping|v2Checkpoint|timestampNtz|vacuum.*|typeWid.*|variant.*")

# A line of Delta's records. Its one key says what it changes, such as "add".
_DeltaChange = dict[str, "Json"]

#: The columns that have one value in a whole file, and so are not stored in it. None is a missing value.
Partition = dict[str, str | None]


class _UnlistedError(Exception):
    """Why a lake's files cannot be listed."""


class LakeKind(NamedTuple):
    name: str
    list_files: Callable[[Path], dict[str, Partition]] | None  # By their paths from the root, if they can be listed.
    export: str  # The code with which the user can export such a lake.


class Lake(NamedTuple):
    root: Path
    kind: LakeKind

    def __str__(self) -> str:
        return f"the {self.kind.name} at {self.root}"

    def files(self) -> dict[Path, Partition]:
        """The files of the table's latest version, each with what the records say of its partition."""
        if self.kind.list_files is None:
            raise self._unreadable("it keeps stale files, and the records that tell them apart are not read")
        try:
            with reading(str(self.root)):
                return {self.root / path: partition for path, partition in self.kind.list_files(self.root).items()}
        except _UnlistedError as error:
            raise self._unreadable(str(error)) from None
        except (ValueError, LookupError, TypeError, AttributeError, pl.exceptions.PolarsError):
            raise self._unreadable("its records are damaged, or cannot be opened") from None

    def _unreadable(self, reason: str) -> InputError:
        return InputError(f"Cannot read {self}: {reason}. Export it first: {self.kind.export}")


def find_lake(folder: Path) -> Lake | None:
    """The lake that an absolute folder is, or lies in."""
    for root in (folder, *folder.parents):
        if os.path.isdir(root / _DELTA_RECORDS):
            return Lake(root=root, kind=_DELTA)
        if os.path.isdir(root / _SPARK_RECORDS):
            return Lake(root=root, kind=_SPARK_STREAM)
        if os.path.isdir(root / ".hoodie"):
            return Lake(root=root, kind=_HUDI)
        if root.name in ("data", "metadata") and any(root.parent.glob("metadata/[0-9v]*.metadata.json*")):
            return Lake(root=root.parent, kind=_ICEBERG)
    return None


def _spark_stream_files(root: Path) -> dict[str, Partition]:
    """Each batch that was finished lists its files, under a line with the format's version."""
    files: dict[str, Partition] = {}
    for batch in (root / _SPARK_RECORDS).iterdir():
        if not re.fullmatch(r"\d+(\.compact)?", batch.name):
            continue
        for line in batch.read_bytes().splitlines()[1:]:
            address = urllib.parse.unquote(json.loads(line)["path"])
            files[_from_root(address, root)] = {}
    return files


def _from_root(address: str, root: Path) -> str:
    """The folder may have been moved since it was written, so only a file's partitions and name are kept."""
    *folders, name = address.split("/")
    steps = [name]
    while "=" in folders[-1] and folders[-1] != root.name:
        steps.insert(0, folders.pop())
    return "/".join(steps)


def _delta_files(root: Path) -> dict[str, Partition]:
    files: dict[str, Json] = {}  # By its path, what the records say of each.
    protocol: dict[str, Json] = {}
    configuration: dict[str, Json] = {}
    for version in _delta_versions(root / _DELTA_RECORDS):
        # A version can remove a file and add it again, in either order, so its additions go last.
        for change in sorted(version, key=lambda change: "add" in change):
            if "remove" in change:
                path = urllib.parse.unquote(change["remove"]["path"])
                files.pop(path, None)
            elif "add" in change:
                path = urllib.parse.unquote(change["add"]["path"])
                files[path] = change["add"]
            elif "protocol" in change:
                protocol = change["protocol"]
            elif "metaData" in change:
                configuration = change["metaData"].get("configuration") or {}
            elif "sidecar" in change:
                raise _UnlistedError("its checkpoint is kept in sidecar files")

    features = protocol.get("readerFeatures") or []
    for feature in features:
        if not _DELTA_FEATURES.fullmatch(feature):
            raise _UnlistedError(f"it needs the feature {feature!r}")
    if configuration.get("delta.columnMapping.mode", "none") != "none":
        raise _UnlistedError("its files have other column names than the table (column mapping)")
    if any(file.get("deletionVector") for file in files.values()):
        raise _UnlistedError("some rows of its files are marked as deleted (deletion vectors)")
    if any(re.match(r"/|\w+:/", path) for path in files):
        raise _UnlistedError("its files are in another folder (a shallow clone)")
    return {path: _delta_partition(file.get("partitionValues") or {}) for path, file in files.items()}


def _delta_partition(values: "Json") -> Partition:
    """A checkpoint may hold the map as a list of its entries. Delta writes a missing value as null or as no text."""
    if isinstance(values, list):
        values = {entry["key"]: entry["value"] for entry in values}
    return {column: value or None for column, value in values.items()}


def _delta_versions(records: Path) -> Iterator[list[_DeltaChange]]:
    """The changes of the latest checkpoint, and then those of each later version."""
    commits = _by_version(records, ".json")
    checkpoints = _by_version(records, ".checkpoint.parquet")

    first = 0
    if checkpoints:
        checkpointed = max(checkpoints)
        yield _read_checkpoint(checkpoints[checkpointed])
        first = checkpointed + 1

    last = max([*commits, *checkpoints], default=0)
    for version in range(first, last + 1):
        if version not in commits:
            raise _UnlistedError(f"its records lack version {version}, and a later checkpoint in one file")
        lines = commits[version].read_bytes().splitlines()
        yield [json.loads(line) for line in lines if line.strip()]


def _by_version(records: Path, ending: str) -> dict[int, Path]:
    pattern = "[0-9]" * _DELTA_VERSION_DIGITS + ending
    return {int(path.name[:_DELTA_VERSION_DIGITS]): path for path in records.glob(pattern)}


def _read_checkpoint(path: Path) -> list[_DeltaChange]:
    scan = pl.scan_parquet(path, glob=False, hive_partitioning=False)
    schema = scan.collect_schema()

    changes = []
    for column in _DELTA_CHECKPOINT_COLUMNS:
        if column in schema:
            changes += scan.select(column).drop_nulls().collect().to_dicts()
    return changes


_DELTA = LakeKind(
    name="Delta Lake table",
    list_files=_delta_files,
    export='polars.scan_delta(FOLDER).sink_parquet("log.parquet")',
)
_SPARK_STREAM = LakeKind(
    name="Spark streaming output",
    list_files=_spark_stream_files,
    export='spark.read.load(FOLDER).write.parquet("log")',
)
_HUDI = LakeKind(
    name="Hudi table",
    list_files=None,
    export='spark.read.format("hudi").load(FOLDER).write.parquet("log")',
)
_ICEBERG = LakeKind(
    name="Iceberg table",
    list_files=None,
    export='polars.scan_iceberg(TABLE).sink_parquet("log.parquet")',
)
