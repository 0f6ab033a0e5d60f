"""Metrics of which less is better."""

import json

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from tests.shortcuts import LIFT_NUMBERS, all_warnings, click_log

LOG = click_log(np.random.default_rng(0), 2000, rates=(0.2, 0.6))


def test_a_cost_that_rises_is_worse(cli, data):
    command = ["evaluate", data / "cost_column.csv", "--reward-column", "cost"]
    assert "--lower-is-better cost" in cli(*command).err

    declared = cli(*command, "--lower-is-better", "cost", "--format", "json")
    (row,) = json.loads(declared.out)["lift"]
    assert row["lift"] == pytest.approx(0.012)
    assert row["verdict"] == "worse"
    assert "named like a cost" not in declared.err

    said = " ".join(cli(*command, "--lower-is-better", "cost").out.split())
    assert said.startswith("The target policy is worse than the logging policy on cost, where lower is better: +0.012")


def test_only_the_named_metrics_verdict_turns():
    log = LOG.with_columns(Wait_Time="reward", spent=1 - pl.col("reward"))
    columns = {"reward": ["reward", "Wait_Time", "spent"]}
    turned = dc.evaluate(log, columns=columns, lower_is_better=["wait time", "spent"]).lift
    assert turned["verdict"].to_list() == ["better", "worse", "better"]
    assert turned[LIFT_NUMBERS].equals(dc.evaluate(log, columns=columns).lift[LIFT_NUMBERS])


@pytest.mark.parametrize("given", [True, "reward", ("reward",)])
def test_one_metric_may_be_named_in_short(given):
    assert dc.evaluate(LOG, lower_is_better=given).lift["verdict"][0] == "worse"


@pytest.mark.parametrize(("given", "cause"), [("rewad", "Did you mean 'reward'"), (3, "give the names")])
def test_another_name_is_refused(given, cause):
    with pytest.raises(dc.InputError, match=cause):
        dc.evaluate(LOG, lower_is_better=given)


@pytest.mark.parametrize(
    ("name", "sign", "is_warned"),
    [
        ("shippingCost", 1, True),
        ("latency_ms", 1, True),
        ("Errors", 1, True),
        ("cost", -1, False),
        ("cost_saving", 1, False),
        ("revenue_minus_cost", 1, False),
        ("costume_sales", 1, False),
    ],
)
def test_a_name_like_a_cost_gets_a_warning(name, sign, is_warned):
    log = LOG.with_columns((sign * pl.col("reward")).alias(name))
    assert ("named like a cost" in all_warnings(dc.evaluate(log, columns={"reward": name}))) == is_warned
