"""A setting's progress, and its form on disk.

A checkpoint is an `.npz` archive of `done`, the sums under their own names, the fixed arrays under a prefix, and
`names`, which lists them all so that a missing one is noticed.
"""

import io
from typing import Any, NamedTuple

import numpy as np

_FIXED_PREFIX = "fixed_"
_UNPREFIXED = "centre"  # Format 1 had this one fixed array, under its plain name.


class Checkpoint(NamedTuple):
    """The work that is done for one setting."""

    done: int  # Repetitions 0 to done - 1 are in `sums`.
    fixed: dict[str, np.ndarray]  # What is not summed, such as the centre that the values are measured from.
    sums: dict[str, np.ndarray]


def encode(checkpoint: Checkpoint) -> bytes:
    """Return the checkpoint as the bytes of an archive."""
    arrays: dict[str, Any] = {"done": checkpoint.done}
    for name, array in checkpoint.fixed.items():
        stored_name = name if name == _UNPREFIXED else _FIXED_PREFIX + name
        arrays[stored_name] = array
    arrays.update(checkpoint.sums)

    names = sorted([*arrays, "names"])
    buffer = io.BytesIO()
    np.savez(buffer, names=names, **arrays)
    return buffer.getvalue()


def decode(content: bytes) -> Checkpoint:
    """Read what `encode` wrote. A damaged archive can raise nearly any exception."""
    with np.load(io.BytesIO(content)) as file:
        arrays = dict(file)

    found_names = sorted(arrays)
    listed_names = arrays.pop("names").tolist()
    if found_names != listed_names:
        raise ValueError("The archive lacks an array.")

    done = int(arrays.pop("done"))
    fixed = {}
    sums = {}
    for name, array in arrays.items():
        if name == _UNPREFIXED or name.startswith(_FIXED_PREFIX):
            fixed[name.removeprefix(_FIXED_PREFIX)] = array
        else:
            sums[name] = array
    return Checkpoint(done=done, fixed=fixed, sums=sums)
