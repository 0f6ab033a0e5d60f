"""The types of arrays, their stacking, and two ways to move them cheaply between the host and a device."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import PyTreeDef
from numpy.typing import DTypeLike

from dcips_jax.backend import numerics
from dcips_jax.backend.internals import is_traced

#: Arrays in any nesting of tuples, lists, dicts and registered classes. Python's types cannot say more of it.
PyTree = Any

#: For code that runs in NumPy on known values, and in JAX on traced ones.
AnyArray = np.ndarray | jax.Array

#: An array's shape and dtype.
ArrayType = tuple[tuple[int, ...], np.dtype]

_ALIGNMENT = 64


def stack(*leaves: AnyArray) -> AnyArray:
    """Along a new first axis, in NumPy unless they are random keys."""
    if jax.dtypes.issubdtype(jax.typeof(leaves[0]).dtype, jax.dtypes.prng_key):
        return jnp.stack(leaves)
    return np.stack(leaves)


def as_weak_as(example: AnyArray, leaf: jax.Array) -> jax.Array:
    """A Python float gives way to float32, and a stack of them does not. A draw's numbers can depend on that."""
    if jax.typeof(example).weak_type:
        return jnp.asarray(example).at[...].set(leaf)
    return leaf


def aligned(size: int, dtype: DTypeLike) -> np.ndarray:
    """An empty array that starts on a multiple of 64 bytes, which JAX on a CPU reads without a copy."""
    size_in_bytes = size * np.dtype(dtype).itemsize
    raw = np.empty(size_in_bytes + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size_in_bytes].view(dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Many small arrays as one, since each costs as much to move to or from a device as a large one."""

    vector: AnyArray  # In float64.
    structure: PyTreeDef = dataclasses.field(metadata={"static": True})
    types: tuple[ArrayType, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        xp = numerics.namespace(leaves)
        arrays = [xp.asarray(leaf) for leaf in leaves]
        return cls(
            vector=xp.concatenate([array.ravel() for array in arrays], dtype=float) if arrays else np.zeros(0),
            structure=structure,
            types=tuple((array.shape, array.dtype) for array in arrays),
        )

    def unpack(self) -> PyTree:
        """The arrays again: in NumPy, unless they are traced. Any leading axes of the vector become theirs."""
        sizes = [math.prod(shape) for shape, _ in self.types]
        pieces: list[AnyArray]
        if is_traced(self.vector):
            pieces = list(lax.split(self.vector, sizes, axis=self.vector.ndim - 1)) if sizes else []
        else:
            vector = np.asarray(self.vector)
            pieces = [
                vector[..., end - size : end] for size, end in zip(sizes, itertools.accumulate(sizes), strict=True)
            ]

        leaves = []
        for piece, (shape, dtype) in zip(pieces, self.types, strict=True):
            leaves.append(piece.reshape(piece.shape[:-1] + shape).astype(dtype))
        return self.structure.unflatten(leaves)
