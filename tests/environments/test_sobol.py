"""The Sobol generators against SciPy's own."""

import numpy as np
import pytest

from dcips_jax.environments import sobol


@pytest.mark.parametrize(("dimensions", "log2_count"), [(4, 1), (4, 20), (16, 16), (2000, 9), (300, 14)])
def test_the_generators_are_those_of_scipy(dimensions, log2_count):
    expected = sobol.generators_by_scipy(dimensions, log2_count)
    np.testing.assert_array_equal(sobol.generators(dimensions, log2_count), expected, strict=True)


def test_they_are_the_same_if_scipy_moves_its_table(monkeypatch):
    from_table = sobol.generators(6, 7)
    monkeypatch.setattr(sobol, "TABLE", "moved.npz")
    np.testing.assert_array_equal(sobol.generators.__wrapped__(6, 7), from_table, strict=True)
