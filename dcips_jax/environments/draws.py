"""Random and quasi-random bits, and their conversion to float32 draws."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def word_pairs(key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """Two arrays of random 32-bit words.

    Threefry yields two words a call and `jax.random.bits` folds them into one; `split` keeps both.
    """
    words = jax.random.key_data(jax.random.split(key, shape))
    return words[..., 0], words[..., 1]


def uniform(words: Array) -> Array:
    """Uniform draws strictly inside (0, 1)."""
    return (words >> 8 | 1).astype(jnp.int32).astype(jnp.float32) * np.float32(2**-24)


def normal(words: Array) -> Array:
    """Standard normal draws by the inverse CDF, symmetric about zero."""
    odd = (words >> 7 | 1).astype(jnp.int32) - 2**24
    return np.float32(np.sqrt(2)) * lax.erf_inv(odd.astype(jnp.float32) * np.float32(2**-24))


def sobol_words(key: Array, dimensions: int, log2_count: int) -> Array:
    """A Sobol net with a random digital shift, as words shaped (dimensions, 2**log2_count)."""
    from scipy.stats import qmc

    net = qmc.Sobol(dimensions, scramble=False).random_base2(log2_count)
    generators = (net[2 ** np.arange(log2_count)] * 2**32).astype(np.uint32)
    shift = jax.random.bits(key, (dimensions, 1), jnp.uint32)
    index = jnp.arange(2**log2_count, dtype=jnp.uint32)[None]
    for bit, generator in enumerate(generators):
        shift ^= (index >> bit & 1) * generator[:, None]
    return shift
