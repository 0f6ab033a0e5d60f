"""Estimators that choose their own constants, and their intervals."""

import jax
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.inference.intervals import skewness_shift
from tests.reference import plain


def draw(seed, rounds=400, **settings):
    return plain.linear_log(np.random.default_rng(seed), dc.LinearBandit(**settings), rounds)


def rows(evaluation):
    return {row["estimator"]: row for row in evaluation.table.to_dicts()}


@pytest.mark.parametrize("rounds", [400, 20_001])
def test_every_estimator_matches_its_literal_form(rounds):
    for seed in range(8):
        r, w = draw(seed, rounds, reward=("binary", "continuous")[seed % 2])
        found = rows(dc.evaluate(r, w))
        for name, value in plain.estimates(r, w).items():
            assert found[name]["estimate"] == pytest.approx(value, rel=1e-7), name


def test_selection_works_under_jit_and_vmap_in_float32():
    r, w = map(np.array, zip(*(draw(seed, feature_noise=(1, 0.3)[seed % 2]) for seed in range(40)), strict=True))
    upper, lower = map(np.asarray, jax.jit(jax.vmap(dc.select_constants))(r, w))
    expected = np.array([plain.select(*log) for log in zip(r, w, strict=True)])
    assert np.isinf(expected[:, 1]).any()
    assert np.isfinite(expected[:, 1]).any()
    np.testing.assert_allclose(upper, expected[:, 0], rtol=1e-3)
    np.testing.assert_allclose(1 / lower, 1 / expected[:, 1], atol=2e-3)
    np.testing.assert_allclose(jax.jit(jax.vmap(dc.auto_estimate))(r, w), list(map(plain.auto, r, w)), rtol=1e-5)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e12, 0), (-3, 0), (2, 100)])
def test_auto_does_not_depend_on_the_unit_of_reward(log, scale, shift, x64):
    r, w = log
    expected = scale * float(dc.auto_estimate(r, w)) + shift
    assert dc.auto_estimate(scale * r + shift, w) == pytest.approx(expected, rel=1e-9, abs=0)
    if not shift:
        np.testing.assert_allclose(dc.select_constants(scale * r, w), dc.select_constants(r, w), rtol=1e-6)


@pytest.mark.parametrize(
    ("r", "w", "expected"),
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
def test_degenerate_logs(r, w, expected):
    assert dc.auto_estimate(r, w) == pytest.approx(expected, abs=1e-5)
    assert min(dc.select_constants(r, w)) >= 1


def test_auto_gives_back_a_tail_that_contradicts_the_baseline():
    """A fixed cap at n ** (1 / 4) is off by about 0.2 here."""
    w = np.repeat([100, 15, 0.15 / 0.966], [40, 300, 9660])
    r = np.concatenate([np.zeros(40), np.arange(9960) % 2])
    assert dc.auto_estimate(r, w) == pytest.approx(0.3, abs=0.015)


def test_selection_reaches_auto_with_rewards_of_both_signs():
    z, noise = np.random.default_rng(0).standard_normal((2, 300, 300))
    r, w = z - 1.5 + noise, np.exp(1.5 * z - 1.125)
    selected = jax.vmap(lambda r, w: dc.dcips(r, w, *dc.select_constants(r, w)))(r, w)
    assert np.mean(selected**2) < 1.2 * np.mean(jax.vmap(dc.auto_estimate)(r, w) ** 2)  # The true value is 0.


def test_one_constant_given_chooses_the_other(log):
    for given in ({"upper": 2.5}, {"lower": 1.5}):
        found = rows(dc.evaluate(*log, **given))
        assert found["dcips"].items() >= given.items()
        assert found["dcips"]["estimate"] == pytest.approx(plain.auto(*log), rel=1e-7)


def test_standard_errors_match_the_leave_one_out_jackknife():
    """The jackknife repeats the whole choice of constants, so a term left out of ours would show."""
    r, w = draw(3, 2000, logging_sharpness=0.6, target_sharpness=0.6)
    found = rows(dc.evaluate(r, w, constant_model=0.1))
    left_out = []
    for row in range(len(r)):
        rest = np.delete(r, row), np.delete(w, row)
        doubly_robust = 0.1 + plain.dcips(rest[0] - 0.1, rest[1], *plain.select(*rest))
        left_out.append(plain.estimates(*rest) | {"dr_dcips": doubly_robust})
    for name in ("ips", "snips", "beta_ips", "subgaussian", "log_smoothing", "truncated", "dr_dcips"):
        error = np.std([row[name] for row in left_out]) * np.sqrt(len(r) - 1)
        assert found[name]["ci_high"] - found[name]["ci_low"] == pytest.approx(2 * 1.96 * error, rel=0.05), name


def test_slope_interval_counts_the_noise_of_its_choice():
    logs = [draw(seed) for seed in range(150)]
    spread = np.std([plain.slope(*log) for log in logs])
    chosen = [rows(dc.evaluate(*log))["cips"] for log in logs]
    ours = np.sqrt(np.mean([((row["ci_high"] - row["ci_low"]) / 3.92) ** 2 for row in chosen]))
    naive = np.sqrt(
        np.mean([np.var(r * np.minimum(w, x["upper"])) / 400 for (r, w), x in zip(logs, chosen, strict=True)])
    )
    assert naive < 0.8 * spread < ours < 1.6 * spread


def test_skewness_shift_is_the_asymmetry_of_simulated_t_statistics():
    draws = np.random.default_rng(0).exponential(size=(40_000, 400))
    ends = np.quantile(stats.ttest_1samp(draws, 1, axis=1).statistic, [0.025, 0.975])
    error = np.sqrt(0.025 * 0.975 / len(draws) / 2) / stats.norm.pdf(1.96)
    parts = (draws[:500] - draws[:500].mean(1, keepdims=True)) / 400
    shifts = skewness_shift(1.96, (parts**2).sum(1), (parts**3).sum(1)) / np.linalg.norm(parts, axis=1)
    assert shifts.mean() == pytest.approx(-ends.mean(), abs=4 * error)


def test_lower_bound_is_empirical_bernstein(log):
    r, w = log
    terms = r * np.minimum(w, 3)
    expected = terms.mean() - np.sqrt(2 * terms.var(ddof=1) * np.log(40) / 400) - 7 * 3 * np.log(40) / (3 * 399)
    assert dc.evaluate(r, w, upper=3, reward_bound=1).lower_bound == pytest.approx(expected)
    bounds = [dc.evaluate(*draw(seed), reward_bound=1).lower_bound for seed in range(30)]
    assert 0.3 < min(bounds) < max(bounds) < 0.789


def test_rounding_does_not_choose_the_constants(x64):
    """The mean weight is 1 and nothing is capped, so the first corner is on the goal, in any order of the rows."""
    rewards, weights = np.repeat([1.0, 0, 1, 0], [75, 175, 150, 100]), np.repeat([0.9, 1.1], 250)
    orders = np.random.default_rng(0).permuted(np.tile(np.arange(500), (40, 1)), axis=1)
    upper, lower = jax.jit(jax.vmap(dc.select_constants))(rewards[orders], weights[orders])
    np.testing.assert_allclose(upper, 500**0.25)
    assert np.isinf(lower).all()
