"""Estimators that choose their own constants, and their intervals."""

import jax
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.inference.intervals import skewness_shift
from experiments import plain
from tests.shortcuts import estimates, rows_by_estimator, width

Z = 1.96  # A 95% interval reaches this many standard errors to each side.


def draw(seed, rounds=400, **settings):
    return plain.linear_log(np.random.default_rng(seed), dc.LinearBandit(**settings), rounds)


@pytest.mark.parametrize("rounds", [400, 20_001])
def test_every_estimator_matches_its_literal_form(rounds):
    for seed in range(8):
        kind = "binary" if seed % 2 == 0 else "continuous"
        rewards, weights = draw(seed, rounds, reward=kind)

        found = estimates(dc.evaluate(rewards, weights))
        for name, value in plain.estimates(rewards, weights).items():
            assert found[name] == pytest.approx(value, rel=1e-7), name


@pytest.mark.slow
def test_selection_works_under_jit_and_vmap_in_float32():
    logs = []
    for seed in range(40):
        noise = 1 if seed % 2 == 0 else 0.3
        logs.append(draw(seed, feature_noise=noise))
    rewards, weights = np.stack(logs, axis=1)  # Each is (logs, rounds).

    expected_uppers, expected_lowers = np.transpose([plain.select(*log) for log in logs])
    assert np.isinf(expected_lowers).any()
    assert np.isfinite(expected_lowers).any()

    uppers, lowers = jax.jit(jax.vmap(dc.select_constants))(rewards, weights)
    np.testing.assert_allclose(uppers, expected_uppers, rtol=1e-3)
    np.testing.assert_allclose(1 / np.asarray(lowers), 1 / expected_lowers, atol=2e-3)

    found = jax.jit(jax.vmap(dc.auto_estimate))(rewards, weights)
    np.testing.assert_allclose(found, [plain.auto(*log) for log in logs], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e12, 0), (-3, 0), (2, 100)])
def test_auto_does_not_depend_on_the_scale_of_reward(log, scale, shift, x64):
    rewards, weights = log
    expected = scale * float(dc.auto_estimate(rewards, weights)) + shift
    assert dc.auto_estimate(scale * rewards + shift, weights) == pytest.approx(expected, rel=1e-9, abs=0)

    if shift == 0:
        constants = dc.select_constants(rewards, weights)
        np.testing.assert_allclose(dc.select_constants(scale * rewards, weights), constants, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rewards", "weights", "expected"),
    [
        ([0, 0, 0, 0], [3, 0.5, 0.2, 0.3], 0),
        ([1, 0, 1, 1], [1, 1, 1, 1], 0.75),
        ([1, 0, 1, 1], [0, 0, 0, 0], 0.75),
        ([1, 0, 1, 1], [0.9, 0.9, 0.9, 0.9], 0.75),
        ([1, 1, 1, 1], [1e30, 0, 0.1, 1], 1),
        ([1, 0, 1, 1], [2, 2, 0, 0], 0.5),
        ([0.3], [5], 0.3),
    ],
)
def test_degenerate_logs(rewards, weights, expected):
    assert dc.auto_estimate(rewards, weights) == pytest.approx(expected, abs=1e-5)
    assert min(dc.select_constants(rewards, weights)) >= 1


@pytest.mark.slow
def test_auto_has_finite_gradients_and_its_literal_value_at_the_limits_of_the_weights():
    """In float32."""
    rng = np.random.default_rng(0)
    rewards = rng.standard_normal(200)
    mild = rng.uniform(0.5, 1.5, 200)
    is_first = np.arange(200) == 0
    weights = np.stack(
        [
            mild,  # No round is capped.
            np.where(is_first, 100, mild / 2),  # One is.
            np.where(is_first, 1e12, mild / 2),
            np.where(is_first, 1, 0),
            1 + 1e-6 * (mild - 1),
            1e-4 * mild,  # The target nearly always plays an action that is never logged.
            rng.pareto(0.7, 200),
        ]
    )
    value_and_slopes = jax.jit(jax.vmap(jax.value_and_grad(dc.auto_estimate, (0, 1)), (None, 0)))

    values, slopes = value_and_slopes(rewards, weights)
    np.testing.assert_allclose(values, [plain.auto(rewards, each) for each in weights], atol=1e-5)
    assert np.isfinite(slopes).all()

    # The squares of such weights are lost, or nearly so.
    values, slopes = value_and_slopes(rewards, np.logspace(-8, -14, len(weights))[:, None] * mild)
    assert (np.abs(values) < 0.5).all()
    assert np.isfinite(slopes).all()


@pytest.mark.slow
def test_auto_gives_back_a_tail_that_contradicts_the_baseline():
    """A fixed cap at n ** (1 / 4) is off by about 0.2 here."""
    weights = np.repeat([100, 15, 0.15 / 0.966], [40, 300, 9660])
    rewards = np.concatenate([np.zeros(40), np.arange(9960) % 2])
    assert dc.auto_estimate(rewards, weights) == pytest.approx(0.3, abs=0.015)


