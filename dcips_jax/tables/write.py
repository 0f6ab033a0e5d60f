"""Tables as CSV and JSON, and files that are replaced whole or not at all."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import polars as pl

if TYPE_CHECKING:
    from dcips_jax.fingerprints import Json

#: The seconds between tries at a file that is in use. They add up to about ten.
PAUSES = [0.01 * 2**step for step in range(10)]

_FORMULA_START = r"^([=+\-@\t\r])"
_WRITTEN_ROWS = 2**16


class InUseError(PermissionError):
    """A file stayed open in another program."""


def to_csv(table: pl.DataFrame, header: bool = True) -> str:
    """A table as CSV. A name or a text that a spreadsheet would run as a formula is quoted with an apostrophe."""
    texts = pl.col(pl.String, pl.Categorical, pl.Enum).cast(pl.String)
    quoted = texts.str.replace(_FORMULA_START, "'${1}")
    rows = table.with_columns(quoted).write_csv(include_header=False)
    if not header:
        return rows

    names = pl.DataFrame([table.columns], orient="row")
    return to_csv(names, header=False) + rows


def csv_pieces(table: pl.DataFrame) -> Iterator[str]:
    """The text of `to_csv`, some rows at a time, so that a large table is never text all at once."""
    for index, rows in enumerate(table.iter_slices(_WRITTEN_ROWS)):
        yield to_csv(rows, header=index == 0)


def jsonable(value: object) -> "Json":
    """A value as strict JSON can hold it. NaN becomes null, infinity "inf", and a table a list of its rows."""
    if isinstance(value, pl.DataFrame):
        value = value.to_dicts()
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_atomically(path: Path, content: bytes | Iterable[bytes]) -> None:
    """Write a file so that no reader ever sees half of it."""
    with replacing(path) as file:
        file.writelines([content] if isinstance(content, bytes) else content)


@contextlib.contextmanager
def replacing(path: Path, keep_old_as: Path | None = None) -> Iterator[BinaryIO]:
    """An open file that takes the place of `path` once it is whole. The old one may be kept by another name."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

        if keep_old_as is not None and path.exists():
            _when_closed(lambda: path.replace(keep_old_as))
        _when_closed(lambda: partial.replace(path))
    finally:
        partial.unlink(missing_ok=True)


def delete(path: Path) -> None:
    """Delete a file, if there is one."""
    _when_closed(lambda: path.unlink(missing_ok=True))


def _when_closed(change: Callable[[], object]) -> None:
    """Try a change for a while, as Windows refuses to move, replace or delete a file that a reader has open."""
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            change()
            return
        time.sleep(pause)

    try:
        change()
    except PermissionError as error:
        path = Path(error.filename2 or error.filename or "A file")
        raise InUseError(error.errno, f"{path.name} is open in another program, or is read-only") from None
