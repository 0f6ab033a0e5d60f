import dataclasses

import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax.environments import streams
from dcips_jax.theory.integral import integrate
from dcips_jax.theory.rare_rounds import rare_rounds


def rare_in_logs(environment, rounds):
    sampler = streams.Sampler.of(dataclasses.replace(environment, rounds=rounds), 0)
    return rare_rounds(sampler, integrate(sampler.simulator))


@pytest.mark.parametrize("contexts", [500, 20_000], ids=["whole", "thinned"])
def test_an_outline_has_the_moments_of_its_table(contexts):
    environment = dc.Recommender(contexts=contexts, logging_sharpness=2, logging_exploration=0.001, target_sharpness=2)
    logging, target, clicks = environment.make_problem()
    weights = target / logging

    outline = integrate(streams.Sampler.of(environment, 0).simulator).outline
    terms = (outline.rewards * outline.weights)[:, 0]
    assert len(terms) < 60
    assert set(outline.rewards.ravel()) == {0, 1}
    assert outline.mass.sum() == pytest.approx(1, rel=0.05)
    for power, tolerance in ((2, 0.05), (4, 0.4)):
        exact = (logging * clicks * weights**power).sum() / contexts
        assert outline.mass @ terms**power == pytest.approx(exact, rel=tolerance)


def test_rare_rounds_have_the_fourth_moment_of_log_normal_revenue():
    """Every weight is 1, and in a log of one round every kind is rare. Moment k is p exp(k (k - 1) / 2)."""
    environment = dc.Recommender(click_rate=0.01, revenue_spread=1, target_change=0, target_exploration=0.2)
    rare = rare_in_logs(environment, rounds=1)
    assert not rare.copies[:, 1].any()
    assert rare.rates @ rare.rewards[:, 0, 0] ** 2 == pytest.approx(0.01 * np.exp(1), rel=0.01)
    assert rare.rates @ rare.rewards[:, 0, 0] ** 4 == pytest.approx(0.01 * np.exp(6), rel=0.3)


@pytest.mark.parametrize("environment", [dc.LinearBandit(logging_sharpness=2), dc.Ranking()], ids=["bandit", "ranking"])
def test_the_clicks_of_rare_rounds_are_whole(environment):
    assert set(rare_in_logs(environment, rounds=100).rewards.ravel()) == {0, 1}
