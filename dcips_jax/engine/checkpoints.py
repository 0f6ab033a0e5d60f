"""A setting's progress, and its form on disk.

A checkpoint is an `.npz` archive of `done`, the sums under their own names, the fixed arrays and any kept ones
under prefixes, and `names`, which lists them all so that a missing one is noticed.
"""

import io
import zipfile
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np

from dcips_jax.kernels.job import Kept, Tally

_FIXED_PREFIX = "fixed_"
_KEPT_PREFIX = "kept_"
_KEPT_NAMES = "kept_names"
_UNPREFIXED = "centre"  # Format 1 had this one fixed array, under its plain name.


class Checkpoint(NamedTuple):
    """The work that is done for one setting."""

    done: int  # Repetitions 0 to done - 1 are in `sums`.
    fixed: dict[str, np.ndarray]  # What is not summed, such as the centre that the values are measured from.
    sums: dict[str, np.ndarray]
    kept: tuple[Kept, ...] = ()  # Of all those repetitions, or of none.

    def followed_by(self, later: Tally, done: int) -> "Checkpoint":
        tally = Tally(sums=self.sums, kept=self.kept).followed_by(later)
        return self._replace(done=done, sums=tally.sums, kept=tally.kept)


def encode(checkpoint: Checkpoint, file: BinaryIO) -> None:
    """Write the checkpoint as an archive."""
    arrays: dict[str, Any] = {"done": checkpoint.done}
    for name, array in checkpoint.fixed.items():
        stored_name = name if name == _UNPREFIXED else _FIXED_PREFIX + name
        arrays[stored_name] = array
    arrays.update(checkpoint.sums)

    # A detail may have any name, which an archive's entry may not.
    in_pieces = {}
    if checkpoint.kept:
        arrays[_KEPT_NAMES] = list(checkpoint.kept[0])
        for number, name in enumerate(checkpoint.kept[0]):
            in_pieces[f"{_KEPT_PREFIX}{number}"] = [piece[name] for piece in checkpoint.kept]
    arrays["names"] = sorted([*arrays, *in_pieces, "names"])

    with zipfile.ZipFile(file, "w") as archive:
        for name in arrays | in_pieces:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                if name in in_pieces:
                    _write_joined(in_pieces[name], entry)
                else:
                    np.save(entry, arrays[name])


def _write_joined(pieces: list[np.ndarray], entry: IO[bytes]) -> None:
    """Write what `np.save` would of their concatenation, which would take as much memory again."""
    first = pieces[0]
    shape = (sum(map(len, pieces)), *first.shape[1:])
    np.lib.format.write_array_header_1_0(entry, {"descr": first.dtype.str, "fortran_order": False, "shape": shape})
    for piece in pieces:
        entry.write(piece.tobytes())


def decode(content: bytes) -> Checkpoint:
    """Read what `encode` wrote. A damaged archive can raise nearly any exception."""
    with np.load(io.BytesIO(content)) as file:
        arrays = dict(file)

    found_names = sorted(arrays)
    listed_names = arrays.pop("names").tolist()
    if found_names != listed_names:
        raise ValueError("The archive lacks an array.")

    done = int(arrays.pop("done"))
    kept = {}
    for number, name in enumerate(arrays.pop(_KEPT_NAMES, ())):
        kept[str(name)] = arrays.pop(f"{_KEPT_PREFIX}{number}")

    fixed = {}
    sums = {}
    for name, array in arrays.items():
        if name == _UNPREFIXED or name.startswith(_FIXED_PREFIX):
            fixed[name.removeprefix(_FIXED_PREFIX)] = array
        else:
            sums[name] = array
    return Checkpoint(done=done, fixed=fixed, sums=sums, kept=(kept,) if kept else ())
