"""The types of arrays, and two ways to move them cheaply between the host and a device."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from numpy.typing import DTypeLike

#: Arrays in any nesting of tuples, lists, dicts and registered classes. Python's types cannot say more of it.
PyTree = Any

#: For code that runs in NumPy on known values, and in JAX on traced ones.
AnyArray = np.ndarray | jax.Array

_ALIGNMENT = 64


def aligned(size: int, dtype: DTypeLike) -> np.ndarray:
    """An empty array that starts on a multiple of 64 bytes, which JAX on a CPU reads without a copy."""
    size_in_bytes = size * np.dtype(dtype).itemsize
    raw = np.empty(size_in_bytes + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size_in_bytes].view(dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Many small arrays as one, since each costs as much to fetch from a device as a large one."""

    vector: AnyArray
    structure: PyTreeDef = dataclasses.field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        return cls(
            vector=jnp.concatenate([leaf.ravel() for leaf in leaves]),
            structure=structure,
            shapes=tuple(leaf.shape for leaf in leaves),
        )

    def unpack(self) -> PyTree:
        """The arrays again, in NumPy."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        flat_leaves = np.split(np.asarray(self.vector), ends[:-1])
        return self.structure.unflatten(map(np.reshape, flat_leaves, self.shapes))
