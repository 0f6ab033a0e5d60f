"""Sobol nets: quasi-random points that fill a cube more evenly than random ones do."""

import functools
import importlib.util
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import compiling, threefry

_WORD_BITS = 32
_LOG2_PARTS = 6
PARTS = 2**_LOG2_PARTS

#: Where SciPy keeps the table of Joe and Kuo (2008). Reading it is far quicker than importing `scipy.stats`.
TABLE = "stats/_sobol_direction_numbers.npz"


def sobol_words(key: Array, dimensions: int, log2_count: int, part: Array | None = None) -> Array:
    """A Sobol net with a random digital shift, as words shaped (dimensions, 2**log2_count).

    A `part`, below `PARTS`, takes that stretch of a longer net. The first 2, 4 or 8 parts together are a net too.
    """
    shift = threefry.bits(key, (dimensions, 1))
    if part is not None:
        part_bits = generators(dimensions, log2_count + _LOG2_PARTS)[log2_count:]
        shift ^= jnp.asarray(_all_sums(part_bits))[:, part, None]

    # A point is the XOR of the generator of each bit that is set in its index. Each half of the bits has a table.
    low_bits, high_bits = np.split(generators(dimensions, log2_count), [log2_count // 2])
    low = shift ^ _all_sums(low_bits)
    words = low[:, None, :] ^ _all_sums(high_bits)[:, :, None]
    return compiling.materialise(words.reshape(dimensions, -1))


def _all_sums(vectors: np.ndarray) -> np.ndarray:
    """Column i is the XOR of the vectors whose bits are set in i. From (bits, dimensions) to (dimensions, 2**bits)."""
    sums = np.zeros((vectors.shape[1], 1), np.uint32)
    for vector in vectors:
        sums = np.hstack([sums, sums ^ vector[:, None]])
    return sums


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
    scipy = importlib.util.find_spec("scipy")
    assert scipy is not None
    with np.load(Path(str(scipy.origin)).parent / TABLE) as table:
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
