import jax
import numpy as np
import pytest
from scipy import special, stats

import dcips_jax as dc

KEY = jax.random.key(0)
RISING = np.arange(1, 9) / 9
EQUAL = {"logging_weights": RISING, "target_weights": RISING}


def one_log(environment):
    """The rewards and weights of a log, with its flaws."""
    logs = dc.simulate(KEY, environment, lambda rewards, weights: (rewards, weights), 1)
    return np.array(logs, float)[:, 0]


def test_rounding_gives_the_weights_of_rounded_propensities():
    propensities = special.softmax(RISING)
    _, weights = one_log(dc.LinearBandit(feature_noise=0, propensity_digits=2, **EQUAL))
    np.testing.assert_allclose(np.unique(weights), np.sort(propensities / propensities.round(2)), rtol=1e-6)


def test_noise_and_an_unlogged_action_spare_a_slates_constant():
    clean_rewards, clean_weights = one_log(dc.Slate(rounds=5000))
    rewards, weights = one_log(dc.Slate(rounds=5000, propensity_noise=0.2, unlogged_share=0.1))
    np.testing.assert_array_equal(clean_rewards, rewards)

    shifts = np.log(weights / clean_weights)
    assert (shifts[:, -1] == 0).all()
    assert stats.kstest(shifts[:, :-1].ravel(), stats.norm(np.log(0.9), 0.2).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_sweep_and_theory_see_the_bias_of_an_unlogged_action():
    iris = dc.Classification(dataset="iris", unlogged_share=0.1, unlogged_reward=0.5)
    target_value, logging_value = iris.true_values()
    lost = 0.1 * 0.5 * logging_value

    for run in (dc.sweep, dc.population_moments):
        row = run(iris, upper="inf", lower="inf").table.row(0, named=True)
        assert row["target_value"] == pytest.approx(0.9 * target_value + lost)
        assert row["bias"] == pytest.approx(-lost, abs=4 * row["bias_se"])


def test_repeated_users_have_the_variance_that_their_copies_imply():
    """Two later rounds of a user are equal with probability 0.3^2, and one equals the first with probability 0.3."""
    grid = {"upper": 2, "lower": 2}
    bandit = dc.LinearBandit(rounds=600, user_rounds=20)
    row = dc.sweep(bandit, repetitions=4000, **grid).table.row(0, named=True)
    theory = dc.population_moments(rounds=600, **grid).table.row(0, named=True)

    effect = 1 + (2 * 19 * 0.3 + 19 * 18 * 0.09) / 20
    assert row["bias"] == pytest.approx(theory["bias"], abs=4 * row["bias_se"])
    assert row["variance"] == pytest.approx(effect * theory["variance"], abs=4 * row["variance_se"])

    with pytest.raises(dc.InputError, match="independent rounds"):
        dc.search(dc.LinearBandit(user_rounds=2))


@pytest.mark.slow
@pytest.mark.parametrize(
    "flaws",
    [
        {"propensity_digits": 3, "feature_noise": 0, "reward_weights": [0, 1, 0, 1, 0, 0, 1, 0]},
        {"propensity_float32": True, "feature_noise": 0, "reward_weights": [0, 1, 0, 1, 0, 0, 1, 0]},
        {"unlogged_share": 0.0045, "propensity_noise": 0.002, "unlogged_reward": 0},
    ],
)
def test_auto_bears_small_flaws_on_equal_policies(flaws):
    bandit = dc.LinearBandit(rounds=3000, **EQUAL, **flaws)
    auto = dc.compare(bandit, estimators=["auto"], repetitions=1000, lift=True).table.row(1, named=True)
    assert auto["relative_mse"] < 1.25
    assert min(auto["coverage"], auto["lift_coverage"]) > 0.92
    assert auto["undecided_rate"] > 0.94


@pytest.mark.slow
def test_intervals_cover_with_repeated_users():
    bandit = dc.LinearBandit(rounds=2000, user_rounds=40, logging_sharpness=0.3, target_sharpness=0.3)
    auto = dc.compare(bandit, estimators=["auto"], repetitions=1000, lift=True).table.row(1, named=True)
    assert min(auto["coverage"], auto["lift_coverage"]) > 0.93


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "recommender"])
def test_a_reward_model_is_exact_at_quality_1_and_never_biases_dr(kind):
    study = {"environment": {"kind": kind, "model_quality": [0, 1]}}
    table = dc.compare(study, estimators=["dm", "dr"], repetitions=1000).table
    unbiased = (table["bias"].abs() < 4 * table["bias_se"]).to_list()
    assert unbiased == [True, False, True, True, True, True]

    with pytest.raises(dc.InputError, match="needs a reward model"):
        dc.compare(dc.Slate(), estimators=["dr"])
