import jax
import numpy as np
import pytest
from scipy import special, stats

import dcips_jax as dc
from dcips_jax.environments import classification
from experiments import plain

RISING = list(np.arange(1, 9) / 9)
SETTINGS = {
    "paper": {},
    "collinear": {"target_weights": [2 * x for x in RISING], "reward_weights": [-x for x in RISING]},
    "zero logging": {"logging_weights": [0] * 8},
    "zero target and reward": {"target_weights": [0] * 8, "reward_weights": [0] * 8, "reward_threshold": -1},
    "no noise": {"feature_noise": 0},
    "two actions": {"actions": 2, "reward_threshold": 0.3},
    "greedy target": {"target_sharpness": np.inf},
    "continuous": {"reward": "continuous", "feature_noise": 0.7},
    "overflowing": {"logging_weights": [900 * x for x in RISING], "target_weights": [800 * x for x in RISING]},
}


def summaries(rewards, weights):
    """Five functions of each round, shaped (5, rounds)."""
    return np.array(
        [
            rewards,
            rewards * np.minimum(weights, 3),
            np.minimum(weights, 10),
            rewards * np.clip(weights, 0.5, 2),
            weights < 0.31,
        ]
    )


def assert_has_mean(sample, value, slack=0):
    assert value == pytest.approx(sample.mean(), abs=4 * stats.sem(sample) + slack)


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_fast_sampler_and_theory_agree_with_drawing_every_feature(name):
    bandit = dc.LinearBandit(**SETTINGS[name])
    rounds = 100_000
    fast_rewards, fast_weights = np.array(bandit.sample(jax.random.key(1), rounds), float)
    rewards, weights = plain.linear_log(np.random.default_rng(1), bandit, rounds)

    ours = summaries(fast_rewards, fast_weights)
    literal = summaries(rewards, weights)
    error = np.sqrt((ours.var(1) + literal.var(1)) / rounds)
    assert (np.abs(ours.mean(1) - literal.mean(1)) <= 4 * error + 1e-6).all()

    our_terms = (fast_rewards * fast_weights).round(3)
    literal_terms = (rewards * weights).round(3)
    assert stats.ks_2samp(our_terms, literal_terms, method="asymp").pvalue > 1e-3

    theory = dc.population_moments(bandit, upper=3, lower=2, rounds=1).table.row(0, named=True)
    terms = rewards * np.clip(weights, 0.5, 3)
    assert_has_mean(terms, theory["mean"], slack=1e-5)
    assert_has_mean((terms - terms.mean()) ** 2, theory["variance"], slack=1e-5)
    assert_has_mean(rewards, theory["logging_value"], slack=1e-5)


def test_target_value_is_right_where_the_logging_probability_underflows():
    sharp = dc.population_moments(dc.LinearBandit(logging_sharpness=1e4), upper="2,inf", lower="inf").table
    assert sharp["target_value"][0] == pytest.approx(0.789177, abs=4 * sharp["target_value_se"][0])
    assert sharp["bias"][0] < -0.5
    assert sharp["bias"][1] == 0
    assert sharp["mse"].is_finite().all()


def test_without_noise_the_values_are_finite_sums():
    row = dc.population_moments(dc.LinearBandit(feature_noise=0), upper=3, lower=2).table.row(0, named=True)
    assert row["target_value"] == pytest.approx(special.softmax(RISING[::-1])[[1, 3]].sum(), rel=1e-6)
    assert row["logging_value"] == pytest.approx(special.softmax(RISING)[[1, 3]].sum(), rel=1e-6)


@pytest.mark.slow
def test_classification_has_the_true_value_of_a_ridge_classifier():
    from sklearn import datasets, linear_model, preprocessing

    features, labels = datasets.load_wine(return_X_y=True)
    design = np.column_stack([preprocessing.scale(features), np.ones(len(labels))])
    scores = linear_model.Ridge(10, fit_intercept=False).fit(design, np.eye(3)[labels]).predict(design)
    accuracy = special.softmax(4 * scores, 1)[np.arange(len(labels)), labels].mean()

    wine = dc.Classification(dataset="wine", target_share=1, target_sharpness=4)
    target_value, logging_value = wine.true_values()
    assert target_value == pytest.approx(0.1 + 0.8 * accuracy)

    rewards, weights = np.array(wine.sample(jax.random.key(0), 100_000), float)
    assert_has_mean(rewards * weights, target_value)
    assert_has_mean(rewards, logging_value)


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (dc.LinearBandit, {"logging_weights": [1, 2], "target_weights": [1, 2, 3]}, "lengths differ"),
        (dc.LinearBandit, {"actions": 1}, "number of actions is 1"),
        (dc.LinearBandit, {"reward_weights": [1, np.nan]}, "reward_weights is nan"),
        (dc.LinearBandit, {"feature_noise": -1}, "feature_noise"),
        (dc.LinearBandit, {"rounds": 0}, "rounds is 0"),
        (dc.Ranking, {"items": 40, "positions": 20}, "limit is 50,000"),
        (dc.Ranking, {"items": 3, "positions": 4}, "positions is 4"),
        (dc.Slate, {"contexts": 10**6}, "limit of 4,000,000"),
        (dc.Classification, {"dataset": "digit"}, "Did you mean 'digits'"),
        (dc.Classification, {"features": [[1], [2]], "labels": [1]}, "shape"),
    ],
)
def test_bad_parameters_are_named(kind, settings, message):
    with pytest.raises(dc.InputError, match=message):
        kind(**settings)


@pytest.mark.parametrize("name", classification.DATASETS)
@pytest.mark.parametrize("is_moved", [False, True])
def test_a_bundled_dataset_is_scikit_learns(name, is_moved, monkeypatch):
    from sklearn import datasets

    if is_moved:
        monkeypatch.setitem(classification._FILES, name, ("elsewhere.csv", 0))
    found = classification._bundled.__wrapped__(name)
    for ours, theirs in zip(found, getattr(datasets, f"load_{name}")(return_X_y=True), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
