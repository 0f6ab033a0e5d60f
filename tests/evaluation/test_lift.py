"""The lift of one policy over another, its interval, and the verdict."""

import io
import json

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.environments import Recommender
from tests.shortcuts import LIFT_NUMBERS, click_log, width


def least_coverage(repetitions):
    """Three standard errors below 95%."""
    return 0.95 - 3 * np.sqrt(0.05 * 0.95 / repetitions)


def unwrapped(text):
    return " ".join(text.split())


def test_two_candidates(data, cli):
    command = ["evaluate", data / "two_candidates.csv", "--target-column", "new_a", "--target-column", "new_b"]
    same, better, between = json.loads(cli(*command, "--format", "json").out)["lift"]

    assert list(same) == ["metric", "segment", "target", "versus", *LIFT_NUMBERS, "verdict"]
    assert same["lift"] == same["ci_low"] == same["ci_high"] == 0
    assert same["verdict"] == "undecided"

    assert better["lift"] == pytest.approx(0.015)
    assert better["ci_low"] == pytest.approx(0.015 - 0.0042, abs=1e-4)
    assert better["ci_high"] == pytest.approx(0.015 + 0.0042, abs=1e-4)
    assert better["verdict"] == "better"

    assert between["target"] == "new_b"
    assert between["versus"] == "new_a"
    assert between["lift"] == pytest.approx(0.015)

    said = unwrapped(cli(*command).out)
    assert "new_b is better than the logging policy: +0.015 a round (+3.3%)" in said
    assert "all 3 comparisons" in said

    csv = cli(*command, "--format", "csv", "--lift").out
    assert pl.read_csv(io.StringIO(csv))["versus"][2] == "new_a"


@pytest.mark.slow
def test_a_small_lift_on_sparse_clicks_is_found_with_a_narrow_interval():
    rng = np.random.default_rng(0)
    repetitions = 150
    rounds = 3000
    true_lift = 0.002

    relative_widths = []
    verdicts = []
    covered = []
    for _ in range(repetitions):
        log = click_log(rng, rounds)
        weights = log["target_propensity"].to_numpy() / 0.5
        rewards = log["reward"].to_numpy()
        terms = (weights - 1) * (rewards - rewards.mean())
        plain_width = 2 * 1.96 * terms.std() / np.sqrt(rounds)

        row = dc.evaluate(log).lift.row(0, named=True)
        relative_widths.append(width(row) / plain_width)
        verdicts.append(row["verdict"])
        covered.append(row["ci_low"] < true_lift < row["ci_high"])

    assert np.mean(relative_widths) < 1.3
    assert verdicts.count("better") > 135
    assert np.mean(covered) > least_coverage(repetitions)


def test_segments_and_metrics_are_their_own_logs():
    rng = np.random.default_rng(0)
    log = click_log(rng, 4000, rates=(0.2, 0.6))
    log = log.with_columns(country=rng.choice(["de", "fr"], 4000), cost=rng.integers(-1, 1, 4000))
    thin_segment = log.head(5).with_columns(country=pl.lit("is"))
    log = pl.concat([log, thin_segment])

    result = dc.evaluate(log, columns={"segment": "country", "reward": ["reward", "cost"]})
    assert result.lift["segment"].to_list() == [None, "de", "fr", "is"] * 2
    assert result.lift.filter(metric="reward")["verdict"].to_list() == ["better", "better", "better", "undecided"]
    assert "Thin segments, with too few rounds or clusters for a verdict: 'is'." in result.warnings

    for metric, country in (("reward", "de"), ("cost", "fr")):
        together = result.lift.filter(metric=metric, segment=country)
        alone = dc.evaluate(log.filter(country=country), columns={"reward": metric}).lift
        np.testing.assert_allclose(together[LIFT_NUMBERS], alone[LIFT_NUMBERS])


