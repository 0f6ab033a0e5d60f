"""Sobol nets: quasi-random points that fill a cube more evenly than random ones do."""

import functools
import importlib.resources

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import compiling, threefry

_WORD_BITS = 32

#: Where SciPy keeps the table of Joe and Kuo (2008). Reading it takes 20 ms, and importing `scipy.stats` a second.
TABLE = "stats/_sobol_direction_numbers.npz"


def sobol_words(key: Array, dimensions: int, log2_count: int) -> Array:
    """A Sobol net with a random digital shift, as words shaped (dimensions, 2**log2_count)."""
    words = threefry.bits(key, (dimensions, 1))
    index = jnp.arange(2**log2_count, dtype=jnp.uint32)[None]

    # A point is the shift, XORed with the generator of each bit that is set in the point's index.
    for place, generator in enumerate(generators(dimensions, log2_count)):
        bit = (index >> place) & 1
        words ^= bit * generator[:, None]
    return compiling.materialise(words)


@functools.cache
def generators(dimensions: int, log2_count: int) -> np.ndarray:
    """Points 1, 2, 4 and so on of SciPy's plain net, as words shaped (log2_count, dimensions)."""
    try:
        polynomials, first_numbers = _read_table(dimensions)
    except (OSError, KeyError):  # The file is private to SciPy, which may move it.
        return generators_by_scipy(dimensions, log2_count)

    directions = np.zeros((log2_count, dimensions), np.uint32)
    for dimension in range(dimensions):
        numbers = _direction_numbers(polynomials[dimension], first_numbers[dimension], log2_count)
        directions[:, dimension] = [number << (_WORD_BITS - 1 - place) for place, number in enumerate(numbers)]

    # SciPy lists the points in the order of the Gray code, in which 2^k has the bits k and k - 1.
    points = directions.copy()
    points[1:] ^= directions[:-1]
    return points


def generators_by_scipy(dimensions: int, log2_count: int) -> np.ndarray:
    from scipy.stats import qmc

    net = qmc.Sobol(dimensions, scramble=False).random_base2(log2_count)
    return (net[2 ** np.arange(log2_count)] * 2**_WORD_BITS).astype(np.uint32)


def _read_table(dimensions: int) -> tuple[list[int], list[list[int]]]:
    """Each dimension's polynomial, with its coefficients as bits, and its first direction numbers."""
    with importlib.resources.files("scipy").joinpath(TABLE).open("rb") as file, np.load(file) as table:
        return table["poly"][:dimensions].tolist(), table["vinit"][:dimensions].tolist()


def _direction_numbers(polynomial: int, first_numbers: list[int], count: int) -> list[int]:
    """The numbers m of Sobol's recurrence, for the polynomial x^s + a_1 x^(s - 1) + ... + a_s:

    m_k = m_(k - s) XOR (2 a_1 m_(k - 1)) XOR ... XOR (2^s a_s m_(k - s)).
    """
    degree = polynomial.bit_length() - 1
    if degree == 0:
        return [1] * count

    numbers = first_numbers[: min(degree, count)]
    while len(numbers) < count:
        number = numbers[-degree]
        for lag in range(1, degree + 1):
            coefficient = (polynomial >> (degree - lag)) & 1
            number ^= coefficient * numbers[-lag] << lag
        numbers.append(number)
    return numbers
