"""Gradients of the linear bandit where its weight vectors are linearly dependent: right, or NaN."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc

KEY = jax.random.key(3)
RISING = np.array([0.2, 0.4, 0.6, 0.8])
REWARD = np.array([0.0, 0.5, 0.0, 0.5])
POLICIES = {
    "equal": (RISING, RISING),
    "nearly equal": (RISING, RISING + np.array([1e-5, 0, -2e-5, 0])),
    "uniform target": (RISING, 0 * RISING),
    "uniform logger": (0 * RISING, RISING),
    "both uniform": (0 * RISING, 0 * RISING),
    "target follows the reward": (RISING, 2 * REWARD),
    "independent": (RISING, RISING[::-1]),
}
UPPER = 1.5
LOWER = 1.3


def bandit(policies, reward="binary", **fields):
    logging, target = policies
    return dc.LinearBandit(
        logging_weights=logging, target_weights=target, reward_weights=REWARD, reward=reward, rounds=1, **fields
    )


def literal_rounds(policies, key):
    """Both policies and the reward's score, (rounds, actions), from every feature, which no factorisation touches."""
    logging_weights, target_weights = policies
    features = jnp.eye(4)[None] + jax.random.normal(key, (2**14, 4, 4))
    logging = jax.nn.softmax(features @ logging_weights)
    target = jax.nn.softmax(features @ target_weights)
    return logging, target, features @ REWARD


def expectation(policy, values):
    return (policy * values).sum(1).mean()


def literal_moments(policies, reward, key):
    """The bias and variance of one round."""
    logging, target, score = literal_rounds(policies, key)
    rewards = score > 0 if reward == "binary" else jnp.maximum(score, 0)
    terms = rewards * dc.soft_clip(target / logging, UPPER, LOWER, 0.3)

    mean = expectation(logging, terms)
    bias = mean - expectation(target, rewards)
    variance = expectation(logging, terms**2) - mean**2
    return jnp.stack([bias, variance])


def our_moments(policies, reward, key):
    moments = dc.dcips_moments(key, bandit(policies, reward), UPPER, LOWER, temperature=0.3, size=2**15)
    return jnp.stack([moments.bias, moments.variance])


def literal_mean(policies, reward, key):
    """The mean of one round with a continuous reward."""
    logging, target, score = literal_rounds(policies, key)
    terms = jnp.maximum(score, 0) * dc.soft_clip(target / logging, UPPER, LOWER, 0.3)
    return expectation(logging, terms)


def simulated_mean(policies, reward, key):
    estimator = functools.partial(dc.soft_dcips, upper=UPPER, lower=LOWER, temperature=0.3)
    return dc.simulate(key, bandit(policies, reward), estimator, 2**14).mean()


@functools.partial(jax.jit, static_argnums=(0, 2))
def slopes(function, policies, reward):
    """The Jacobian in the (2, actions) policies, for each of 16 keys."""
    return jax.lax.map(lambda key: jax.jacrev(function)(policies, reward, key), jax.random.split(KEY, 16))


@pytest.mark.slow
@pytest.mark.parametrize("reward", ["binary", "continuous"])
@pytest.mark.parametrize("name", POLICIES)
def test_population_gradients_are_those_of_the_literal_bandit(name, reward):
    policies = jnp.array(POLICIES[name])
    ours = np.array(slopes(our_moments, policies, reward))
    literal = np.array(slopes(literal_moments, policies, reward))

    error = np.hypot(stats.sem(ours), stats.sem(literal))
    assert error.max() < 0.05 * np.abs(literal.mean(0)).max()
    assert (np.abs(ours.mean(0) - literal.mean(0)) < 5 * error + 1e-6).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["equal", "uniform target"])
def test_simulated_gradients_in_the_target_are_too(name):
    policies = jnp.array(POLICIES[name])
    ours = np.array(slopes(simulated_mean, policies, "continuous"))[:, 1]
    literal = np.array(slopes(literal_mean, policies, "continuous"))[:, 1]

    error = np.hypot(stats.sem(ours), stats.sem(literal))
    assert error.max() < 0.05 * np.abs(literal.mean(0)).max()
    assert (np.abs(ours.mean(0) - literal.mean(0)) < 5 * error).all()


def mse(environment):
    return dc.dcips_moments(KEY, environment, 5, 2, size=2**12).mse


@pytest.mark.slow
@pytest.mark.parametrize(
    ("environment", "absent"),
    [
        (bandit(POLICIES["equal"]), set()),
        (bandit(POLICIES["independent"], target_sharpness=np.inf), {"target_weights", "feature_noise"}),
        (dc.LinearBandit(actions=2), {"reward_weights", "reward_threshold", "feature_noise"}),
        (dc.LinearBandit(actions=2, reward="continuous"), set()),
    ],
    ids=["equal", "greedy", "a step of a reward", "a kink of a reward"],
)
def test_a_gradient_that_would_miss_a_step_is_nan(environment, absent):
    value, gradient = jax.jit(jax.value_and_grad(mse))(environment)

    not_finite = set()
    for (field,), leaf in jax.tree.leaves_with_path(gradient):
        if not np.isfinite(leaf).all():
            not_finite.add(field.name)
    assert not_finite == absent
    assert np.isfinite(value)


def test_forward_mode_agrees_with_reverse_mode():
    def mse_at(noise):
        return mse(dc.LinearBandit(actions=4, feature_noise=noise))

    _, forward = jax.jvp(mse_at, [1.0], [1.0])
    reverse = jax.jit(jax.grad(mse))(dc.LinearBandit(actions=4))
    np.testing.assert_allclose(forward, reverse.feature_noise, rtol=1e-3)


@pytest.mark.slow
def test_second_derivatives_are_right_or_not_finite():
    def loss(target):
        return our_moments((RISING, target), "binary", KEY)[1]

    gradient = jax.jit(jax.grad(loss))
    hessian = jax.jit(jax.hessian(loss))

    target = jnp.array(RISING[::-1])
    step = 0.01 * np.eye(4)[0]
    difference = (gradient(target + step) - gradient(target - step)) / 0.02
    np.testing.assert_allclose(hessian(target)[0], difference, atol=0.01 * np.abs(difference).max())
    assert not np.isfinite(hessian(jnp.array(RISING))).any()
