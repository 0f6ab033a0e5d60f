"""Threefry (Salmon et al. 2011), written out so that it fuses into one vector loop and no JAX setting can move it.

A key is two 32-bit words. `fold_in`, `split`, `bits` and `integers` give what their namesakes in `jax.random` give
by default.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import compiling, hardware

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)

_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Any, counter: Any) -> tuple[Any, Any]:
    """Two random words for each counter, in NumPy or in JAX."""
    schedule = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    first, second = counter * np.uint32(0) + schedule[0], counter + schedule[1]
    for index in range(20):
        turn = _ROTATIONS[index % 8]
        first = first + second
        second = (second << turn | second >> 32 - turn) ^ first
        if index % 4 == 3:
            group = index // 4 + 1
            first, second = first + schedule[group % 3], second + (schedule[(group + 1) % 3] + np.uint32(group))
    return first, second


@jax.jit
def _word_pairs(key: Array, counters: Array) -> tuple[Array, Array]:
    words = threefry(key, counters)
    if not hardware.on_cpu():
        return words
    # A CPU computes each output in a loop of its own, so the two travel as the bits of one complex number.
    both = compiling.materialise(lax.complex(*(lax.bitcast_convert_type(word, np.float32) for word in words)))
    return lax.bitcast_convert_type(both.real, np.uint32), lax.bitcast_convert_type(both.imag, np.uint32)


def word_pairs(key: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two arrays of random words."""
    return _word_pairs(key, lax.iota(np.uint32, math.prod(shape)).reshape(shape))


def fold_in(key: Any, number: Any) -> Array:
    return jnp.stack(_word_pairs(key, jnp.asarray(number).astype(np.uint32)))


def split(key: Any, count: int) -> Array:
    return jnp.stack(word_pairs(key, (count,)), -1)


def bits(key: Any, shape: tuple[int, ...]) -> Array:
    first, second = word_pairs(key, shape)
    return first ^ second


def integers(key: Any, count: int, stop: int) -> Array:
    """`count` draws from 0 to `stop - 1`."""
    high, low = jax.vmap(lambda part: bits(part, (count,)))(split(key, 2))
    span, carry = np.uint32(stop), np.uint32((2**16 % stop) ** 2 % 2**32 % stop)
    return compiling.materialise(((high % span * carry + low % span) % span).astype(np.int32))
