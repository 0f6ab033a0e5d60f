"""The fitted models, against scikit-learn."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold

import dcips_jax as dc

logistic_rewards = functools.partial(dc.fit_rewards, model="logistic")
FITS = [
    (dc.fit_rewards, "predicted_rewards"),
    (logistic_rewards, "predicted_rewards"),
    (dc.fit_propensities, "weights"),
]


def plain_log(rounds=400, features=4, actions=3, logged=None, scale=1):
    """Its features have unequal sizes, and are far from 0. Only the first `logged` actions occur."""
    rng = np.random.default_rng(0)
    normal = rng.standard_normal((rounds, features))
    logging = special.softmax(normal @ rng.normal(0, 0.5, (features, logged or actions)), 1)
    chosen = (logging.cumsum(1)[:, :-1] < rng.random((rounds, 1))).sum(1)
    chances = special.expit((normal * rng.standard_normal((actions, features))[chosen]).sum(1))
    return dc.Log(
        rewards=1.0 * (rng.random(rounds) < chances),
        weights=np.ones(rounds),
        contexts=((normal + 3) * np.geomspace(1, scale, features)).astype(np.float32).astype(float),
        actions=chosen,
        target_policy=np.full((rounds, actions), 1 / actions),
    )


def exact_logistic(features, outcomes, penalty):
    """Dividing each round's weight by the penalty is what C = 1 / penalty does."""
    model = LogisticRegression(solver="newton-cholesky", tol=1e-10)
    return model.fit(features, outcomes, sample_weight=np.full(len(outcomes), 1 / penalty))


def splits(log, folds):
    everything = np.arange(len(log.rewards))
    return [(everything, everything)] if folds == 1 else KFold(folds).split(everything)


@pytest.mark.parametrize("has_float64", [False, True])
@pytest.mark.parametrize("model", ["ridge", "logistic"])
@pytest.mark.parametrize(("folds", "penalty", "scale"), [(1, 1.0, 1), (3, 20.0, 1), (3, 0.001, 1000)])
def test_rewards_are_those_of_scikit_learn(model, folds, penalty, scale, has_float64):
    log = plain_log(scale=scale)
    expected = np.zeros_like(log.target_policy)
    for train, test in splits(log, folds):
        for action in range(3):
            rows = train[log.actions[train] == action]
            if model == "ridge":
                fitted = Ridge(alpha=penalty).fit(log.contexts[rows], log.rewards[rows])
                expected[test, action] = fitted.predict(log.contexts[test])
            else:
                fitted = exact_logistic(log.contexts[rows], log.rewards[rows], penalty)
                expected[test, action] = fitted.predict_proba(log.contexts[test])[:, 1]

    with jax.enable_x64(has_float64):
        found = dc.fit_rewards(log, model, folds, penalty).predicted_rewards
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8 if has_float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("has_float64", [False, True])
@pytest.mark.parametrize("actions", [2, 3])
def test_propensities_are_those_of_scikit_learn(actions, has_float64):
    for penalty, scale in [(20.0, 1), (0.01, 100)]:
        log = plain_log(actions=actions, scale=scale)
        expected = np.zeros_like(log.target_policy)
        for train, test in splits(log, 3):
            model = exact_logistic(log.contexts[train], log.actions[train], penalty)
            expected[test] = model.predict_proba(log.contexts[test])
        with jax.enable_x64(has_float64):
            fitted = dc.fit_propensities(log, penalty=penalty)

        np.testing.assert_allclose(fitted.logging_policy, expected, rtol=0, atol=1e-7 if has_float64 else 1e-4)
        np.testing.assert_allclose(fitted.weights, 1 / actions / expected[np.arange(400), log.actions], rtol=1e-3)


def test_large_and_correlated_features_keep_their_difference_in_float32():
    first, second = np.random.default_rng(0).standard_normal((2, 400))
    contexts = np.column_stack([100 * first, 100 * first + second]).astype(np.float32)
    log = dataclasses.replace(plain_log(actions=2, logged=1), contexts=contexts, rewards=second)
    expected = Ridge().fit(contexts.astype(float), second).predict(contexts.astype(float))
    np.testing.assert_allclose(dc.fit_rewards(log, folds=1).predicted_rewards[:, 0], expected, atol=1e-4)


