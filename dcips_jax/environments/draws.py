"""Random bits, and their conversion to float32 draws.

A word is a uint32 of random bits. Each conversion works on an array of words of any shape.
"""

import math
import typing
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend.arrays import AnyArray
from dcips_jax.errors import InputError

# The inverse error function's two polynomials (Giles 2010), highest power first.
_CENTRE = (
    2.81022636e-8,
    3.43273939e-7,
    -3.5233877e-6,
    -4.39150654e-6,
    2.1858087e-4,
    -1.25372503e-3,
    -4.17768164e-3,
    0.246640727,
    1.50140941,
)
_TAIL = (
    -2.00214257e-4,
    1.00950558e-4,
    1.34934322e-3,
    -3.67342844e-3,
    5.73950773e-3,
    -7.6224613e-3,
    9.43887047e-3,
    1.00167406,
    2.83297682,
)

# The Taylor series of sin(x) / x and of cos(x) in x^2, and that of log((1 + x) / (1 - x)) / x, highest power first.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(6)))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(7)))
_LOGARITHM = (2 / 9, 2 / 7, 2 / 5, 2 / 3, 2)

_MANTISSA_BITS = 23  # Of a float32.


def key_words(key: AnyArray) -> Array:
    """The two words of a JAX key, typed or raw."""
    is_typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if is_typed else key
    if np.shape(words) != (2,) or getattr(words, "dtype", None) != np.uint32:
        raise InputError("key must be one Threefry key, such as jax.random.key(0). For several, use jax.vmap.")
    return typing.cast(Array, words)


def as_key(words: AnyArray) -> Array:
    """The typed JAX key of two words."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def uniform(words: Array) -> Array:
    """Uniform draws strictly inside (0, 1)."""
    odd_numbers = (words >> 8) | 1  # Below 2^24, so that float32 holds them exactly.
    return odd_numbers.astype(jnp.int32).astype(jnp.float32) * np.float32(2**-24)


@jax.jit
def normal(words: Array) -> Array:
    """Standard normal draws by the inverse CDF, sqrt(2) erfinv(level), symmetric about zero."""
    odd_numbers = ((words >> 7) | 1).astype(jnp.int32) - 2**24
    level = odd_numbers.astype(jnp.float32) * np.float32(2**-24)  # Strictly inside (-1, 1).

    # The shifts and the point at which the polynomials change are Giles's too.
    depth = -_log((1 - level) * (1 + level))
    centre = _polynomial(_CENTRE, depth - 2.5)
    tail = _polynomial(_TAIL, jnp.sqrt(depth) - 3)
    return np.float32(np.sqrt(2)) * level * jnp.where(depth < 5, centre, tail)


def normal_pair(first: Array, second: Array) -> tuple[Array, Array]:
    """Two independent standard normal draws by Box and Muller's method, which needs one logarithm for both."""
    odd_numbers = (first >> 1) | 1
    level = odd_numbers.astype(jnp.int32).astype(jnp.float32) * np.float32(2**-31)
    radius = jnp.sqrt(-2 * _log(level))

    # The top bit picks a half of the circle, and the others an angle within it.
    radius = jnp.where((second >> 31) == 0, radius, -radius)
    angle = (uniform(second << 1) - 0.5) * np.float32(np.pi)

    along_sine = radius * angle * _polynomial(_SINE, angle**2)
    along_cosine = radius * _polynomial(_COSINE, angle**2)
    return along_sine, along_cosine


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    highest, second, *others = coefficients
    total = highest * x + second
    for coefficient in others:
        total = total * x + coefficient
    return total


def _log(x: Array) -> Array:
    """The logarithm of a normal, positive float32. XLA's own also handles zeros and NaN, at twice the cost."""
    # x = mantissa * 2^exponent, with the mantissa between sqrt(1/2) and sqrt(2).
    pattern = lax.bitcast_convert_type(x, jnp.int32)
    least_pattern = np.float32(np.sqrt(0.5)).view(np.int32)
    exponent = (pattern - least_pattern) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(pattern - (exponent << _MANTISSA_BITS), jnp.float32)

    ratio = (mantissa - 1) / (mantissa + 1)
    log_mantissa = ratio * _polynomial(_LOGARITHM, ratio**2)
    return exponent.astype(jnp.float32) * np.float32(np.log(2)) + log_mantissa
