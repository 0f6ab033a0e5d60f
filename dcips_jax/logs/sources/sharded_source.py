"""Read the shards of a log as one `Source`, with the columns that their folders' names or a lake's records hold."""

import dataclasses
import os
import urllib.parse
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeGuard

import polars as pl

from dcips_jax.errors import InputError, Notice
from dcips_jax.logs.sources.shard_files import find_shards
from dcips_jax.tables.chunks import Chunk
from dcips_jax.tables.formats import may_be_text
from dcips_jax.tables.lakes import Partition
from dcips_jax.tables.source import Source

_MOST_NOTICES = 10
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"

#: A file, a folder or a glob, or several of them.
Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def is_paths(log: object) -> TypeGuard[Paths]:
    """Whether a log is given by its files, and not as data."""
    if isinstance(log, list | tuple) and log:
        return all(isinstance(entry, str | os.PathLike) for entry in log)
    return isinstance(log, str | os.PathLike)


def open_shards(log: Paths, open_one: Callable[[Path], Source], is_optional: Callable[[str], bool]) -> Source:
    """Open the files of a log as one source, which has the columns of the first.

    The shards are read in order, and each is opened when its turn comes. Its notices then join the source's. Every
    shard must have every column that is read, but an optional column is blank in a shard that lacks it.
    """
    entries = [Path(log)] if isinstance(log, str | os.PathLike) else [Path(entry) for entry in log]
    partitions, notices_of_files = find_shards(entries)
    paths = list(partitions)

    shards = _ShardReader(partitions, open_one, is_optional, notices_of_files)
    if len(paths) == 1:
        return dataclasses.replace(shards.first, notices=shards.notices)

    name = str(entries[0])
    if len(entries) > 1:
        name += f" (and {len(paths) - 1:,} more)"
    is_text = any(may_be_text(path) for path in paths)
    return dataclasses.replace(shards.first, name=name, chunks=shards.chunks, is_text=is_text, notices=shards.notices)


class _ShardReader:
    """Reads shard after shard, and gathers their notices in `notices`. `first` is the first shard, opened."""

    def __init__(
        self,
        partitions: dict[Path, Partition],
        open_one: Callable[[Path], Source],
        is_optional: Callable[[str], bool],
        notices: list[Notice],
    ) -> None:
        self._partitions = partitions  # By each shard's path, in order.
        self._open_one = open_one
        self._is_optional = is_optional

        first_path, *other_paths = partitions
        self.first = self._open(first_path)
        self.notices = [*self.first.notices, *notices]

        # A pipe can be opened only once, so it stays open.
        self._kept_open = {first_path: self.first}
        for path in other_paths:
            if not path.is_file():
                self._kept_open[path] = self._open(path)

    def chunks(self, columns: list[str], most_rows: int | None) -> Iterator[Chunk]:
        for path in self._partitions:
            shard = self._kept_open.get(path) or self._open(path)
            if shard.roles != self.first.roles:
                raise InputError(f"{shard.name} is another kind of log than {self.first.name}; evaluate them apart.")

            if len(self.notices) < _MOST_NOTICES:
                self.notices += [notice for notice in shard.notices if notice not in self.notices]
            yield from self._chunks_of_shard(shard, columns, most_rows)

    def _open(self, path: Path) -> Source:
        return _with_partition(self._open_one(path), _named_by_folders(path) | self._partitions[path])

    def _chunks_of_shard(self, shard: Source, columns: list[str], most_rows: int | None) -> Iterator[Chunk]:
        """The shard's chunks, with the columns named as the first shard names them."""
        own_names = {}
        blanks = []
        for column in columns:
            if not self._is_optional(column):
                own_names[column] = shard.require([column], f"Every part needs it, as {self.first.name} has it.")
            elif column in shard.columns:
                own_names[column] = column
            else:
                blanks.append(pl.lit(None, pl.String).alias(column))

        for chunk in shard.chunks(list(own_names.values()), most_rows):
            renamed = [chunk.frame[own_name].alias(column) for column, own_name in own_names.items()]
            yield Chunk(frame=pl.DataFrame(renamed).with_columns(blanks), origins=chunk.origins)


def _with_partition(source: Source, partition: Partition) -> Source:
    """The source with a constant column for each of the partition's that it lacks."""
    lacking = {column: value for column, value in partition.items() if source.find([column]) is None}
    if not lacking:
        return source

    def chunks(columns: list[str], most_rows: int | None) -> Iterator[Chunk]:
        stored = []
        constants = []
        for column in columns:
            if column in lacking:
                constants.append(pl.lit(lacking[column], pl.String).alias(column))
            else:
                stored.append(column)

        # Some column must be read, to learn how many rows there are.
        for chunk in source.chunks(stored or source.columns[:1], most_rows):
            yield dataclasses.replace(chunk, frame=chunk.frame.with_columns(constants))

    return dataclasses.replace(source, columns=[*source.columns, *lacking], chunks=chunks)


def _named_by_folders(path: Path) -> Partition:
    """The values of the folders above a file that are named as Hive names them, such as day=3."""
    partition = {}
    for folder in path.parent.parts:
        has_column_and_value = "=" in folder[1:]
        if has_column_and_value:
            column, value = map(urllib.parse.unquote, folder.split("=", 1))
            partition[column] = None if value == _HIVE_NULL else value
    return partition