@pytest.mark.parametrize("model", ["ridge", "logistic"])
def test_a_prediction_never_depends_on_its_own_reward(model):
    log = plain_log()
    before = np.asarray(dc.fit_rewards(log, model).predicted_rewards)
    for row in (0, 133, 134, 266, 267, 399):
        rewards = log.rewards.copy()
        rewards[row] = 1 - rewards[row]
        after = np.asarray(dc.fit_rewards(dataclasses.replace(log, rewards=rewards), model).predicted_rewards)
        assert (after[row] == before[row]).all()
        assert (after[row - 200] != before[row - 200]).any()


@pytest.mark.slow
@pytest.mark.parametrize(("fit", "field"), FITS)
@pytest.mark.parametrize("shape", [{"rounds": 1}, {"rounds": 12, "features": 40, "actions": 9, "logged": 6}])
def test_fits_to_too_few_rounds_stay_finite(fit, field, shape):
    for scale in (1, 1e4):
        log = plain_log(**shape, scale=scale)
        for rewards in (log.rewards, 0 * log.rewards, 0 * log.rewards + 1):
            for penalty in (0.0, 1e-3, 1.0):
                fitted = fit(dataclasses.replace(log, rewards=rewards), penalty=penalty)
                assert np.isfinite(getattr(fitted, field)).all()


def test_an_action_that_is_never_logged_gets_no_reward_and_no_probability():
    log = plain_log(logged=2)
    for table in (dc.fit_rewards(log), logistic_rewards(log)):
        assert (table.predicted_rewards[:, 2] == 0).all()
    assert (dc.fit_propensities(log).logging_policy[:, 2] == 0).all()


def test_an_action_that_only_its_own_fold_has_counts_as_one_more_round():
    log = plain_log(logged=2)
    log.actions[399] = 2
    assert dc.fit_propensities(log).logging_policy[399, 2] == pytest.approx(1 / (267 + 1))


@pytest.mark.slow
def test_an_index_gives_no_feature_and_each_position_has_its_model():
    log = dc.Ranking(items=3, positions=2).sample_log(jax.random.key(0), 300)
    with pytest.raises(dc.InputError, match="context is an index"):
        dc.fit_propensities(log)

    fitted = dc.fit_propensities(dataclasses.replace(dc.fit_rewards(log, folds=1), contexts=None), folds=1)
    for position, item in np.ndindex(2, 3):
        is_shown = log.actions[:, position] == item
        mean_reward = log.rewards[is_shown, position].mean()
        np.testing.assert_allclose(fitted.predicted_rewards[:, position, item], mean_reward, atol=1e-5)
        np.testing.assert_allclose(fitted.logging_policy[:, position, item], is_shown.mean(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("fit", "field"), FITS)
def test_the_gradient_in_the_penalty_is_that_of_finite_differences(fit, field, x64):
    log = jax.tree.map(jnp.asarray, plain_log())

    def size(penalty):
        return (getattr(fit(log, penalty=penalty), field) ** 2).mean()

    np.testing.assert_allclose(jax.grad(size)(5.0), (size(5.01) - size(4.99)) / 0.02, rtol=5e-3)


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({"actions": None}, {}, "needs log.actions"),
        ({"target_policy": None}, {}, "how many actions"),
        ({"actions": np.full(400, 3)}, {}, "outside 0 to 2"),
        ({"contexts": np.full(400, np.nan)}, {}, "infinite contexts"),
        ({"rewards": np.full(400, np.nan)}, {}, "infinite rewards"),
        ({"rewards": np.full(400, 2.0)}, {"model": "logistic"}, "from 0 to 1"),
        ({"contexts": np.zeros((400, 4000))}, {}, "use fewer features"),
        ({}, {"model": "forest"}, "Unknown model"),
        ({}, {"folds": 0}, "folds is 0"),
        ({}, {"penalty": -1}, "penalty is -1"),
    ],
)
def test_bad_input_is_refused(changes, keywords, message):
    with pytest.raises(dc.InputError, match=message):
        dc.fit_rewards(dataclasses.replace(plain_log(), **changes), **keywords)
