"""Validated rows, kept for several passes: in memory while they are few, then in a temporary file."""

import tempfile
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcips_jax.tables.files import no_room
from dcips_jax.tables.source import CHUNK_ROWS

MEMORY_BYTES = 3 * 2**28

Arrays = dict[str, np.ndarray]


class OnDisk(NamedTuple):
    offset: int
    dtype: Any


class Piece(NamedTuple):
    columns: dict[str, np.ndarray | OnDisk]
    rows: int
    starts: np.ndarray | None  # Rows are in order of segment, and segment k is starts[k] to starts[k + 1].


class Spool:
    def __init__(self) -> None:
        self.pieces: list[Piece] = []
        self._pending: list[Arrays] = []
        self._room = MEMORY_BYTES
        self._file: Any = None

    def append(self, arrays: Arrays) -> None:
        """Small chunks are joined, so that a log in many parts is as quick to pass over as a whole one."""
        self._pending.append(arrays)
        if sum(len(next(iter(chunk.values()))) for chunk in self._pending) >= CHUNK_ROWS // 2:
            self.flush()

    def flush(self) -> None:
        if not self._pending:
            return
        arrays, starts = join(self._pending), None
        self._pending = []
        if "segment" in arrays:
            segments = arrays.pop("segment")
            order, starts = np.argsort(segments, kind="stable"), np.append(0, np.bincount(segments).cumsum())
            arrays = {name: values[order] for name, values in arrays.items()}
        rows = len(next(iter(arrays.values())))
        self.pieces.append(Piece({name: self._keep(values) for name, values in arrays.items()}, rows, starts))

    def has(self, name: str) -> bool:
        return name in self.pieces[0].columns

    def read(self, names: Sequence[str], segment: int | None = None) -> Iterator[Arrays]:
        """Those of the named columns that exist, a piece at a time."""
        for columns, rows, starts in self.pieces:
            if segment is None or starts is None:
                wanted = slice(0, rows)
            else:
                wanted = slice(*starts[np.minimum([segment, segment + 1], len(starts) - 1)])
            if wanted.stop > wanted.start:
                yield {name: self._load(columns[name], rows)[wanted] for name in names if name in columns}

    def _keep(self, values: np.ndarray) -> np.ndarray | OnDisk:
        self._room -= values.nbytes
        if self._room >= 0:
            return values
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="dcips-")  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            offset = self._file.seek(-(-self._file.seek(0, 2) // 64) * 64)
            self._file.write(np.ascontiguousarray(values).data)
            self._file.flush()
        except OSError as error:
            raise no_room(error) from None
        return OnDisk(offset, values.dtype)

    def _load(self, stored: np.ndarray | OnDisk, rows: int) -> np.ndarray:
        if isinstance(stored, np.ndarray):
            return stored
        # The mapping ends with the last reference to it, so a pass holds only a few pieces.
        return np.asarray(np.memmap(self._file, stored.dtype, "r", stored.offset, (rows,)))


def join(chunks: Sequence[Arrays]) -> Arrays:
    return chunks[0] if len(chunks) == 1 else {name: np.concatenate([x[name] for x in chunks]) for name in chunks[0]}