@pytest.mark.slow
def test_verdicts_allow_for_the_number_of_comparisons():
    """No policy is better. Of 63 comparisons a log, some intervals miss zero by chance; verdicts must not follow."""
    rng = np.random.default_rng(0)
    missed_zero = []
    decided = []
    for _ in range(12):
        log = {
            "reward": rng.random(4000) < 0.3,
            "segment": rng.integers(20, size=4000),
            "a": 1 + 0.3 * rng.choice([-1, 1], 4000),
            "b": 1 + 0.3 * rng.choice([-1, 1], 4000),
        }
        lifts = dc.evaluate(log, columns={"weight": ["a", "b"], "segment": "segment"}).lift
        misses_zero = (lifts["ci_low"] > 0) | (lifts["ci_high"] < 0)
        missed_zero.append(misses_zero.any())
        decided.append((lifts["verdict"] != "undecided").any())

    assert missed_zero.count(True) >= 6
    assert decided.count(True) <= 2


def test_an_undecided_verdict_says_what_would_settle_it(cli, tmp_path):
    log = click_log(np.random.default_rng(3), 400)
    log.write_csv(tmp_path / "log.csv")

    said = unwrapped(cli("evaluate", tmp_path / "log.csv").out)
    assert said.startswith("It is undecided whether the target policy is better")
    assert "could have detected a lift of about" in said

    (comparison,) = dc.evaluate(log).diagnostics["comparisons"]
    copies = int(np.ceil(comparison["rows_to_settle"] / len(log)))
    longer_log = pl.concat([log] * copies)
    assert dc.evaluate(longer_log).lift["verdict"][0] != "undecided"


def test_poor_overlap_gives_no_verdict():
    rewards = np.repeat([1.0, 0], [20, 980])
    weights = np.repeat([50.0, 0], [20, 980])

    row = dc.evaluate(rewards, weights).lift.row(0, named=True)
    assert row["lift"] > 0
    assert row["verdict"] == "undecided"


@pytest.mark.parametrize("structure", ["ranking", "slate"])
def test_lifts_of_lists(structure):
    rng = np.random.default_rng(0)
    lists = 4000
    positions = 3
    action = rng.integers(2, size=(lists, positions))
    clicked = rng.random(action.shape) < 0.2 + 0.3 * action
    reward = clicked.astype(float)
    if structure == "slate":
        reward = reward.sum(axis=1).repeat(positions)  # Each row holds the reward of its whole slate.
    log = {
        "list_id": np.arange(lists).repeat(positions),
        "reward": reward.ravel(),
        "w": 0.8 + 0.4 * action.ravel(),
    }

    row = dc.evaluate(log, columns={"weight": "w"}, structure=structure).lift.row(0, named=True)
    true_lift = positions * 0.1 * 0.3
    assert row["lift"] == pytest.approx(true_lift, abs=width(row))
    assert row["verdict"] == "better"
    assert width(row) < 0.04


@pytest.mark.slow
def test_long_tailed_revenue_does_not_hide_a_small_lift():
    """Allowing for the largest weight and the largest sale at once would make the interval three times as wide."""
    environment = Recommender(
        rounds=10_000,
        actions=50,
        click_rate=0.05,
        revenue_spread=1.0,
        logging_sharpness=1.0,
        target_sharpness=1.0,
        logging_exploration=0.0,
        target_change=0.3,
    )
    repetitions = 300

    row = dc.compare(environment, estimators=[], lift=True, repetitions=repetitions).table.row(0, named=True)
    assert row["lift_width"] < 1.4 * row["plain_lift_width"]
    assert row["lift_coverage"] > least_coverage(repetitions)


def test_a_segment_with_no_reward_keeps_an_interval():
    log = click_log(np.random.default_rng(0), 2000)
    unrewarded = pl.int_range(2000) < 100
    log = log.with_columns(s=unrewarded, reward=pl.when(unrewarded).then(0.0).otherwise("reward"))

    row = dc.evaluate(log, columns={"segment": "s"}).lift.row(-1, named=True)
    assert row["lift"] == 0
    assert row["ci_low"] < 0 < row["ci_high"]
