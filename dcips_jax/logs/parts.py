"""A log in parts: several files, a glob, or a folder, with the columns that Hive keeps in folder names."""

import dataclasses
import filecmp
import glob
import itertools
import os
import re
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.tables.source import Rows, Source

MAX_PARTS = 100_000
_FORMAT_ENDINGS = re.compile(r"(\.(csv|tsv|jsonl?|parquet|arrow|feather|xlsx|gz|zst))+$", re.IGNORECASE)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_paths(log: Any) -> bool:
    entries = log if isinstance(log, list | tuple) and log else [log]
    return all(isinstance(entry, str | os.PathLike) for entry in entries)


def open_parts(log: Any, open_one: Callable[[Path], Source]) -> Source:
    """The parts are read in order, each opened when its turn comes."""
    entries = list(map(Path, log if isinstance(log, list | tuple) else [log]))
    paths = [path for entry in entries for path in _expand(entry)]
    if len(paths) > MAX_PARTS:
        raise InputError(f"The log has {len(paths):,} parts and the limit is {MAX_PARTS:,}; merge some.")
    seen: set[Path] = set()
    for path in paths:
        if path.resolve() in seen:
            raise InputError(f"{path} is given twice, and its rows would count twice; give it once.")
        seen.add(path.resolve())
    # A job that had no rows for a part often leaves an empty file.
    paths = [path for path in paths if not path.is_file() or path.stat().st_size] or paths[:1]

    def open_part(path: Path) -> Source:
        return _with_partitions(open_one(path), path)

    first = open_part(paths[0])
    if len(paths) == 1:
        return first
    pipes = {path: open_part(path) for path in paths[1:] if not path.is_file()}  # They can be opened only once.

    def read(columns: list[str]) -> Iterator[Rows]:
        for path in paths:
            part = first if path is paths[0] else pipes.get(path) or open_part(path)
            if part.roles != first.roles:
                raise InputError(f"{part.name} is another kind of log than {first.name}; evaluate them apart.")
            names = [part.require([column], f"Every part needs it, as {first.name} has it.") for column in columns]
            for rows in part.chunks(names):
                frame = pl.DataFrame(
                    [rows.frame[name].alias(column) for name, column in zip(names, columns, strict=True)]
                )
                yield Rows(frame, rows.origins)

    name = str(entries[0]) if len(entries) == 1 else f"{entries[0]} (and {len(paths) - 1:,} more)"
    notes = [*first.notes, *itertools.islice(_copies(paths), 1)]
    is_text = any(path.suffix != ".parquet" for path in paths)
    return dataclasses.replace(first, name=name, chunks=read, is_text=is_text, notes=notes)


def _copies(paths: list[Path]) -> Iterator[str]:
    """Files of one folder with the same bytes, or with one name in two formats."""
    earlier: dict[tuple[Path, str | int], Path] = {}
    for path in filter(Path.is_file, paths):
        namesake = earlier.setdefault((path.parent, _FORMAT_ENDINGS.sub("", path.name)), path)
        alike = earlier.setdefault((path.parent, path.stat().st_size), path)
        if namesake is not path or (alike is not path and filecmp.cmp(alike, path, shallow=False)):
            original = alike if namesake is path else namesake
            yield f"{path} looks like a copy of {original}. If it is, its rows count twice; leave it out."


def _expand(entry: Path) -> list[Path]:
    """An existing file's name is never a glob. Markers and checksums, whose names start with _ or ., are skipped."""
    if entry.is_dir():
        found = [Path(folder, name) for folder, _, names in os.walk(entry) for name in names]
        found = [path for path in found if not any(map(_is_marker, path.relative_to(entry).parts))]
        if not found:
            raise InputError(f"The folder {entry} holds no log; check the path.")
        return sorted(found, key=_natural)
    if entry.exists() or not re.search(r"[*?[]", str(entry)):
        return [entry]
    found = [path for path in map(Path, glob.glob(str(entry), recursive=True)) if not _is_marker(path.name)]
    if not found:
        raise InputError(f"Cannot read {entry}: no file has that name, or matches it as a pattern. Check the path.")
    return sorted({path for match in found for path in _expand(match)}, key=_natural)


def _is_marker(name: str) -> bool:
    return name.startswith((".", "_")) and "=" not in name


def _natural(path: Path) -> list[str]:
    """Puts part 2 before part 10."""
    return [re.sub(r"\d+", lambda number: number[0].zfill(20), name) for name in path.parts]


def _with_partitions(source: Source, path: Path) -> Source:
    pairs = (map(urllib.parse.unquote, name.split("=", 1)) for name in path.parent.parts if "=" in name[1:])
    values = {key: None if value == _HIVE_NULL else value for key, value in pairs if source.find([key]) is None}
    if not values:
        return source

    def read(columns: list[str]) -> Iterator[Rows]:
        stored = [column for column in columns if column not in values] or source.columns[:1]
        constants = [pl.lit(values[column], pl.String).alias(column) for column in columns if column in values]
        for rows in source.chunks(stored):
            yield dataclasses.replace(rows, frame=rows.frame.with_columns(constants))

    return dataclasses.replace(source, columns=[*source.columns, *values], chunks=read)
