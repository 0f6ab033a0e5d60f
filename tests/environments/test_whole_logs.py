"""A whole log holds the draws of `sample`, and all that explains them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import dcips_jax as dc

KEY = jax.random.key(3)
ROUNDS = 200  # Outside `jit`, every operation compiles for each new length.
TABLE = np.random.default_rng(0).standard_normal((60, 4))

LINEAR = {
    "paper": dc.LinearBandit(),
    "two actions": dc.LinearBandit(actions=2, feature_noise=0.5, reward_threshold=0.2),
    "three actions": dc.LinearBandit(actions=3, reward="continuous", generator="fast"),
    "equal policies": dc.LinearBandit(logging_weights=[1, 2, 0, 1], target_weights=[1, 2, 0, 1]),
    "no logging weights": dc.LinearBandit(logging_weights=[0] * 20, target_sharpness=3, feature_noise=2),
}
WITH_POLICIES = {
    **LINEAR,
    "greedy": dc.LinearBandit(target_sharpness=np.inf),
    "classification": dc.Classification(features=TABLE, labels=TABLE[:, :3].argmax(1)),
    "recommender": dc.Recommender(revenue_spread=1, click_rate=0.2),
    "ranking": dc.Ranking(),
    "slate": dc.Slate(),
}
ALL = {**WITH_POLICIES, "whole list": dc.Ranking(estimator="whole_list")}


def logged(table, log):
    return np.take_along_axis(np.asarray(table), np.asarray(log.actions)[..., None], -1)[..., 0]


@functools.cache
def long_log(name):
    rounds = 20_000 if name in LINEAR and LINEAR[name].actions < 10 else 5000
    return jax.jit(lambda key: ALL[name].sample_log(key, rounds))(KEY)


def whole_logs(environment, repetitions=2):
    return dc.simulate(KEY, environment, dc.takes_log(lambda log: log), repetitions)


@pytest.mark.slow
@pytest.mark.parametrize("name", ALL)
def test_a_whole_log_has_the_draws_of_sample(name):
    log = ALL[name].sample_log(KEY, ROUNDS)
    rewards, weights = ALL[name].sample(KEY, ROUNDS)
    np.testing.assert_array_equal(log.rewards, rewards)
    np.testing.assert_array_equal(log.weights, weights)
    assert len(log.contexts) == len(log.actions) == ROUNDS
    assert log.predicted_rewards is None


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_POLICIES)
def test_weights_are_the_ratio_of_policies_whose_values_are_the_true_ones(name):
    environment = WITH_POLICIES[name]
    log = long_log(name)

    np.testing.assert_allclose(logged(log.target_policy, log) / logged(log.logging_policy, log), log.weights, 1e-4)
    for policy, value in zip((log.target_policy, log.logging_policy), dc.true_values(environment), strict=True):
        np.testing.assert_allclose(policy.sum(-1), 1, rtol=1e-5)
        if name != "slate":
            by_round = np.asarray(policy * log.expected_rewards, float).reshape(len(log.rewards), -1).sum(1)
            assert by_round.mean() == pytest.approx(value, abs=4 * stats.sem(by_round) + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", LINEAR)
def test_the_features_have_the_papers_distribution_and_explain_the_round(name):
    bandit = LINEAR[name]
    log = long_log(name)
    rounds = len(log.rewards)
    features = np.asarray(log.contexts, float)

    logging = special.softmax(bandit.logging_sharpness * features @ bandit.logging_weights, 1)
    target = special.softmax(bandit.target_sharpness * features @ bandit.target_weights, 1)
    np.testing.assert_allclose(log.logging_policy, logging, atol=1e-4)
    np.testing.assert_allclose(log.target_policy, target, atol=1e-4)

    score = features @ bandit.reward_weights - bandit.reward_threshold
    rewards = score > 0 if bandit.reward == "binary" else np.maximum(score, 0)
    is_clear = np.abs(score) > 1e-5
    np.testing.assert_allclose(log.expected_rewards[is_clear], rewards[is_clear], atol=1e-5)
    np.testing.assert_allclose(log.rewards, logged(log.expected_rewards, log), atol=1e-5)

    # All the entries of a round are independent standard normals. The bounds allow for their number.
    noise = ((features - np.eye(bandit.actions)) / bandit.feature_noise).reshape(rounds, -1)
    identity = np.eye(noise.shape[1])
    z_scores = (noise.T @ noise / rounds - identity) / np.sqrt((1 + identity) / rounds)
    assert np.abs(z_scores).max() < stats.norm.isf(1e-3 / identity.size)
    assert np.abs(noise.mean(0)).max() * np.sqrt(rounds) < stats.norm.isf(1e-3 / len(identity))
    assert stats.kstest(noise.ravel()[:200_000], "norm").pvalue > 1e-3


def test_expected_rewards_give_the_value_of_a_policy_that_the_log_never_saw():
    log = long_log("paper")
    vector = np.array(dc.LinearBandit().reward_weights) * 4
    by_round = (special.softmax(np.asarray(log.contexts) @ vector, 1) * np.asarray(log.expected_rewards)).sum(1)
    true_value = dc.true_values(dc.LinearBandit(target_weights=vector)).target
    assert by_round.mean() == pytest.approx(true_value, abs=4 * stats.sem(by_round))


def test_a_classifications_contexts_are_the_rows_whose_labels_pay():
    log = WITH_POLICIES["classification"].sample_log(KEY, ROUNDS)
    rows = np.abs(np.asarray(log.contexts)[:, None] - TABLE[None]).sum(-1).argmin(1)
    np.testing.assert_allclose(log.contexts, TABLE[rows], rtol=1e-6)

    pairs = set(zip(TABLE[rows, :3].argmax(1).tolist(), log.expected_rewards.argmax(1).tolist(), strict=True))
    assert len(pairs) == 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "classification", "recommender", "ranking"])
def test_the_predictions_are_those_of_the_model_that_studies_use(name):
    environment = dataclasses.replace(ALL[name], model_quality=0.6, rounds=50)
    log = environment.sample_log(KEY, ROUNDS)
    exact = dataclasses.replace(environment, model_quality=1).sample_log(KEY, ROUNDS).predicted_rewards
    np.testing.assert_allclose(log.predicted_rewards, 0.4 * exact.mean(-1, keepdims=True) + 0.6 * exact, atol=1e-6)
    if name != "paper":
        np.testing.assert_allclose(exact, log.expected_rewards, atol=1e-6)

    from_tables = dc.simulate(KEY, environment, dc.takes_log(lambda log: dc.estimators.dr(log)), 3)
    np.testing.assert_allclose(from_tables, dc.simulate(KEY, environment, "dr", 3), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "recommender", "ranking", "slate"])
def test_flaws_and_long_logs_keep_the_weights_equal_to_the_policies_ratio(name):
    flaws = {"propensity_digits": 2, "propensity_noise": 0.2, "unlogged_share": 0.1}
    for length in ({"rounds": 1100}, {"rounds": 60, "user_rounds": 4}):
        environment = dataclasses.replace(ALL[name], **flaws, **length)
        logs = whole_logs(environment)
        rewards, weights = dc.simulate(KEY, environment, lambda rewards, weights: (rewards, weights), 2)

        np.testing.assert_allclose(logs.rewards, rewards, rtol=1e-5)
        np.testing.assert_allclose(logs.weights, weights, rtol=1e-5)
        np.testing.assert_allclose(logged(logs.target_policy, logs) / logged(logs.logging_policy, logs), weights, 1e-4)
        np.testing.assert_allclose(logs.logging_policy, jnp.round(logs.logging_policy, 2), atol=1e-6)


@pytest.mark.slow
def test_a_whole_log_is_drawn_from_traced_parameters():
    def log_at(noise, target_weights):
        return dc.LinearBandit(feature_noise=noise, target_weights=target_weights).sample_log(KEY, ROUNDS)

    vector = jnp.array([0.3, 1, 0, 0.2, 0.5, 0.1, 0.9, 0.4])
    traced = jax.jit(log_at)(0.7, vector)
    np.testing.assert_allclose(traced.contexts, log_at(0.7, vector.tolist()).contexts, atol=1e-4)

    def value(vector):
        log = log_at(0.7, vector)
        return (log.target_policy * log.contexts[..., 0]).sum(1).mean()

    step = 1e-2 * jnp.eye(8)[2]
    assert jax.grad(value)(vector)[2] == pytest.approx(
        float(value(vector + step) - value(vector - step)) / 2e-2, abs=1e-3
    )
    assert np.isnan(jax.grad(value)(jnp.array(dc.LinearBandit().logging_weights))).all()


@pytest.mark.slow
def test_features_that_would_fill_the_memory_are_refused_unless_unread():
    bandit = dc.LinearBandit(actions=1000)
    with pytest.raises(dc.InputError, match=r"jax\.jit"):
        bandit.sample_log(KEY, 300)
    assert jax.jit(lambda key: bandit.sample_log(key, 300).target_policy)(KEY).shape == (300, 1000)
