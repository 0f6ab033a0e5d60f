import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.studies.spec.study import resolve
from dcips_jax.studies.spec.study_file import BUNDLED


def test_every_column_follows_from_the_sweeps_own_logs():
    iris = dc.Classification(dataset="iris", rounds=700)

    def mine(rewards, weights):
        value = dc.dcips(rewards, weights, 1.5, 2)
        return value, value - 0.02, value + 0.03

    result = dc.compare(iris, estimators=[mine], repetitions=501, seed=3)

    swept = dc.sweep(iris, upper="1.5,inf", lower="2,inf", repetitions=501, seed=3, keep_estimates=True)
    target_value, _ = iris.true_values()
    error = swept.estimates[:, 0, 0] - target_value
    ips_error = swept.estimates[:, 1, 1] - target_value
    mse = np.mean(error**2)
    ips_mse = np.mean(ips_error**2)
    ratio = mse / ips_mse

    expected = {
        "bias": error.mean(),
        "bias_se": stats.sem(error),
        "mse": mse,
        "mse_se": stats.sem(error**2),
        "relative_mse": ratio,
        "relative_mse_se": stats.sem(error**2 - ratio * ips_error**2) / ips_mse,
        "coverage": np.mean((error > -0.03) & (error < 0.02)),
        "width": 0.05,
    }
    row = result.table.filter(estimator="mine").select(*expected).row(0, named=True)
    assert row == pytest.approx(expected, rel=1e-3)

    difference = error**2 - ips_error**2
    pair = result.pairs.filter(estimator="mine", versus="ips").row(0, named=True)
    assert pair["mse_difference"] == pytest.approx(difference.mean(), rel=1e-3)
    assert pair["mse_difference_se"] == pytest.approx(stats.sem(difference), rel=1e-3)


@pytest.mark.slow
def test_the_papers_setting():
    result = dc.compare(dc.LinearBandit(), repetitions=4000)
    rows = {row["estimator"]: row for row in result.table.to_dicts()}
    assert abs(rows["ips"]["bias"]) < 4 * rows["ips"]["bias_se"]
    assert rows["dcips"]["mse"] < 0.85 * rows["snips"]["mse"]
    assert rows["auto"]["mse"] < 0.9 * rows["beta_ips"]["mse"]
    assert rows["auto"]["coverage"] > 0.92
    assert rows["auto"]["overlap_warning_rate"] < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "rewards",
    [
        {"reward_weights": np.linspace(0.7, -0.7, 8)},
        {"reward_weights": [0.4, 0.3, 0.2, 0.1, -0.1, -0.2, -0.3, -0.4], "reward_threshold": 0.7},
    ],
)
def test_the_interval_covers_where_unseen_large_weights_carry_the_reward(rewards):
    rising = dc.LinearBandit(reward="continuous", rounds=1000, **rewards)
    table = dc.compare(rising, estimators=["auto"], repetitions=10_000).table
    assert table.filter(estimator="auto")["coverage"].item() > 0.92


def test_the_overlap_warning_fires_for_a_nearly_deterministic_logging_policy():
    table = dc.compare(dc.LinearBandit(logging_sharpness=5), estimators=[], repetitions=200).table
    assert table["overlap_warning_rate"][0] > 0.9


def test_failed_repetitions_are_counted_and_not_dropped(caplog):
    def fragile(rewards, weights):
        return jnp.where(rewards[0] > 0, rewards.mean(), jnp.nan)

    table = dc.compare(dc.LinearBandit(), estimators=[fragile], repetitions=1000).table
    assert table["failures"][1] == pytest.approx(330, abs=60)
    assert table["mse"].is_nan().to_list() == [False, True]
    assert "fragile gave NaN" in caplog.text


@pytest.mark.parametrize(
    ("estimators", "message"),
    [
        (["snip"], "Did you mean 'snips'"),
        ([lambda rewards, _: rewards.mean(), lambda _, weights: weights.mean()], "Two estimators are called"),
        ([lambda rewards, weights: rewards], "must return one number"),
        ([lambda rewards, weights: {"value": rewards.mean()}], 'a dict with "estimate"'),
        ([lambda rewards, weights: {"estimate": rewards.mean(), "all": weights}], "the detail 'all'"),
        ([lambda rewards, weights: {"estimate": rewards.mean(), "rule": "mean"}], "the detail 'rule'"),
    ],
)
def test_bad_estimators_are_named(estimators, message):
    with pytest.raises(dc.InputError, match=message):
        dc.compare(dc.LinearBandit(), estimators=estimators, repetitions=2)


def test_the_suite_sets_a_third_aside():
    settings = resolve(BUNDLED / "suite.toml").settings
    held_out = [setting for setting in settings if setting.labels["held_out"]]
    assert len(settings) == 30
    assert len(held_out) == 10


@pytest.mark.slow
def test_settings_get_names():
    study = {"environment": {"kind": "ranking", "estimator": ["item_position", "whole_list"], "rounds": 20}}
    table = dc.compare(study, estimators=[], repetitions=5, seed=jax.random.key(1)).table
    assert table.select("scenario", "estimator").rows() == [
        ("estimator=item_position", "ips"),
        ("estimator=whole_list", "ips"),
    ]


def as_dict(rewards, weights):
    value = dc.cips(rewards, weights, 3)
    return {"estimate": value, "low": value - 0.02, "high": value + 0.03, "capped": (weights > 3).sum()}


def as_triple(rewards, weights):
    found = as_dict(rewards, weights)
    return found["estimate"], found["low"], found["high"]


def test_a_dict_is_read_as_its_triple_is():
    table = dc.compare(dc.LinearBandit(), estimators=[as_dict, as_triple], repetitions=200).table
    of_dict, of_triple = table.select("bias", "mse", "coverage", "width").rows()[1:]
    assert of_dict == pytest.approx(of_triple)
    assert dc.sweep(estimator=as_dict, repetitions=200).table["mse"].item() == pytest.approx(of_dict[1], rel=1e-4)
