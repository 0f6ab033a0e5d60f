"""The synthetic bandit, against its definition in plain NumPy."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import special

import dcips_jax as dc

KEY = jax.random.key(0)
BANDITS = [
    dc.Synthetic(),
    dc.Synthetic(actions=30, dimensions=2, reward="gaussian", reward_noise=2, logging_sharpness=0.3, problem_seed=4),
    dc.Synthetic(target_sharpness=-3, target_exploration=0.5, unsupported_actions=3),
]


def literal_tables(bandit, contexts):
    """The expected rewards, the logging policy and the target policy."""
    bilinear = np.random.RandomState(bandit.problem_seed).uniform(-1, 1, (bandit.actions + 1, bandit.dimensions + 1))
    of_actions = np.column_stack([np.ones(bandit.actions), np.eye(bandit.actions)])
    scores = np.column_stack([np.ones(len(contexts)), contexts]) @ bilinear.T @ of_actions.T
    expected = special.expit(scores) if bandit.reward == "binary" else scores

    is_supported = np.arange(bandit.actions) < bandit.actions - bandit.unsupported_actions
    logging = special.softmax(np.where(is_supported, bandit.logging_sharpness * expected, -np.inf), 1)
    if np.isinf(bandit.target_sharpness):
        exploiting = np.eye(bandit.actions)[expected.argmax(1)]
    else:
        exploiting = special.softmax(bandit.target_sharpness * expected, 1)
    return expected, logging, (1 - bandit.target_exploration) * exploiting + bandit.target_exploration / bandit.actions


def assert_mean_is(terms, expected):
    assert (np.abs(terms.mean(0) - expected) <= 4 * terms.std(0) / len(terms) ** 0.5).all()


@pytest.mark.parametrize("bandit", BANDITS)
def test_a_log_follows_the_definition(bandit):
    log = jax.device_get(jax.jit(lambda key: bandit.sample_log(key, 5000))(KEY))
    expected, logging, target = literal_tables(bandit, log.contexts)
    np.testing.assert_allclose(log.expected_rewards, expected, atol=1e-5)
    np.testing.assert_allclose(log.logging_policy, logging, atol=1e-5)
    np.testing.assert_allclose(log.target_policy, target, atol=1e-5)

    logged = np.arange(5000), log.actions
    np.testing.assert_allclose(log.weights, target[logged] / logging[logged], rtol=1e-4)
    assert_mean_is(log.contexts, 0)
    assert_mean_is(log.contexts**2, 1)
    assert_mean_is(np.eye(bandit.actions)[log.actions] - logging, 0)

    noise = log.rewards - expected[logged]
    variances = expected[logged] * (1 - expected[logged]) if bandit.reward == "binary" else bandit.reward_noise**2
    assert_mean_is(noise, 0)
    assert_mean_is(noise**2 - variances, 0)


@pytest.mark.slow
@pytest.mark.parametrize("bandit", [*BANDITS, dc.Synthetic(actions=5000, reward="gaussian")])
def test_the_true_values_are_those_of_plain_draws(bandit):
    contexts = np.random.default_rng(0).standard_normal((10**7 // max(bandit.actions, 50), bandit.dimensions))
    expected, logging, target = literal_tables(bandit, contexts)
    truth = dc.true_values(bandit)
    assert_mean_is((target * expected).sum(1), truth.target)
    assert_mean_is((logging * expected).sum(1), truth.logging)


@pytest.mark.slow
@pytest.mark.parametrize("bandit", BANDITS)
def test_the_population_agrees_with_the_logs(bandit):
    simulated = dc.sweep(bandit, upper=3, lower=2, repetitions=4000).table.row(0, named=True)
    exact = dc.population_moments(bandit, upper=3, lower=2).table.row(0, named=True)
    for name in ("bias", "variance"):
        assert simulated[name] == pytest.approx(exact[name], abs=4 * simulated[f"{name}_se"])


@pytest.mark.slow
def test_settings_run_in_a_batch_as_they_do_alone():
    def biases(explorations):
        study = {"environment": {"kind": "synthetic", "target_exploration": explorations}}
        return dc.sweep(study, upper=3, lower=2, repetitions=50).table["bias"].to_list()

    assert biases([0.1, 0.3]) == pytest.approx(biases(0.1) + biases(0.3), rel=1e-5)


@pytest.mark.slow
def test_gradients_are_right_or_not_a_number(x64):
    bandit = dc.Synthetic(reward="gaussian", target_sharpness=1.0, logging_sharpness=0.2, rounds=50)

    def of_population(**fields):
        return dc.dcips_moments(KEY, dataclasses.replace(bandit, **fields), 3, 2, temperature=0.1, size=2**12).mse

    def of_logs(**fields):
        return (dc.simulate(KEY, dataclasses.replace(bandit, **fields), dc.ips, 5) ** 2).mean()

    def slopes(function, name):
        moved = jax.jit(lambda value: function(**{name: value}))
        value = getattr(bandit, name)
        return jax.jit(jax.grad(moved))(value), (moved(value + 0.005) - moved(value - 0.005)) / 0.01

    for name in ("logging_sharpness", "reward_noise"):
        np.testing.assert_allclose(*slopes(of_population, name), rtol=0.01)
    for name in ("target_sharpness", "target_exploration"):
        np.testing.assert_allclose(*slopes(of_logs, name), rtol=0.01)
    assert np.isnan(slopes(of_logs, "logging_sharpness")[0])


def test_noise_on_binary_rewards_is_said_to_have_no_effect(caplog):
    dc.sweep(dc.Synthetic(reward_noise=2), upper=3, lower=2, repetitions=1)
    assert "reward_noise has no effect" in caplog.text


@pytest.mark.parametrize("fields", [{"actions": 5001}, {"unsupported_actions": 10}, {"reward": "normal"}])
def test_bad_parameters_are_refused_by_name(fields):
    with pytest.raises(dc.InputError, match=next(iter(fields))):
        dc.Synthetic(**fields)
