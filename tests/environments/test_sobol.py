"""The Sobol generators against SciPy's own."""

import numpy as np
import pytest
from scipy.stats import qmc

from dcips_jax.backend import threefry
from dcips_jax.environments import sobol


@pytest.mark.parametrize(("dimensions", "log2_count"), [(4, 1), (4, 19), (16, 16), (2000, 9), (300, 14)])
def test_the_generators_are_those_of_scipy(dimensions, log2_count):
    expected = sobol.generators_by_scipy(dimensions, log2_count)
    np.testing.assert_array_equal(sobol.generators(dimensions, log2_count), expected, strict=True)


@pytest.mark.parametrize("log2_count", [1, 7])
def test_the_net_is_scipys_with_a_shift(log2_count):
    key = np.array([1, 2], np.uint32)
    words = np.asarray(sobol.sobol_words(key, 6, log2_count)) ^ np.asarray(threefry.bits(key, (6, 1)))
    np.testing.assert_array_equal(words.T / 2**32, qmc.Sobol(6, scramble=False).random_base2(log2_count))


def test_they_are_the_same_if_scipy_moves_its_table(monkeypatch):
    from_table = sobol.generators(6, 7)
    monkeypatch.setattr(sobol, "TABLE", "moved.npz")
    np.testing.assert_array_equal(sobol.generators.__wrapped__(6, 7), from_table, strict=True)
