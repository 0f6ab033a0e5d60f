"""The tests for dependence, on tables that NumPy draws."""

import numpy as np
import pytest

from dcips_jax.studies.montecarlo import dependence

SHAPE = (512, 256)
INDEPENDENT = {
    "normal": lambda random: random.normal(size=SHAPE),
    "Cauchy": lambda random: random.standard_cauchy(SHAPE),
    "a few clicks": lambda random: 1.0 * (random.random(SHAPE) < 3e-5),
    "rare clicks": lambda random: 1.0 * (random.random(SHAPE) < 2e-3),
    "rounding": lambda random: 1 + 1e-7 * random.normal(size=SHAPE[1]) * np.ones(SHAPE),
}


@pytest.mark.parametrize("kind", INDEPENDENT)
def test_independent_draws_pass(kind):
    for seed in range(20):
        table = INDEPENDENT[kind](np.random.default_rng(seed))
        ranks = dependence.as_ranks(table)
        assert not dependence.rows_are_alike_within(ranks)
        assert not dependence.rows_are_alike_within(ranks.T)
        assert not dependence.rows_are_balanced(table)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_common_draw_of_three_thousandths_of_the_variance_is_found_under_any_tail(axis):
    found = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        common = np.expand_dims(random.normal(size=SHAPE[axis]), 1 - axis)
        ranks = dependence.as_ranks(np.exp(5 * (random.normal(size=SHAPE) + 0.003**0.5 * common)))
        found += dependence.rows_are_alike_within(ranks.T if axis else ranks)
    assert found >= 18
