"""Tables as CSV and JSON, and files that are replaced whole or not at all."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import polars as pl

PAUSES = [0.01 * 2**step for step in range(10)]  # Seconds between tries at a file that is in use: ten in all.


class InUseError(PermissionError):
    """A file stayed open in another program."""


def to_csv(table: pl.DataFrame, header: bool = True) -> str:
    """CSV in which text that a spreadsheet would run as a formula is quoted with an apostrophe."""
    return table.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'${1}")).write_csv(
        include_header=header
    )


def jsonable(value: Any) -> Any:
    """Strict JSON has no NaN or infinity: they become null and "inf"."""
    if isinstance(value, pl.DataFrame):
        value = value.to_dicts()
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def csv_pieces(table: pl.DataFrame) -> Iterator[str]:
    return (to_csv(part, header=index == 0) for index, part in enumerate(table.iter_slices(2**16)))


def write_atomically(path: Path, content: bytes | Iterable[bytes], keep_old_as: Path | None = None) -> None:
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        if keep_old_as is not None and path.exists():
            _when_closed(lambda: path.replace(keep_old_as))
        _when_closed(lambda: partial.replace(path))
    finally:
        partial.unlink(missing_ok=True)


def delete(path: Path) -> None:
    _when_closed(lambda: path.unlink(missing_ok=True))


def _when_closed(change: Callable[[], object]) -> None:
    """Windows refuses to move, replace or delete a file while a reader has it open."""
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            change()
            return
        time.sleep(pause)
    try:
        change()
    except PermissionError as error:
        name = Path(error.filename2 or error.filename or "A file").name
        raise InUseError(error.errno, f"{name} is open in another program, or is read-only") from None
