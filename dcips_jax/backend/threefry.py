"""Threefry (Salmon et al. 2011), written out so that it fuses into one vector loop and no JAX setting can move it.

A key is two 32-bit words. `fold_in`, `split`, `bits` and `integers` give what their namesakes in `jax.random` give
by default.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from dcips_jax.backend import compiling, hardware
from dcips_jax.backend.arrays import AnyArray

Words = TypeVar("Words", Array, np.ndarray)

_MIXES = 20
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


def threefry(key: Words, counter: Words | np.uint32) -> tuple[Words, Words]:
    """Two random words for each counter, in NumPy or in JAX."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first = counter * np.uint32(0) + schedule[0]  # The counter's high word is always 0.
    second = counter + schedule[1]

    for mix in range(_MIXES):
        turn = _ROTATIONS[mix % len(_ROTATIONS)]
        first = first + second
        rotated = (second << turn) | (second >> (32 - turn))
        second = rotated ^ first

        # The key goes in again after every fourth mix.
        if mix % 4 == 3:
            injection = mix // 4 + 1
            first = first + schedule[injection % 3]
            second = second + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return first, second


@jax.jit
def _word_pairs(key: Array, counters: Array) -> tuple[Array, Array]:
    first, second = threefry(key, counters)
    if not hardware.on_cpu():
        return first, second

    # A CPU computes each output in a loop of its own, so the two travel as the bits of one complex number.
    real = lax.bitcast_convert_type(first, np.float32)
    imaginary = lax.bitcast_convert_type(second, np.float32)
    both = compiling.materialise(lax.complex(real, imaginary))
    return lax.bitcast_convert_type(both.real, np.uint32), lax.bitcast_convert_type(both.imag, np.uint32)


def word_pairs(key: AnyArray, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two arrays of random words."""
    counters = lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    return _word_pairs(key, counters)


def fold_in(key: AnyArray, number: ArrayLike) -> Array:
    counter = jnp.asarray(number).astype(np.uint32)
    return jnp.stack(_word_pairs(key, counter))


def fold_in_numpy(key: np.ndarray, number: int | np.ndarray) -> np.ndarray:
    """`fold_in` of a known key, which compiles nothing. An array of numbers gives a first axis of words."""
    with np.errstate(over="ignore"):
        return np.array(threefry(key, np.asarray(number, np.uint32)))


def split(key: AnyArray, count: int) -> Array:
    return jnp.stack(word_pairs(key, (count,)), axis=-1)


def bits(key: AnyArray, shape: tuple[int, ...]) -> Array:
    first, second = word_pairs(key, shape)
    return first ^ second


def integers(key: AnyArray, count: int, stop: int) -> Array:
    """`count` draws from 0 to `stop - 1`: each is a 64-bit number modulo `stop`, computed from its two words."""
    word_keys = split(key, 2)
    high, low = jax.vmap(lambda word_key: bits(word_key, (count,)))(word_keys)

    span = np.uint32(stop)
    carry = np.uint32((2**16 % stop) ** 2 % 2**32 % stop)  # 2^32 modulo `stop`, as 32-bit arithmetic gives it.
    remainders = ((high % span) * carry + low % span) % span
    return compiling.materialise(remainders.astype(np.int32))
