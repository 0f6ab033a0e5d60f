"""Find the files that are the shards of a log.

A file that the user names is always one. So is each file of a folder or a glob, unless a data lake holds it as stale.
A shell expands a glob into named files, so those can be stale or unfinished by mistake, and then they get a notice.
"""

import filecmp
import functools
import os
from pathlib import Path

from dcips_jax.errors import InputError, Notice
from dcips_jax.tables.files import reading
from dcips_jax.tables.folders import is_glob, is_marker, list_files
from dcips_jax.tables.formats import without_endings
from dcips_jax.tables.lakes import Lake, Partition, find_lake

MAX_SHARDS = 100_000


def find_shards(entries: list[Path]) -> tuple[dict[Path, Partition], list[Notice]]:
    """The shards in order, each with the partition that a lake records for it, and notices about them."""
    lakes = _Lakes()
    shards: list[Path] = []
    named_files: list[Path] = []
    for entry in entries:
        with reading(str(entry)):
            is_many = entry.is_dir() or is_glob(entry)
        if is_many:
            shards += lakes.without_stale(list_files(entry), entry)
        else:
            shards.append(entry)
            named_files.append(entry)

    if len(shards) > MAX_SHARDS:
        raise InputError(f"The log has {len(shards):,} parts and the limit is {MAX_SHARDS:,}; merge some.")
    _check_no_repeats(shards)

    # A job that had no rows for a shard often leaves an empty file. If all are empty, the first is refused as such.
    filled = [shard for shard in shards if not _is_empty_file(shard)]
    shards = filled or shards[:1]

    notices = [_unfinished_notice(entries), lakes.stale_notice(named_files), _copy_notice(shards)]
    partitions = {shard: lakes.partition(shard) for shard in shards}
    return partitions, [notice for notice in notices if notice is not None]


class _Lakes:
    """Tells the current files of data lakes from the stale ones. It reads each lake's records once."""

    def __init__(self) -> None:
        self._lake_at = functools.cache(find_lake)
        self._files_of = functools.cache(Lake.files)
        self._files_if_listed = functools.cache(self._files_or_nothing)

    def without_stale(self, files: list[Path], entry: Path) -> list[Path]:
        """Of the files that a folder or a glob gave, those that are current, or are in no lake."""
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

    def partition(self, file: Path) -> Partition:
        lake, path = self._locate(file)
        if lake is None:
            return {}
        return self._files_if_listed(lake).get(path, {})

    def stale_notice(self, named_files: list[Path]) -> Notice | None:
        """A notice of the first named file that is or may be stale."""
        for file in named_files:
            lake, path = self._locate(file)
            if lake is None:
                continue

            try:
                current_files = self._files_of(lake)
            except InputError as error:
                text = f"The named files are read as they are, and may hold deleted rows. {error.text}"
                return Notice("stale-shard", text)

            if path not in current_files:
                text = f"{file} is read, but it is no current file of {lake}. For the table's rows, give that folder."
                return Notice("stale-shard", text)
        return None

    def _files_or_nothing(self, lake: Lake) -> dict[Path, Partition]:
        """Named files are read even if their lake's records cannot be. `stale_notice` then says why."""
        try:
            return self._files_of(lake)
        except InputError:
            return {}

    def _locate(self, file: Path) -> tuple[Lake | None, Path]:
        """The file's lake, if it has one, and its path there. A link may lead into a lake, or out of one."""
        for path in (Path(os.path.abspath(file)), Path(os.path.realpath(file))):
            lake = self._lake_at(path.parent)
            if lake is not None:
                return lake, path
        return None, file

    def _check_complete(self, lake: Lake, entry: Path) -> None:
        folder = lake.root if is_glob(entry) else Path(os.path.abspath(entry))
        wanted = [path for path in self._files_of(lake) if path.is_relative_to(folder)]
        missing = [path for path in wanted if not path.exists()]
        if missing:
            raise InputError(f"{min(missing)} is missing from {lake}; {len(missing):,} such in all. Copy it again.")


def _check_no_repeats(shards: list[Path]) -> None:
    seen: set[str] = set()
    for shard in shards:
        real_path = os.path.realpath(shard)
        if real_path in seen:
            raise InputError(f"{shard} is given twice, and its rows would count twice; give it once.")
        seen.add(real_path)


def _is_empty_file(path: Path) -> bool:
    return path.is_file() and path.stat().st_size == 0


def _unfinished_notice(entries: list[Path]) -> Notice | None:
    """A notice of the first entry that lies in a folder such as `_temporary`."""
    paths = [Path(os.path.abspath(entry)) for entry in entries]

    # A folder that holds every entry was chosen on purpose.
    common_names = set(paths[0].parts)
    for path in paths[1:]:
        common_names &= set(path.parts)

    for entry, path in zip(entries, paths, strict=True):
        folders = path.parts if os.path.isdir(path) else path.parent.parts
        for name in folders:
            if is_marker(name) and name not in common_names:
                text = f"{entry} is read, but {name} is where a job keeps unfinished output. Give the whole folder."
                return Notice("unfinished-shard", text)
    return None


def _copy_notice(shards: list[Path]) -> Notice | None:
    """A notice of the first file that looks like a copy of another in its folder.

    The two have the same bytes, or the same name but for its endings, as log.csv and log.parquet do.
    """
    first_of_name: dict[tuple[Path, str], Path] = {}
    first_of_size: dict[tuple[Path, int], Path] = {}
    for path in shards:
        if not path.is_file():
            continue
        bare_name = without_endings(path.name)
        same_name = first_of_name.setdefault((path.parent, bare_name), path)
        same_size = first_of_size.setdefault((path.parent, path.stat().st_size), path)

        if same_name is not path:
            original = same_name
        elif same_size is not path and filecmp.cmp(same_size, path, shallow=False):
            original = same_size
        else:
            continue
        text = f"{path} looks like a copy of {original}. If it is, its rows count twice; leave it out."
        return Notice("copied-shard", text)
    return None
