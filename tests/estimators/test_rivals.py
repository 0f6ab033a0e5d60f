"""The estimators that `evaluate` gives only on request."""

import json

import jax
import numpy as np
import pytest

import dcips_jax as dc
from experiments import heavy_tails, plain
from tests.shortcuts import estimates, rows_by_estimator, width


def estimate(name, rewards, weights):
    result = dc.evaluate(rewards, weights, estimators=["capped_snips", "tuned", name])
    return estimates(result)[name]


def peer_log(peer):
    """The log from which the other libraries' values were computed."""
    rng = np.random.RandomState(peer["seed"])
    rounds = peer["rounds"]
    spread = peer["spread"]

    weights = peer["shift"] * np.exp(spread * rng.randn(rounds) - spread**2 / 2)
    rewarded = rng.rand(rounds) < weights / (1 + weights)
    rewards = np.where(rewarded, rng.rand(rounds), 0)
    return rewards, weights


@pytest.mark.slow
@pytest.mark.parametrize("name", ["light", "heavy", "short of weight", "tied", "tiny"])
def test_agreement_with_vw_estimators_and_arviz(name, data, x64):
    peer = json.loads((data / "more_peer_values.json").read_text())["rivals"][name]
    rewards, weights = peer_log(peer)
    if name == "tied":
        weights = np.round(weights * 2) / 2

    assert estimate("empirical_likelihood", rewards, weights) == pytest.approx(peer["empirical_likelihood"], rel=1e-9)

    # Which of two equal weights is smoothed to the larger value is up to the sort, so both extremes are tried.
    rising = np.argsort(rewards)
    falling = np.argsort(-rewards)
    low = estimate("psis", rewards[rising], weights[rising])
    high = estimate("psis", rewards[falling], weights[falling])
    widest_gap = 0.02 if name == "tied" else 1e-10
    assert low - 1e-10 < peer["psis"] < high + 1e-10
    assert high - low < widest_gap

    capped = np.minimum(weights, len(weights) ** (1 / 3))
    assert estimate("capped_snips", rewards, weights) == pytest.approx(np.average(rewards, weights=capped))


def test_tuned_is_its_literal_form_on_any_scale():
    for seed, threshold in enumerate((0, 1.5, 2.2)):
        bandit = dc.LinearBandit(reward_threshold=threshold)
        rewards, weights = plain.linear_log(np.random.default_rng(seed), bandit, 2000)
        expected = plain.tuned(rewards, weights)

        assert estimate("tuned", rewards, weights) == pytest.approx(expected, rel=1e-9)
        assert estimate("tuned", 7 - 1e6 * rewards, weights) == pytest.approx(7 - 1e6 * expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rewards", "weights"),
    [
        pytest.param([1.0], [2.0], id="one round"),
        pytest.param([0.0] * 30, [1.0, 2.0] * 15, id="no reward"),
        pytest.param([1.0, 0] * 15, [1.0] * 30, id="weights of one"),
        pytest.param([1.0, 0] * 15, [0.0] * 30, id="weights of zero"),
    ],
)
def test_degenerate_logs_give_numbers(rewards, weights):
    table = dc.evaluate(rewards, weights, estimators="all").table
    assert table["estimate"].is_finite().all(ignore_nulls=False)
    if len(rewards) == 1:
        assert table["ci_low"].is_null().all()


LITERAL = {"log_sum_exp": plain.log_sum_exp, "logarithmic_smoothing": plain.logarithmic_smoothing}
BOTH = ",".join(LITERAL)


@pytest.fixture(scope="module")
def unbounded():
    """Rewards and weights with long tails."""
    rng = np.random.default_rng(0)
    return rng.lognormal(size=300), rng.lognormal(-0.5, size=300)


def smoothed(rewards, weights, strength):
    return dc.evaluate(rewards, weights, estimators=BOTH, lse_lambda=strength, smoothing_lambda=strength)


@pytest.mark.parametrize("name", LITERAL)
@pytest.mark.parametrize("strength", [None, 1e-5, 0.01, 1, 5, 1e6])
def test_smoothed_terms_are_their_literal_form_in_float32(name, strength, unbounded):
    expected = LITERAL[name](*unbounded, strength or 300**-0.5)
    assert getattr(dc.estimators, name)(*unbounded, strength) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.0, 1e-30])
def test_without_smoothing_they_are_ips_and_have_its_slope_in_lambda(strength, unbounded):
    rewards, weights = unbounded
    rewards = rewards - 2
    terms = rewards * weights

    for name, expected in (("log_sum_exp", -terms.var() / 2), ("logarithmic_smoothing", -np.mean(terms**2) / 2)):
        value, slope = jax.value_and_grad(getattr(dc.estimators, name), 2)(rewards, weights, strength)
        assert value == pytest.approx(terms.mean(), rel=1e-5)
        assert slope == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", LITERAL)
