"""The files that a folder or a glob stands for. Links are followed, and what cannot be opened is refused."""

import fnmatch
import os
import re
from collections.abc import Iterator
from pathlib import Path

from dcips_jax.errors import InputError
from dcips_jax.tables.files import reading

_WILDCARD = re.compile(r"[*?[]")
_PADDED_DIGITS = 20


def is_marker(name: str) -> bool:
    """Whether it is a name that jobs give to checksums, flags and unfinished output. `_day=1` is a partition."""
    return name.startswith((".", "_")) and "=" not in name


def is_glob(entry: Path) -> bool:
    """Whether a path is a pattern. The name of a file that exists never is."""
    return not entry.exists() and _WILDCARD.search(str(entry)) is not None


def list_files(entry: Path) -> list[Path]:
    """Every file below a folder, or below a glob's matches, once each and in natural order."""
    if is_glob(entry):
        found = list(_matches(Path(), pattern=entry.parts, above=set()))
        if not found:
            raise InputError(
                f"Cannot read {entry}: no file has that name, or matches it as a pattern. Check the path. A name that "
                "starts with _ or . is matched only by a pattern that starts so."
            )
    else:
        found = list(_matches(entry, pattern=(), above=set()))
        if not found:
            raise InputError(f"The folder {entry} holds no log; check the path.")

    # Of two ways to one file, the one without a link has the partition's true name: day=3, and not latest.
    by_target: dict[Path, Path] = {}
    for path in found:
        target = path.resolve()
        if target not in by_target or _count_links(path) < _count_links(by_target[target]):
            by_target[target] = path
    return sorted(by_target.values(), key=_natural_order)


def _matches(path: Path, pattern: tuple[str, ...], above: set[Path]) -> Iterator[Path]:
    """The files at or below `path` that match a pattern.

    `pattern` holds the steps of a glob that are still to be matched. Once there are none, every file matches.
    `above` holds the real folders on the way here, by which a link that goes round in a circle is known.
    """
    with reading(str(path)):
        is_folder = path.is_dir()
    if not is_folder:
        if not pattern and os.path.lexists(path):
            yield path
        return

    step = pattern[0] if pattern else "*"
    rest = pattern[1:]
    if not _WILDCARD.search(step):
        yield from _matches(path / step, rest, above)
        return

    # ** stands for no folder at all, or else for one folder and ** again.
    if step == "**" and rest:
        yield from _matches(path, rest, above)
        rest = pattern

    above = above | {path.resolve()}
    for child in _children(path, step):
        if not _leads_back(child, above):
            yield from _matches(child, rest, above)


def _children(folder: Path, pattern: str) -> Iterator[Path]:
    """A folder's entries that match. A marker matches only a pattern that starts like one."""
    with reading(str(folder)), os.scandir(folder) as entries:
        matching = [entry.name for entry in entries if fnmatch.fnmatch(entry.name, pattern)]

    for name in sorted(matching):
        if is_marker(name) and not is_marker(pattern):
            continue
        child = folder / name
        with reading(str(child)):
            child.stat()  # It fails for a link to nothing, and in a folder that can be listed but not entered.
        yield child


def _leads_back(path: Path, above: set[Path]) -> bool:
    if not path.is_symlink():
        return False
    target = path.resolve()
    return any(folder.is_relative_to(target) for folder in above)


def _count_links(path: Path) -> int:
    return len([step for step in (path, *path.parents) if step.is_symlink()])


def _natural_order(path: Path) -> list[str]:
    """A key that sorts shard 2 before shard 10."""

    def padded(number: re.Match[str]) -> str:
        return number[0].zfill(_PADDED_DIGITS)

    return [re.sub(r"\d+", padded, name) for name in path.parts]
