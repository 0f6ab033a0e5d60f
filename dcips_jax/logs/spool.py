"""Validated rows, kept for several passes: in memory while they are few, then in a temporary file."""

import tempfile
import weakref
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcips_jax.backend.arrays import aligned
from dcips_jax.tables.files import no_room
from dcips_jax.tables.source import CHUNK_ROWS

MEMORY_BYTES = 3 * 2**28

Arrays = dict[Any, np.ndarray]


class OnDisk(NamedTuple):
    offset: int
    dtype: Any


class Piece(NamedTuple):
    columns: dict[str, np.ndarray | OnDisk]
    rows: int
    starts: np.ndarray | None  # Rows are in order of segment, and segment k is starts[k] to starts[k + 1].


class Spool:
    def __init__(self, room: int | None = None, piece_rows: int = CHUNK_ROWS // 2) -> None:
        self.pieces: list[Piece] = []
        self._pending: list[Arrays] = []
        self._room = MEMORY_BYTES if room is None else room
        self._piece_rows = piece_rows
        self._file: Any = None

    def append(self, arrays: Arrays) -> None:
        """Small chunks are joined, so that a log in many parts is as quick to pass over as a whole one."""
        self._pending.append(arrays)
        if sum(len(next(iter(chunk.values()))) for chunk in self._pending) >= self._piece_rows:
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

    def count(self) -> int:
        return sum(piece.rows for piece in self.pieces)

    def read(self, names: Sequence[Any]) -> Iterator[Arrays]:
        """Those of the named columns that exist, a piece at a time."""
        for columns, rows, _ in self.pieces:
            yield {name: self._load(columns[name], rows) for name in names if name in columns}

    def of_segment(self, segment: int) -> "Spool":
        """One segment's rows, joined into large pieces."""
        apart = Spool(MEMORY_BYTES // 4, CHUNK_ROWS)
        for columns, rows, starts in self.pieces:
            if starts is not None and segment + 1 < len(starts) and starts[segment] < starts[segment + 1]:
                wanted = slice(*starts[segment : segment + 2])
                apart.append({name: self._load(stored, rows)[wanted] for name, stored in columns.items()})
        apart.flush()
        return apart

    def _keep(self, values: np.ndarray) -> np.ndarray | OnDisk:
        self._room -= values.nbytes
        if self._room >= 0:
            kept = aligned(len(values), values.dtype)
            kept[:] = values
            return kept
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
