"""Lakes: folders whose own records say which of their files are the table. The other files are stale."""

import json
import os
import re
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.files import reading

# Delta's features that leave a listed file's rows as they are stored, or whose use is checked for below.
_DELTA_FEATURES = re.compile(r"deletionVectors|columnMapping|v2Checkpoint|timestampNtz|vacuum.*|typeWid.*|variant.*")
_DELTA_ACTIONS = "add", "protocol", "metaData", "sidecar"

Action = dict[str, Any]  # A line of Delta's records.


class _UnlistedError(Exception):
    """Why a lake's files cannot be listed."""


class Kind(NamedTuple):
    name: str
    list_files: Callable[[Path], set[str]] | None  # Their paths, from the lake's root.
    export: str


class Lake(NamedTuple):
    root: Path
    kind: Kind

    def __str__(self) -> str:
        return f"the {self.kind.name} at {self.root}"

    def files(self) -> set[Path]:
        """The files of the table's latest version."""
        try:
            if self.kind.list_files is None:
                raise _UnlistedError("it keeps stale files, and the records that tell them apart are not read")
            with reading(str(self.root)):
                return {self.root / path for path in self.kind.list_files(self.root)}
        except _UnlistedError as error:
            reason = str(error)
        except (ValueError, LookupError, TypeError, AttributeError, pl.exceptions.PolarsError):
            reason = "its records are damaged, or cannot be opened"
        raise InputError(f"Cannot read {self}: {reason}. Export it first: {self.kind.export}")


def find_lake(folder: Path) -> Lake | None:
    """The lake that an absolute folder is, or lies in."""
    for root in (folder, *folder.parents):
        if os.path.isdir(root / "_delta_log"):
            return Lake(root, _DELTA)
        if os.path.isdir(root / "_spark_metadata"):
            return Lake(root, _SPARK_STREAM)
        if os.path.isdir(root / ".hoodie"):
            return Lake(root, _HUDI)
        if root.name in ("data", "metadata") and any(root.parent.glob("metadata/[0-9v]*.metadata.json*")):
            return Lake(root.parent, _ICEBERG)
    return None


def _spark_stream_files(root: Path) -> set[str]:
    """Each batch that was finished lists its files, under a line with the format's version."""
    paths = set()
    for batch in (root / "_spark_metadata").iterdir():
        if re.fullmatch(r"\d+(\.compact)?", batch.name):
            for line in batch.read_bytes().splitlines()[1:]:
                address = urllib.parse.unquote(json.loads(line)["path"])
                paths.add(_from_root(address.split("/"), root))
    return paths


def _from_root(address: list[str], root: Path) -> str:
    """The folder may have been moved since, so only the partitions and the name are kept."""
    steps = [address.pop()]
    while "=" in address[-1] and address[-1] != root.name:
        steps.insert(0, address.pop())
    return "/".join(steps)


def _delta_files(root: Path) -> set[str]:
    added: dict[str, Action] = {}
    protocol: Action = {}
    settings: Action = {}
    for version in _delta_versions(root / "_delta_log"):
        # A version can remove a file and add it again, in either order.
        for action in sorted(version, key=lambda action: "add" in action):
            if "remove" in action:
                added.pop(urllib.parse.unquote(action["remove"]["path"]), None)
            elif "add" in action:
                added[urllib.parse.unquote(action["add"]["path"])] = action["add"]
            elif "protocol" in action:
                protocol = action["protocol"]
            elif "metaData" in action:
                settings = action["metaData"].get("configuration") or {}
            elif "sidecar" in action:
                raise _UnlistedError("its checkpoint is kept in sidecar files")

    for feature in protocol.get("readerFeatures") or ():
        if not _DELTA_FEATURES.fullmatch(feature):
            raise _UnlistedError(f"it needs the feature {feature!r}")
    if settings.get("delta.columnMapping.mode", "none") != "none":
        raise _UnlistedError("its files have other column names than the table (column mapping)")
    if any(file.get("deletionVector") for file in added.values()):
        raise _UnlistedError("some rows of its files are marked as deleted (deletion vectors)")
    if any(re.match(r"/|\w+:/", path) for path in added):
        raise _UnlistedError("its files are in another folder (a shallow clone)")
    return set(added)


def _delta_versions(records: Path) -> Iterator[list[Action]]:
    """The actions of the latest checkpoint, then those of each later version."""
    commits = {int(path.name[:20]): path for path in records.glob("[0-9]" * 20 + ".json")}
    checkpoints = {int(path.name[:20]): path for path in records.glob("[0-9]" * 20 + ".checkpoint.parquet")}

    start = max(checkpoints, default=-1)
    if checkpoints:
        scan = pl.scan_parquet(checkpoints[start], glob=False, hive_partitioning=False)
        names = [name for name in _DELTA_ACTIONS if name in scan.collect_schema()]
        yield [action for name in names for action in scan.select(name).drop_nulls().collect().to_dicts()]
    for version in range(start + 1, max([*commits, *checkpoints], default=0) + 1):
        if version not in commits:
            raise _UnlistedError(f"its records lack version {version}, and a later checkpoint in one file")
        yield [json.loads(line) for line in commits[version].read_bytes().splitlines() if line.strip()]


_DELTA = Kind("Delta Lake table", _delta_files, 'polars.scan_delta(FOLDER).sink_parquet("log.parquet")')
_SPARK_STREAM = Kind("Spark streaming output", _spark_stream_files, 'spark.read.load(FOLDER).write.parquet("log")')
_HUDI = Kind("Hudi table", None, 'spark.read.format("hudi").load(FOLDER).write.parquet("log")')
_ICEBERG = Kind("Iceberg table", None, 'polars.scan_iceberg(TABLE).sink_parquet("log.parquet")')