@pytest.mark.slow
def test_selection_reaches_auto_with_rewards_of_both_signs():
    signal, noise = np.random.default_rng(0).standard_normal((2, 300, 300))
    rewards = signal - 1.5 + noise
    weights = np.exp(1.5 * signal - 1.125)

    def selected(rewards, weights):
        upper, lower = dc.select_constants(rewards, weights)
        return dc.dcips(rewards, weights, upper, lower)

    def mse(estimator):
        return np.mean(jax.vmap(estimator)(rewards, weights) ** 2)  # The true value is 0.

    assert mse(selected) < 1.2 * mse(dc.auto_estimate)


@pytest.mark.parametrize(("name", "value"), [("upper", 2.5), ("lower", 1.5)])
def test_one_constant_given_chooses_the_other(name, value, log):
    result = dc.evaluate(*log, **{name: value})
    dcips = rows_by_estimator(result)["dcips"]
    assert dcips[name] == value
    assert dcips["estimate"] == pytest.approx(plain.auto(*log), rel=1e-7)


@pytest.mark.slow
def test_standard_errors_match_the_leave_one_out_jackknife():
    """The jackknife repeats the whole choice of constants, so a term left out of ours would show."""
    rounds = 2000
    model = 0.1
    rewards, weights = draw(3, rounds, logging_sharpness=0.6, target_sharpness=0.6)

    def literal_estimates(rewards, weights):
        upper, lower = plain.select(rewards, weights)
        doubly_robust = model + plain.dcips(rewards - model, weights, upper, lower)
        return plain.estimates(rewards, weights) | {"dr_dcips": doubly_robust}

    left_out = [literal_estimates(np.delete(rewards, row), np.delete(weights, row)) for row in range(rounds)]

    found = rows_by_estimator(dc.evaluate(rewards, weights, constant_model=model))
    for name in ("ips", "snips", "beta_ips", "subgaussian", "log_smoothing", "truncated", "dr_dcips"):
        error = np.std([values[name] for values in left_out]) * np.sqrt(rounds - 1)
        assert width(found[name]) == pytest.approx(2 * Z * error, rel=0.05), name


@pytest.mark.slow
def test_slope_interval_counts_the_noise_of_its_choice():
    literal_estimates = []
    our_variances = []
    naive_variances = []  # These take the chosen cap as fixed.
    for seed in range(150):
        rewards, weights = draw(seed)
        literal_estimates.append(plain.slope(rewards, weights))

        cips = rows_by_estimator(dc.evaluate(rewards, weights))["cips"]
        our_variances.append((width(cips) / (2 * Z)) ** 2)

        terms = rewards * np.minimum(weights, cips["upper"])
        naive_variances.append(terms.var() / len(terms))

    true_error = np.std(literal_estimates)
    our_error = np.sqrt(np.mean(our_variances))
    naive_error = np.sqrt(np.mean(naive_variances))
    assert naive_error < 0.8 * true_error
    assert 0.8 * true_error < our_error < 1.6 * true_error


def test_skewness_shift_is_the_asymmetry_of_simulated_t_statistics():
    repetitions = 40_000
    rounds = 400
    draws = np.random.default_rng(0).exponential(size=(repetitions, rounds))

    t_statistics = stats.ttest_1samp(draws, 1, axis=1).statistic
    midpoint = np.quantile(t_statistics, [0.025, 0.975]).mean()
    midpoint_error = np.sqrt(0.025 * 0.975 / repetitions / 2) / stats.norm.pdf(Z)

    few = draws[:500]
    influences = (few - few.mean(axis=1, keepdims=True)) / rounds
    second = np.sum(influences**2, axis=1)
    third = np.sum(influences**3, axis=1)
    shifts = skewness_shift(Z, third / second) / np.sqrt(second)
    assert shifts.mean() == pytest.approx(-midpoint, abs=4 * midpoint_error)


def test_lower_bound_is_empirical_bernstein(log):
    rewards, weights = log
    rounds = len(rewards)
    upper = 3
    terms = rewards * np.minimum(weights, upper)

    log_term = np.log(2 / 0.05)
    for_variance = np.sqrt(2 * terms.var(ddof=1) * log_term / rounds)
    for_range = 7 * upper * log_term / (3 * (rounds - 1))
    expected = terms.mean() - for_variance - for_range
    assert dc.evaluate(rewards, weights, upper=upper, reward_bound=1).lower_bound == pytest.approx(expected)


def test_lower_bound_is_below_the_true_value():
    true_value = 0.789
    bounds = [dc.evaluate(*draw(seed), reward_bound=1).lower_bound for seed in range(30)]
    assert 0.3 < min(bounds) < max(bounds) < true_value


def test_rounding_does_not_choose_the_constants(x64):
    """The mean weight is 1 and nothing is capped, so the first corner is on the goal, in any order of the rows."""
    rewards = np.repeat([1.0, 0, 1, 0], [75, 175, 150, 100])
    weights = np.repeat([0.9, 1.1], 250)
    in_order = np.tile(np.arange(500), (40, 1))
    orders = np.random.default_rng(0).permuted(in_order, axis=1)

    uppers, lowers = jax.jit(jax.vmap(dc.select_constants))(rewards[orders], weights[orders])
    np.testing.assert_allclose(uppers, 500**0.25)
    assert np.isinf(lowers).all()
