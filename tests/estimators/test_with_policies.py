"""A log with another policy has the weights of that policy, or a warning."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax.errors import without_notices

BANDIT = dc.LinearBandit(actions=4, rounds=60, model_quality=0.7)
UNIFORM = np.full(4, 0.25)


@pytest.fixture(scope="module")
def whole():
    return jax.jit(lambda key: BANDIT.sample_log(key, 60))(jax.random.key(0))


def at_actions(table, log):
    return np.take_along_axis(np.asarray(table), np.asarray(log.actions)[..., None], -1)[..., 0]


def test_the_weights_follow_either_policy_or_both(whole, caplog):
    logging, target = at_actions(whole.logging_policy, whole), at_actions(whole.target_policy, whole)
    np.testing.assert_allclose(whole.with_policies(target=UNIFORM).weights, 0.25 / logging, rtol=1e-6)
    np.testing.assert_allclose(whole.with_policies(logging=UNIFORM).weights, 4 * target, rtol=1e-6)

    swapped = jax.jit(lambda log: log.with_policies(target=log.logging_policy, logging=log.target_policy))(whole)
    np.testing.assert_allclose(swapped.weights, 1 / whole.weights, rtol=1e-5)
    assert swapped.contexts.shape == whole.contexts.shape

    dc.estimators.dr(swapped)
    assert not caplog.messages


def test_lists_get_a_weight_at_each_position():
    log = jax.jit(lambda key: dc.Ranking(items=4, positions=2).sample_log(key, 9))(jax.random.key(0))
    expected = 0.25 / at_actions(log.logging_policy, log)
    np.testing.assert_allclose(log.with_policies(target=UNIFORM).weights, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        ({"target": np.full((7, 4), 0.25)}, r"target has shape \(7, 4\)"),
        ({"target": np.full(5, 0.2)}, "one more axis, of actions"),
        ({"target": np.full(60, 0.3)}, "the probability of every action"),
        ({"target": [2.0, -1, 0, 0]}, "at least 0"),
        ({"logging": [1, 0, 0, 0]}, "no probability"),
    ],
)
def test_what_is_no_policy_of_the_log_is_refused(whole, policies, message):
    with pytest.raises(dc.InputError, match=message):
        whole.with_policies(**policies)


def test_a_log_without_actions_is_refused():
    with pytest.raises(dc.InputError, match=r"log\.actions, which this log lacks"):
        dc.Log(jnp.ones(3), jnp.ones(3)).with_policies(target=UNIFORM)


def replaced(log):
    return dataclasses.replace(log, target_policy=jnp.full_like(log.target_policy, 0.25))


def test_a_replaced_policy_is_named(whole, caplog):
    dc.estimators.dr(replaced(whole))
    assert ["with_policies" in message for message in caplog.messages] == [True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "is_said"),
    [
        (replaced, True),
        (lambda log: log.with_policies(target=UNIFORM), False),
        (lambda log: dataclasses.replace(log, weights=jnp.minimum(log.weights, 2)), False),
        (lambda log: dataclasses.replace(log, predicted_rewards=log.expected_rewards), False),
    ],
)
@pytest.mark.parametrize("command", ["sweep", "compare"])
def test_a_study_names_an_estimator_that_replaces_a_policy(command, change, is_said, caplog):
    estimator = dc.takes_log(lambda log: dc.estimators.dr(change(log)))
    options = {"estimator": estimator} if command == "sweep" else {"estimators": [estimator]}
    with without_notices("unreliable"):
        getattr(dc, command)(BANDIT, repetitions=2, **options)
    assert [record.code for record in caplog.records] == ["weights-not-ratio"] * is_said
