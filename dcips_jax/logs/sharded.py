"""A log in parts: several files, a glob, or a folder, with the columns that Hive keeps in folder names."""

import dataclasses
import os
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.logs.shards import find_shards
from dcips_jax.tables.source import Chunk, Source

_MOST_NOTES = 10
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def is_paths(log: Any) -> bool:
    entries = log if isinstance(log, list | tuple) and log else [log]
    return all(isinstance(entry, str | os.PathLike) for entry in entries)


def open_shards(log: Any, open_one: Callable[[Path], Source], is_spare: Callable[[str], bool]) -> Source:
    """The parts are read in order, each opened when its turn comes. Its notes then join the source's.

    A spare column is blank in a part that lacks it.
    """
    entries = list(map(Path, log if isinstance(log, list | tuple) else [log]))
    paths, warnings = find_shards(entries)

    def open_part(path: Path) -> Source:
        return _with_partitions(open_one(path), path)

    first = open_part(paths[0])
    notes = [*first.notices, *warnings]
    if len(paths) == 1:
        return dataclasses.replace(first, notices=notes)
    pipes = {path: open_part(path) for path in paths[1:] if not path.is_file()}  # They can be opened only once.

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        for path in paths:
            part = first if path is paths[0] else pipes.get(path) or open_part(path)
            if part.roles != first.roles:
                raise InputError(f"{part.name} is another kind of log than {first.name}; evaluate them apart.")
            notes.extend([note for note in part.notices if note not in notes and len(notes) < _MOST_NOTES])
            stored = [column for column in columns if not is_spare(column) or column in part.columns]
            remedy = f"Every part needs it, as {first.name} has it."
            names = [column if is_spare(column) else part.require([column], remedy) for column in stored]
            blanks = [pl.lit(None, pl.String).alias(column) for column in columns if column not in stored]
            for rows in part.chunks(names, most):
                renamed = [rows.frame[name].alias(column) for name, column in zip(names, stored, strict=True)]
                yield Chunk(pl.DataFrame(renamed).with_columns(blanks), rows.origins)

    name = str(entries[0]) if len(entries) == 1 else f"{entries[0]} (and {len(paths) - 1:,} more)"
    is_text = any(path.suffix != ".parquet" for path in paths)
    return dataclasses.replace(first, name=name, chunks=read, is_text=is_text, notices=notes)


def _with_partitions(source: Source, path: Path) -> Source:
    pairs = (map(urllib.parse.unquote, name.split("=", 1)) for name in path.parent.parts if "=" in name[1:])
    values = {key: None if value == _HIVE_NULL else value for key, value in pairs if source.find([key]) is None}
    if not values:
        return source

    def read(columns: list[str], most: int | None) -> Iterator[Chunk]:
        stored = [column for column in columns if column not in values] or source.columns[:1]
        constants = [pl.lit(values[column], pl.String).alias(column) for column in columns if column in values]
        for rows in source.chunks(stored, most):
            yield dataclasses.replace(rows, frame=rows.frame.with_columns(constants))

    return dataclasses.replace(source, columns=[*source.columns, *values], chunks=read)