def test_a_huge_weight_leaves_values_and_gradients_finite(name, unbounded):
    rewards, weights = unbounded
    weights = np.append(1e30, weights[1:])
    value, slopes = jax.value_and_grad(getattr(dc.estimators, name), (0, 1, 2))(rewards, weights, 0.1)
    assert value == pytest.approx(LITERAL[name](rewards, weights, 0.1), rel=1e-5)
    assert all(np.isfinite(slope).all() for slope in slopes)


@pytest.mark.slow
@pytest.mark.parametrize(("scale", "shift"), [(1, -2), (-1e6, 0), (1, 1e6), (-1e25, 0)])
def test_log_sum_exp_neither_overflows_nor_underflows(scale, shift, unbounded):
    """`evaluate` pads its blocks with rows of no reward, which lie far below these."""
    rewards, weights = unbounded
    rewards = scale * rewards + shift
    expected = plain.log_sum_exp(rewards, weights, 1)
    assert dc.estimators.log_sum_exp(rewards, weights, 1) == pytest.approx(expected, rel=1e-5)

    row = rows_by_estimator(smoothed(rewards, weights, 1))["log_sum_exp"]
    assert row["estimate"] == pytest.approx(expected, rel=1e-9)
    assert row["ci_low"] <= row["estimate"] <= row["ci_high"]


@pytest.mark.slow
def test_log_sum_exp_takes_each_position_by_itself(unbounded):
    rewards, weights = (column.reshape(100, 3) for column in unbounded)
    rewards = rewards * [1, -1e3, 1e6]
    expected = sum(plain.log_sum_exp(*position, 0.5) for position in zip(rewards.T, weights.T, strict=True))
    assert dc.estimators.log_sum_exp(rewards, weights, 0.5) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_log_sum_exp_counts_a_position_by_the_lists_that_have_it(unbounded):
    rewards, weights = unbounded
    lengths = np.repeat([1, 5], [100, 40])
    positions = np.concatenate([np.arange(length) for length in lengths])
    log = {"list_id": np.arange(140).repeat(lengths), "position": positions, "reward": rewards, "weight": weights}

    expected = 0.0
    for position in range(5):
        here = positions == position
        expected += plain.log_sum_exp(rewards[here], weights[here], 2) * np.mean(lengths > position)
    result = dc.evaluate(log, columns={"weight": "weight"}, estimators="log_sum_exp", lse_lambda=2)
    assert estimates(result)["log_sum_exp"] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(("least", "is_defined"), [(-3.9, True), (-4, False), (-50, False)])
def test_logarithmic_smoothing_says_when_it_is_undefined(least, is_defined, unbounded):
    rewards = np.append(least, unbounded[0][1:])
    weights = np.append(1, unbounded[1][1:])
    result = smoothed(rewards, weights, 0.25)
    found = estimates(result)["logarithmic_smoothing"]

    is_warned = any("logarithmic_smoothing has no value" in warning for warning in result.warnings)
    assert is_warned != is_defined
    if is_defined:
        assert found == pytest.approx(plain.logarithmic_smoothing(rewards, weights, 0.25))
    else:
        assert found is None
        assert np.isnan(dc.estimators.logarithmic_smoothing(rewards, weights, 0.25))


@pytest.mark.slow
def test_the_two_logarithmic_smoothings_differ_by_the_scale_of_the_rewards(unbounded):
    rewards, weights = unbounded
    as_published = dc.estimators.logarithmic_smoothing(rewards, weights, 0.5 / rewards.max())
    assert dc.estimators.log_smoothing(rewards, weights, 0.5) == pytest.approx(float(as_published), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0.05, 2])
def test_the_intervals_of_smoothed_terms_match_the_jackknife(strength, unbounded):
    rewards, weights = unbounded
    rows = rows_by_estimator(smoothed(rewards, weights, strength))
    for name, literal in LITERAL.items():
        left_out = [literal(np.delete(rewards, row), np.delete(weights, row), strength) for row in range(300)]
        error = np.std(left_out) * np.sqrt(299)
        assert width(rows[name]) == pytest.approx(2 * 1.96 * error, rel=0.01), name


@pytest.mark.slow
@pytest.mark.parametrize(("name", "alpha"), heavy_tails.PUBLISHED)
def test_the_published_table_of_heavy_tails(name, alpha):
    """The published numbers have no standard errors, so they are taken to be as precise as ours."""
    ours = heavy_tails.measure(name, alpha)
    published = heavy_tails.PUBLISHED[name, alpha]
    assert ours.bias == pytest.approx(published.bias, abs=3 * np.sqrt(2) * ours.bias_se)
    assert ours.mse == pytest.approx(published.mse, abs=3 * np.sqrt(2) * ours.mse_se)
