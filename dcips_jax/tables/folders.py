"""The files that a folder or a glob stands for. Links are followed, and what cannot be opened is refused."""

import fnmatch
import os
import re
from collections.abc import Iterator
from pathlib import Path

from dcips_jax.errors import InputError
from dcips_jax.tables.files import reading

_WILDCARD = re.compile(r"[*?[]")


def is_marker(name: str) -> bool:
    """Jobs give such names to checksums, flags and unfinished output. `_day=1` is a partition."""
    return name.startswith((".", "_")) and "=" not in name


def is_glob(entry: Path) -> bool:
    """The name of a file that exists is never one."""
    return not entry.exists() and _WILDCARD.search(str(entry)) is not None


def list_files(entry: Path) -> list[Path]:
    """Every file below a folder, or below a glob's matches, once each and in natural order."""
    if is_glob(entry):
        found = list(_matches(Path(), entry.parts, set()))
        if not found:
            raise InputError(
                f"Cannot read {entry}: no file has that name, or matches it as a pattern. Check the path. A name that "
                "starts with _ or . is matched only by a pattern that starts so."
            )
    else:
        found = list(_matches(entry, (), set()))
        if not found:
            raise InputError(f"The folder {entry} holds no log; check the path.")

    # Of two ways to one file, the one without a link has the partition's true name: day=3, and not latest.
    by_target: dict[Path, Path] = {}
    for path in found:
        target = path.resolve()
        if target not in by_target or _links(path) < _links(by_target[target]):
            by_target[target] = path
    return sorted(by_target.values(), key=_natural)


def _matches(path: Path, pattern: tuple[str, ...], above: set[Path]) -> Iterator[Path]:
    """The files at or below `path` that the rest of a glob matches. `above` has the real folders on the way here."""
    with reading(str(path)):
        is_folder = path.is_dir()
    if not is_folder:
        if not pattern and os.path.lexists(path):
            yield path
        return

    first, rest = (pattern[0], pattern[1:]) if pattern else ("*", ())
    if not _WILDCARD.search(first):
        yield from _matches(path / first, rest, above)
        return
    if first == "**" and rest:
        yield from _matches(path, rest, above)
        rest = pattern

    above = above | {path.resolve()}
    for child in _children(path, first):
        leads_back = child.is_symlink() and any(folder.is_relative_to(child.resolve()) for folder in above)
        if not leads_back:
            yield from _matches(child, rest, above)


def _children(folder: Path, pattern: str) -> Iterator[Path]:
    """A marker matches only a pattern that starts like one."""
    with reading(str(folder)), os.scandir(folder) as entries:
        matching = [entry.name for entry in entries if fnmatch.fnmatch(entry.name, pattern)]
    for name in sorted(matching):
        if is_marker(name) and not is_marker(pattern):
            continue
        child = folder / name
        with reading(str(child)):
            child.stat()  # It fails for a link to nothing, and in a folder that can be listed but not entered.
        yield child


def _links(path: Path) -> int:
    return sum(step.is_symlink() for step in (path, *path.parents))


def _natural(path: Path) -> list[str]:
    """Puts part 2 before part 10."""
    return [re.sub(r"\d+", lambda number: number[0].zfill(20), name) for name in path.parts]
