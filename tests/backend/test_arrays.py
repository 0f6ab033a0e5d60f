"""Shortcuts on arrays, against NumPy."""

import chex
import jax
import numpy as np

from dcips_jax.backend.arrays import Packed
from dcips_jax.backend.compiling import quick_max


def test_packed_arrays_come_back_from_compiled_code_as_they_were(x64):
    tree = {"count": np.int64(2**40 + 1), "mask": np.array([True, False]), "table": np.arange(6.0).reshape(2, 3) / 7}
    through = jax.jit(lambda packed: Packed.of(packed.unpack()))(Packed.of(tree))
    chex.assert_trees_all_equal(through.unpack(), tree, strict=True)


def test_the_quick_maximum_is_the_maximum(x64):
    rng = np.random.default_rng(0)
    values = rng.standard_normal((200, 3)) * 10.0 ** rng.integers(-300, 300, (200, 3))
    values[:4] = [[-np.inf] * 3, [-np.inf, -1e300, -2e300], [-1, 0, -np.inf], [1, np.inf, 2]]
    np.testing.assert_array_equal(jax.jit(quick_max)(values), values.max(1, keepdims=True))
