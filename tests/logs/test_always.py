"""A target that takes one action in every round."""

import json

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from tests.shortcuts import LIFT_NUMBERS

RNG = np.random.default_rng(0)
ARMS = RNG.integers(3, size=900)
LOG = pl.DataFrame({"action": ARMS, "reward": ARMS + RNG.standard_normal(900)})


@pytest.mark.parametrize("action", [2, "2", 2.0, " 2 ", [2], np.array([2]), np.array(2)])
def test_it_equals_a_column_that_repeats_the_action(action):
    expected = dc.evaluate(LOG.with_columns(ship=2), propensity=1 / 3, columns={"target_action": "ship"})
    found = dc.evaluate(LOG, propensity=1 / 3, always=action)
    assert found.lift[LIFT_NUMBERS].equals(expected.lift[LIFT_NUMBERS])
    assert found.table.equals(expected.table)


def test_the_actions_zero_and_false_are_actions():
    log = LOG.filter(pl.col("action") < 2).with_columns(pl.col("action").cast(pl.Boolean), pscore=0.5)
    mean = log.filter(~pl.col("action"))["reward"].mean()
    for action in (0, False, "FALSE"):
        table = dc.evaluate(log, always=action).table
        assert table.filter(estimator="snips")["estimate"][0] == pytest.approx(mean)


def test_a_repeated_flag_compares_the_arms(cli, tmp_path):
    LOG.write_csv(tmp_path / "log.csv")
    flags = ["--propensity", "1/3", "--always", "0", "--always", "2", "--format", "json"]
    lifts = json.loads(cli("evaluate", tmp_path / "log.csv", *flags).out)["lift"]
    assert [(lift["target"], lift["versus"], lift["verdict"]) for lift in lifts] == [
        ("always 0", "logging", "worse"),
        ("always 2", "logging", "better"),
        ("always 2", "always 0", "better"),
    ]
    assert lifts[2]["ci_low"] < 2 < lifts[2]["ci_high"]


def test_a_replay_takes_it():
    replay = dc.Replay(table=LOG, propensity=1 / 3, always=2, rounds=100)
    assert dc.true_values(replay).target == pytest.approx(np.mean(3 * (ARMS == 2) * LOG["reward"].to_numpy()))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"always": "b", "propensity": 1 / 3}, "--always b names an action that the log never has.*'0', '1', '2'"),
        ({"always": " ", "propensity": 1 / 3}, "--always is blank"),
        ({"always": 1, "columns": {"weight": "action"}}, "Both a target policy and a weight column"),
        ({"propensity": 1 / 3}, "--always ACTION"),
    ],
)
def test_what_cannot_be_is_refused(options, cause):
    with pytest.raises(dc.InputError, match=cause):
        dc.evaluate(LOG, **options)
