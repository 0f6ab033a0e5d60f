"""Which files are the shards of a log: those that are named, and a folder's or a glob's that are in its table."""

import filecmp
import functools
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

from dcips_jax.errors import InputError
from dcips_jax.tables.files import reading
from dcips_jax.tables.folders import is_glob, is_marker, list_files
from dcips_jax.tables.lakes import Lake, find_lake

MAX_SHARDS = 100_000
_FORMAT_ENDINGS = re.compile(r"(\.(csv|tsv|jsonl?|parquet|arrow|feather|xlsx|gz|zst))+$", re.IGNORECASE)


def find_shards(entries: list[Path]) -> tuple[list[Path], list[str]]:
    """The shards in order, and warnings about them. A file that is named is always read."""
    lakes = _Lakes()
    shards: list[Path] = []
    named: list[Path] = []
    for entry in entries:
        with reading(str(entry)):
            is_many = entry.is_dir() or is_glob(entry)
        if is_many:
            shards += lakes.without_stale(list_files(entry), entry)
        else:
            shards.append(entry)
            named.append(entry)

    if len(shards) > MAX_SHARDS:
        raise InputError(f"The log has {len(shards):,} parts and the limit is {MAX_SHARDS:,}; merge some.")
    seen: set[str] = set()
    for shard in shards:
        target = os.path.realpath(shard)
        if target in seen:
            raise InputError(f"{shard} is given twice, and its rows would count twice; give it once.")
        seen.add(target)

    # A job that had no rows for a shard often leaves an empty file.
    shards = [shard for shard in shards if not shard.is_file() or shard.stat().st_size] or shards[:1]
    doubts = [_unfinished(entries), lakes.doubts(named), _copies(shards)]
    return shards, [warning for doubt in doubts for warning in itertools.islice(doubt, 1)]


class _Lakes:
    """Reads each lake's records once."""

    def __init__(self) -> None:
        self._lake_at = functools.cache(find_lake)
        self._files_of = functools.cache(Lake.files)

    def without_stale(self, files: list[Path], entry: Path) -> list[Path]:
        kept = []
        lakes: set[Lake] = set()
        for file in files:
            lake, path = self._locate(file)
            if lake is None or path in self._files_of(lake):
                kept.append(file)
            if lake is not None:
                lakes.add(lake)

        for lake in lakes:
            self._check_complete(lake, entry)
        if not kept:
            raise InputError(f"{entry} holds no current file of {lakes.pop()}; give that folder, or name files.")
        return kept

    def doubts(self, named: list[Path]) -> Iterator[str]:
        """A shell that expands a glob names the stale files too."""
        for file in named:
            lake, path = self._locate(file)
            if lake is None:
                continue
            try:
                is_current = path in self._files_of(lake)
            except InputError as error:
                yield f"The named files are read as they are, and may hold deleted rows. {error}"
                return
            if not is_current:
                yield f"{file} is read, but it is no current file of {lake}. For the table's rows, give that folder."

    def _locate(self, file: Path) -> tuple[Lake | None, Path]:
        """The file's lake, if it has one, and its path there. A link may lead into a lake, or out of one."""
        for path in (Path(os.path.abspath(file)), Path(os.path.realpath(file))):
            if lake := self._lake_at(path.parent):
                return lake, path
        return None, file

    def _check_complete(self, lake: Lake, entry: Path) -> None:
        wanted = lake.root if is_glob(entry) else Path(os.path.abspath(entry))
        lacking = sorted(path for path in self._files_of(lake) if path.is_relative_to(wanted) and not path.exists())
        if lacking:
            raise InputError(f"{lacking[0]} is missing from {lake}; {len(lacking):,} such in all. Copy it again.")


def _unfinished(entries: list[Path]) -> Iterator[str]:
    """A shell that expands a glob also names what is in a job's `_temporary` folder."""
    paths = [Path(os.path.abspath(entry)) for entry in entries]
    everywhere = set.intersection(*(set(path.parts) for path in paths))
    for entry, path in zip(entries, paths, strict=True):
        folders = path.parts if os.path.isdir(path) else path.parent.parts
        for name in filter(is_marker, folders):
            if name not in everywhere:
                yield f"{entry} is read, but {name} is where a job keeps unfinished output. Give the whole folder."


def _copies(shards: list[Path]) -> Iterator[str]:
    """Files of one folder with the same bytes, or with one name in two formats."""
    earlier: dict[tuple[Path, str | int], Path] = {}
    for path in filter(Path.is_file, shards):
        namesake = earlier.setdefault((path.parent, _FORMAT_ENDINGS.sub("", path.name)), path)
        alike = earlier.setdefault((path.parent, path.stat().st_size), path)
        if namesake is not path or (alike is not path and filecmp.cmp(alike, path, shallow=False)):
            original = alike if namesake is path else namesake
            yield f"{path} looks like a copy of {original}. If it is, its rows count twice; leave it out."
