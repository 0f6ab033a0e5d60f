"""A setting's progress, and its form on disk."""

import io
from typing import Any, NamedTuple

import numpy as np

_FIXED = "fixed_"
_UNPREFIXED = "centre"  # Format 1 had this one fixed array, under its plain name.


class Checkpoint(NamedTuple):
    done: int  # Repetitions 0 to done - 1 are in `sums`.
    fixed: dict[str, np.ndarray]  # What is not summed, such as the centre that the values are measured from.
    sums: dict[str, np.ndarray]


def encode(checkpoint: Checkpoint) -> bytes:
    fixed = {name if name == _UNPREFIXED else _FIXED + name: value for name, value in checkpoint.fixed.items()}
    arrays: dict[str, Any] = {"done": checkpoint.done, **fixed, **checkpoint.sums}
    buffer = io.BytesIO()
    np.savez(buffer, names=sorted([*arrays, "names"]), **arrays)
    return buffer.getvalue()


def decode(content: bytes) -> Checkpoint:
    """Raises, in nearly any way, if the archive is damaged."""
    with np.load(io.BytesIO(content)) as file:
        arrays = dict(file)
    if sorted(arrays) != arrays.pop("names").tolist():
        raise ValueError("The archive lacks an array.")
    names = [name for name in arrays if name == _UNPREFIXED or name.startswith(_FIXED)]
    fixed = {name.removeprefix(_FIXED): arrays.pop(name) for name in names}
    return Checkpoint(int(arrays.pop("done")), fixed, arrays)
