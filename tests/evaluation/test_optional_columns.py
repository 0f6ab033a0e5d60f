"""Counts, sample weights, clusters and the other columns that a log may have."""

import numpy as np
import polars as pl
import pytest
import statsmodels.api as sm

import dcips_jax as dc
from tests.shortcuts import LIFT_NUMBERS, click_log


def assert_same(first, second, rtol=1e-9):
    np.testing.assert_allclose(first.lift[LIFT_NUMBERS], second.lift[LIFT_NUMBERS], rtol=rtol)
    np.testing.assert_allclose(first.table[:, -6:], second.table[:, -6:], rtol=rtol)


def test_a_counted_file_is_the_expanded_file(data):
    counted = dc.evaluate(data / "counted_rows.csv", columns={"count": "count"})
    expanded = dc.evaluate(data / "two_candidates.csv", columns={"target": "new_b"})
    assert_same(counted, expanded)


@pytest.mark.slow
def test_counted_rows_are_the_expanded_log():
    rng = np.random.default_rng(0)
    rewards = rng.random(300)
    weights = np.exp(rng.standard_normal(300) - 0.5)
    counts = rng.integers(4, size=300)
    log = pl.DataFrame({"reward": rewards, "w": weights, "n": counts})
    expanded_log = log[np.arange(300).repeat(counts)]

    options = {"reward_bound": 1, "constant_model": 0.3}
    counted = dc.evaluate(log, columns={"weight": "w", "count": "n"}, **options)
    expanded = dc.evaluate(expanded_log, columns={"weight": "w"}, **options)

    assert_same(counted, expanded, rtol=1e-6)
    for name in ("units", "effective_sample_size", "tail_index", "share_capped", "lower_bound"):
        assert counted.diagnostics[name] == pytest.approx(expanded.diagnostics[name]), name
    assert counted.histogram().equals(expanded.histogram())


def test_a_column_of_sample_weights(data):
    named = dc.evaluate(data / "downsampled.csv", columns={"sample_weight": "sample_weight"})
    assert named.table["estimate"][0] == pytest.approx(10 / 208)

    unnamed = dc.evaluate(data / "downsampled.csv")
    assert "give --sample-weight-column" in unnamed.warnings[0]


def test_a_column_of_target_actions(data):
    as_actions = dc.evaluate(data / "target_action.csv", columns={"target_action": "new_action"})
    assert as_actions.table["estimate"][0] == 1.5

    as_propensities = dc.evaluate(data / "target_action.csv", columns={"target": "new_action"})
    assert "--target-action-column" in as_propensities.warnings[0]


@pytest.mark.parametrize("clusters", [8, 200])
def test_clustered_errors_match_statsmodels(clusters):
    rng = np.random.default_rng(0)
    user = rng.integers(clusters, size=3000)
    reward = rng.standard_normal(clusters)[user] + rng.standard_normal(3000)
    log = {"reward": reward, "w": np.ones(3000), "user_id": user}

    fit = sm.OLS(reward, np.ones(3000)).fit(cov_type="cluster", cov_kwds={"groups": user}, use_t=True)
    expected = fit.conf_int()[0].tolist()
    clustered = dc.evaluate(log, columns={"weight": "w", "cluster": "user_id"})
    assert clustered.table.select("ci_low", "ci_high").row(0) == pytest.approx(expected, rel=1e-9)

    unclustered = dc.evaluate(log, columns={"weight": "w"})
    assert "give --cluster-column user_id" in unclustered.warnings[0]


@pytest.mark.slow
def test_downsampling_has_its_own_variance():
    """Reading the sample weight as a count must cover far less, or this shows nothing."""
    rng = np.random.default_rng(0)
    repetitions = 100
    true_value = 0.042
    sample_weight = pl.when(pl.col("reward") == 1).then(1.0).otherwise(100.0)

    covered = {"sample_weight": [], "count": []}
    for _ in range(repetitions):
        log = click_log(rng, 30_000).with_columns(kept=sample_weight)
        log = log.filter(rng.random(30_000) * log["kept"] < 1)
        for role in covered:
            ips = dc.evaluate(log, columns={role: "kept"}).table.row(0, named=True)
            covered[role].append(ips["ci_low"] < true_value < ips["ci_high"])

    least_coverage = 0.95 - 3 * np.sqrt(0.05 * 0.95 / repetitions)
    assert np.mean(covered["sample_weight"]) > least_coverage > 0.8
    assert np.mean(covered["count"]) < 0.8


@pytest.mark.parametrize(
    ("values", "columns", "message"),
    [
        (["a", None], {"cluster": "x"}, "row 2, column 'x': the value is missing"),
        (["a", " "], {"segment": "x"}, "row 2, column 'x': the value is missing"),
        ([1, -1], {"count": "x"}, "row 2, column 'x': the count is negative"),
        ([1, 1.5], {"count": "x"}, "row 2, column 'x': the count is not a whole.*--sample-weight-column"),
        ([0, 0], {"count": "x"}, "no round to evaluate"),
        ([1, 0], {"sample_weight": "x"}, "row 2, column 'x': the sample weight is not above 0"),
        ([1, 1], {"count": "x", "sample_weight": "x"}, "'x' is both"),
        ([1, 1], {"target": ["x", "X"]}, "one column twice"),
        ([1, 1], {"cluster": ["x", "reward"]}, "only one"),
        ([1, 1], {"weight": "x", "target_action": "pscore"}, "keep one"),
        ([0, 3], {"target": "x"}, "above 1.*--target-action-column"),
        (range(300), {"segment": "x"}, "more than 200 values"),
    ],
)
def test_bad_rows_and_contradictions(values, columns, message):
    log = pl.DataFrame({"x": values, "reward": 1, "pscore": 0.5, "target_propensity": 0.4}, strict=False)
    with pytest.raises(dc.InputError, match=message):
        dc.evaluate(log, columns=columns)
