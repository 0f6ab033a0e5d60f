"""Covariates and reward models narrow the lift, and never bias it."""

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from experiments import ab_logs
from tests.shortcuts import LIFT_NUMBERS, all_warnings, width

MODEL = {"predicted": "q", "predicted_target": "q_target"}
WAYS = pytest.mark.parametrize("columns", [MODEL], ids=["model"])


def lift(log, **columns):
    return dc.evaluate(log, columns=columns, upper=2, lower=2).lift.row(0, named=True)


def trial(explained=0.9, rows=2000, seed=0, effect=0.04):
    return ab_logs.predictable(np.random.default_rng(seed), rows, explained, effect)


@WAYS
def test_good_predictions_match_aipw(columns):
    for seed in range(5):
        drawn = trial(seed=seed)
        found = lift(drawn.log, **columns)
        reach = (drawn.high - drawn.low) / 2
        assert (found["ci_low"], found["ci_high"]) == pytest.approx((drawn.low, drawn.high), abs=0.15 * reach)


@WAYS
def test_useless_predictions_change_next_to_nothing(columns):
    rng = np.random.default_rng(1)
    for seed in range(5):
        log = trial(explained=0, rows=400, seed=seed).log.with_columns(q_target=50 * rng.random(400))
        log = log.with_columns(q=pl.when(pl.col("target_propensity") == 1).then("q_target").otherwise(rng.random(400)))
        plain = lift(log)
        found = lift(log, **columns)
        assert 0.95 < width(found) / width(plain) < 1.03
        assert found["lift"] == pytest.approx(plain["lift"], abs=0.1 * width(plain))


def test_a_model_helps_a_close_target_and_a_distant_one():
    """For the close one, the doubly robust value less the mean reward is several times as noisy as the plain lift."""
    rng = np.random.default_rng(0)
    rows = 4000
    expected = rng.standard_normal((rows, 1)) + rng.standard_normal((rows, 4))
    logged = np.arange(rows), rng.integers(4, size=rows)
    rewards = expected[logged] + 0.3 * rng.standard_normal(rows)
    favoured = np.eye(4)[rng.integers(4, size=rows)]

    for change, most_width in ((0.05, 0.8), (0.9, 0.55)):
        target = (1 - change) / 4 + change * favoured
        log = {
            "reward": rewards,
            "w": 4 * target[logged],
            "q": expected[logged],
            "q_target": (target * expected).sum(1),
        }
        found = lift(log, weight="w", **MODEL)
        assert width(found) < most_width * width(lift(log, weight="w"))
        assert abs(found["lift"]) < width(found)


@pytest.mark.parametrize("columns", [{"predicted": "q", "predicted_target": "x1"}])
def test_predictions_that_know_the_action_are_left_out(columns):
    log = trial(effect=0.5).log
    result = dc.evaluate(log, columns=columns)
    assert "further than chance explains" in all_warnings(result)
    np.testing.assert_allclose(result.lift[LIFT_NUMBERS], dc.evaluate(log).lift[LIFT_NUMBERS])


def test_a_comparison_uses_its_model_as_an_evaluation_does():
    def lift_of(**model):
        bandit = dc.LinearBandit(rounds=1000, reward="continuous", **model)
        return dc.compare(bandit, estimators=[], lift=True, repetitions=200).table.row(0, named=True)

    with_model = lift_of(model_quality=1)
    assert with_model["lift_width"] < 0.95 * lift_of()["lift_width"]
    assert with_model["lift_coverage"] > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 200)
