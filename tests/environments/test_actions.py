"""Simulated rounds say which action was logged, so that its stored propensity can be checked."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import dcips_jax as dc
from dcips_jax.backend import hardware
from dcips_jax.environments import Recommender, streams
from dcips_jax.environments.replay import Recording
from dcips_jax.environments.simulator import Draw


@dataclasses.dataclass(frozen=True, kw_only=True)
class Constant(dc.Environment):
    def sample(self, key, rounds):
        return jnp.ones(rounds), jnp.ones(rounds)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ConstantBandit(dc.LinearBandit):
    sample = Constant.sample


def draw(environment, rounds=20_000):
    sampler = streams.Sampler.of(environment, 0)
    compiled = jax.jit(streams.draw_rounds, static_argnames="rounds")
    return jax.tree.map(np.asarray, compiled(sampler.simulator, sampler.flaws, sampler.key, rounds))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("environment", "count"),
    [
        (dc.LinearBandit(logging_sharpness=0.3), 8),
        (dc.LinearBandit(actions=14, logging_sharpness=0.3), 14),
        (dc.Classification(dataset="iris", logging_sharpness=1), 3),
        (Recommender(actions=4), 4),
        (dc.Ranking(items=5, logging_sharpness=0.5), 5),
        (dc.Slate(actions=6, logging_sharpness=0.5), 6),
    ],
)
def test_each_actions_inverse_propensity_has_mean_one(environment, count):
    assert environment.action_count() == count
    assert streams.Sampler.of(environment, 0).simulator.action_count() == count

    log = draw(environment)
    assert log.actions.dtype == np.int32
    assert log.actions.shape == log.weights.shape
    assert np.unique(log.actions).tolist() == list(range(count))

    is_action = (log.propensities > 0).all(axis=0)
    for action in range(count):
        terms = (log.actions[:, is_action] == action) / log.propensities[:, is_action]
        assert (np.abs(terms.mean(axis=0) - 1) < 4 * stats.sem(terms)).all()


@pytest.mark.slow
@pytest.mark.parametrize("on_cpu", [True, False])
@pytest.mark.parametrize("actions", [3, 14])
def test_a_linear_bandits_propensity_is_that_of_its_action(actions, on_cpu, monkeypatch):
    monkeypatch.setattr(hardware, "on_cpu", lambda: on_cpu)
    bandit = dc.LinearBandit(actions=actions, feature_noise=0)

    log = jax.jit(lambda key: bandit.sample_details(key, 500))(jax.random.key(0))

    policy = special.softmax(bandit.logging_weights)
    np.testing.assert_allclose(log.propensities, policy[log.actions], rtol=1e-5)


def test_actions_are_unknown_in_other_environments():
    ones = np.ones((5, 1), np.float32)
    recording = Recording(rounds=Draw(rewards=ones, weights=ones), values=np.array([1.0, 1.0, 5.0]))
    others = [Constant(), ConstantBandit(), dc.Replay(recording=recording), dc.Ranking(estimator="whole_list")]

    for environment in others:
        assert streams.Sampler.of(environment, 0).simulator.action_count() is None
        assert draw(environment, rounds=4).actions is None


def test_flawed_rounds_hold_the_stored_propensities():
    clean = draw(dc.Slate(), rounds=200)
    flawed = draw(dc.Slate(propensity_noise=0.2, propensity_digits=2), rounds=200)

    np.testing.assert_array_equal(flawed.actions, clean.actions)
    np.testing.assert_allclose(flawed.propensities, flawed.propensities.round(2), rtol=1e-6)
    np.testing.assert_allclose(flawed.weights * flawed.propensities, clean.weights * clean.propensities, rtol=1e-5)
    assert (flawed.propensities[:, -1] == 0).all()


def test_flaws_give_no_propensities_to_rounds_that_had_none():
    assert draw(Constant(propensity_digits=2), rounds=4).propensities is None
