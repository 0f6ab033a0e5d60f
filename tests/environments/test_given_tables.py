"""Bandits of a user's tables, and the labelled tables that become one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polars.testing import assert_frame_equal

import dcips_jax as dc

KEY = jax.random.key(0)


def tables(rows=40, actions=3):
    rng = np.random.default_rng(0)
    return {
        "logging_policy": rng.dirichlet(np.full(actions, 5), rows),
        "target_policy": rng.dirichlet(np.ones(actions), rows),
        "expected_rewards": rng.random((rows, actions)),
    }


@pytest.mark.parametrize("each_row_once", [False, True])
@pytest.mark.parametrize("reward", ["binary", "gaussian"])
def test_ips_has_its_exact_mean_and_variance(reward, each_row_once):
    logging, target, expected = tables().values()
    squares = expected if reward == "binary" else expected**2 + 0.2**2
    by_row = (target * expected).sum(1)
    variance = (target**2 / logging * squares).sum(1).mean() - (by_row**2).mean()
    if not each_row_once:
        variance += by_row.var()

    bandit = dc.Tabular(**tables(), reward=reward, reward_noise=0.2, each_row_once=each_row_once, rounds=40)
    row = dc.sweep(bandit, upper=np.inf, lower=np.inf, repetitions=50_000).table.row(0, named=True)
    assert row["target_value"] == pytest.approx(by_row.mean())
    assert abs(row["bias"]) < 4 * row["bias_se"]
    assert row["variance"] == pytest.approx(variance / 40, abs=4 * row["variance_se"])


def test_each_row_is_logged_once_in_a_log_of_many_blocks():
    contexts = np.arange(1400.0).reshape(700, 2)
    bandit = dc.Tabular(**tables(rows=700), contexts=contexts, each_row_once=True)
    log = dc.simulate(KEY, bandit, dc.takes_log(lambda log: log), 1)
    np.testing.assert_array_equal(log.contexts[0], contexts)
    np.testing.assert_allclose(log.target_policy[0], bandit.target_policy, rtol=1e-5)


def test_an_action_that_is_never_logged_still_counts_in_the_truth():
    bandit = dc.Tabular(logging_policy=[0, 1, 0], target_policy=[0.25, 0.5, 0.25], expected_rewards=[1, 1, 1])
    row = dc.sweep(bandit, upper=np.inf, lower=np.inf, repetitions=1000).table.row(0, named=True)
    assert (row["target_value"], row["bias"]) == pytest.approx((1, -0.5))


def test_the_gradient_in_the_target_is_that_of_its_value():
    given = tables()

    def bias(scores):
        bandit = dc.Tabular(**given | {"target_policy": jax.nn.softmax(scores)})
        return dc.dcips_moments(KEY, bandit, 1, 1).bias  # The logging policy's value, less the target's.

    def value(scores):
        return (jax.nn.softmax(scores) * given["expected_rewards"]).sum(1).mean()

    scores = jnp.log(given["target_policy"])
    np.testing.assert_allclose(jax.jit(jax.grad(bias))(scores), -jax.grad(value)(scores), atol=1e-6)


def test_ids_stay_whole_numbers():
    log = dc.Tabular(**tables(), contexts=20_000_001 + np.arange(40), each_row_once=True).sample_log(KEY, 40)
    assert log.contexts.tolist() == list(range(20_000_001, 20_000_041))


def test_a_later_change_to_the_users_array_changes_nothing():
    given = tables()
    bandit = dc.Tabular(**given)
    before = bandit.true_values()
    given["expected_rewards"][:] = 0
    assert bandit.true_values() == before


@pytest.mark.parametrize("rows", [4, 40])
def test_a_run_folder_holds_the_tables(rows, tmp_path):
    bandit = dc.Tabular(**tables(rows), contexts=np.ones((rows, 3)), each_row_once=True)
    dc.sweep(bandit, upper=2, lower=2, repetitions=10, out=tmp_path)
    extended = dc.sweep(tmp_path, repetitions=20, out=tmp_path)
    assert_frame_equal(extended.table, dc.sweep(bandit, upper=2, lower=2, repetitions=20).table)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target_policy": None}, "needs target_policy"),
        ({"target_policy": tables(actions=4)["target_policy"]}, "The tables' shapes are"),
        ({"target_policy": [["a"]]}, "array of numbers"),
        ({"logging_policy": np.r_[np.eye(3)[[0] * 39], [[0.5, 0.2, 0.2]]]}, r"logging_policy\[39\] sums to 0.9"),
        ({"logging_policy": [1.5, -0.5, 0]}, "least entry is -0.5"),
        ({"expected_rewards": [0, 1, np.nan]}, "missing or infinite"),
        ({"expected_rewards": [0, 1, 2]}, 'reward="gaussian"'),
        ({"contexts": np.ones((39, 2))}, "features of each row"),
        ({"each_row_once": True, "rounds": 300}, "40 rows"),
    ],
)
def test_bad_tables_are_refused(changes, message):
    with pytest.raises(dc.InputError, match=message):
        dc.Tabular(**tables() | changes)


def test_a_greedy_classifier_explores_as_much_as_it_is_told():
    bandit = dc.Classification(
        dataset="iris", logging_sharpness=np.inf, logging_exploration=0.3, target_sharpness=np.inf
    )
    log = bandit.sample_log(KEY, 50)
    np.testing.assert_allclose(np.sort(log.logging_policy), [[0.1, 0.1, 0.8]] * 50, rtol=1e-6)
    np.testing.assert_allclose(np.sort(log.target_policy), [[0, 0, 1]] * 50, atol=1e-6)


def test_rows_for_fitting_are_kept_out_of_the_log():
    """The labels are noise, which a classifier of many features gets right only on the rows that it has seen."""
    rng = np.random.default_rng(0)
    table = {"features": rng.standard_normal((400, 500)), "labels": rng.integers(2, size=400)}
    greedy = {"target_sharpness": np.inf, "target_share": 1, "label_noise": 0}
    assert dc.Classification(**table, **greedy).true_values()[0] == 1

    apart = dc.Classification(**table, **greedy, fitting_share=0.25)
    assert apart.true_values()[0] == pytest.approx(0.5, abs=4 * 0.5 / 300**0.5)
    assert len(np.unique(apart.sample_log(KEY, 5000).contexts[:, 0])) == 300
