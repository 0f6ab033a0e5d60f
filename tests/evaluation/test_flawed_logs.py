"""Logs that are slightly or badly wrong give the right value, a warning, or a refusal."""

import json

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.logs.tallies import ActionTally


def rows(evaluation):
    return {row["estimator"]: row for row in evaluation.table.to_dicts()}


def test_a_rounded_propensity(data, cli):
    result = dc.evaluate(data / "rounded_propensity.csv")
    assert [rows(result)[name]["estimate"] for name in ("auto", "dcips")] == pytest.approx([0.5, 0.5], abs=1e-3)
    assert result.diagnostics["flagged"] == ["beta_ips"]
    done = cli("evaluate", data / "rounded_propensity.csv")
    assert "beta_ips (!)" in done.out
    assert "beta_ips cannot be trusted" in done.err


def test_an_unlogged_item(data):
    auto = rows(dc.evaluate(data / "unlogged_item.csv"))["auto"]
    assert auto["estimate"] == pytest.approx(0.4, abs=0.005)
    assert auto["ci_low"] < 0.4 < auto["ci_high"]


def test_contradicted_propensities(data):
    result = dc.evaluate(data / "contradicted_propensities.csv", target="uniform")
    assert "action 'a' is in 140 of 200 rows, at a logged chance of about 0.333" in " ".join(result.warnings)


def test_a_rare_slot(data):
    assert "mean weight at position 2 (10 rows) is 0.1," in " ".join(dc.evaluate(data / "rare_slot.csv").warnings)


def test_whole_list_propensities(data, cli):
    columns = "--logging-column", "pscore", "--target-column", "evaluation_policy_pscore"
    command = "evaluate", data / "whole_list_propensities.csv", *columns, "--format", "json", "--structure"
    for structure in ("whole-list", "slate"):
        assert "--structure whole-list --list-propensities whole" in cli(*command, structure).err
    assert json.loads(cli(*command, "whole-list", "--list-propensities", "whole").out)["table"][0]["estimate"] == 2.25
    each = json.loads(cli(*command, "whole-list", "--list-propensities", "each").out)
    assert each["table"][0]["estimate"] == pytest.approx((2 * 8 + 1 / 8) / 2)


def test_actions_numbered_from_one(data):
    with pytest.raises(dc.InputError, match=r"line 4.*off by one.*one higher"):
        dc.evaluate(data / "actions_from_one.csv", target=data / "actions_from_zero_policy.csv")
    with pytest.raises(dc.InputError, match="The table has 'red'"):
        dc.evaluate({"action": ["Red"], "reward": [1], "pscore": [0.5]}, target={"blue": 0.5, "red": 0.5})


@pytest.mark.parametrize("digits", [2, 3, 6])
@pytest.mark.parametrize("rounds", [1000, 200_000])
def test_rounding_on_an_a_a_log_moves_no_estimate_and_gives_no_verdict(digits, rounds):
    rng, chances, rates = np.random.default_rng(digits), np.array([1, 2, 4]) / 7, np.array([0.9, 0.1, 0.25])
    action = rng.choice(3, rounds, p=chances)
    reward = rng.random(rounds) < rates[action]
    log = {"reward": reward, "pscore": chances.round(digits)[action], "target_propensity": chances[action]}
    result = dc.evaluate(log, estimators=["tuned"])
    for name in ("auto", "dcips", "tuned"):
        assert rows(result)[name]["estimate"] == pytest.approx(reward.mean(), abs=10.0**-digits), name
    low, high, verdict = result.lift.select("ci_low", "ci_high", "verdict").row(0)
    assert (low <= 0 <= high, verdict) == (True, "undecided")
    weights = log["target_propensity"] / log["pscore"]
    assert dc.dcips(reward, weights, *dc.select_constants(reward, weights)) == pytest.approx(reward.mean(), abs=0.01)


def test_padding_counts_for_nothing():
    """Each position of a ragged log is a bandit log of its own, weighted by the share of lists that have it."""
    rng = np.random.default_rng(0)
    lengths = np.where(rng.random(3000) < 0.05, 4, 1)
    position = np.concatenate([np.arange(length) for length in lengths])
    w = np.exp(rng.standard_normal(len(position)) - 0.5)
    r = 1.0 * (rng.random(len(w)) < 0.3 + 0.15 * position)
    log = {"list_id": np.arange(3000).repeat(lengths), "position": position, "reward": r, "w": w}
    result = dc.evaluate(log, columns={"weight": "w"}, estimators="capped_snips,tuned")
    apart = [rows(dc.evaluate(r[position == k], w[position == k], estimators="capped_snips,tuned")) for k in range(4)]
    for name in ("ips", "snips", "beta_ips", "auto", "capped_snips", "tuned"):
        expected = sum(part[name]["estimate"] * np.mean(lengths > k) for k, part in enumerate(apart))
        assert rows(result)[name]["estimate"] == pytest.approx(expected, rel=1e-9), name
    assert result.diagnostics["mean_weight"] == pytest.approx(w.mean())


def test_one_long_list_among_many_short_ones():
    ids = np.concatenate([np.arange(12_000), np.full(12_000, -1)])
    reward = np.arange(24_000) % 3 == 0
    result = dc.evaluate({"list_id": ids, "reward": reward, "w": np.tile([0.5, 1.5], 12_000)}, columns={"weight": "w"})
    assert rows(result)["ips"]["estimate"] == pytest.approx(8000 / 12_001)


@pytest.mark.parametrize(("actions", "rounds"), [(2, 40), (2, 3000), (30, 300), (1000, 3000)])
@pytest.mark.parametrize("spread", [0, 2])
def test_right_propensities_are_not_blamed(actions, rounds, spread):
    """With a spread, the policy depends on the context. At a rate of 1%, four alarms in 60 have a chance of 0.3%."""
    rng, alarms = np.random.default_rng(0), 0
    policy = np.exp(spread * rng.standard_normal((20, actions)))
    policy /= policy.sum(1, keepdims=True)
    for _ in range(60):
        context, action = np.divmod(rng.choice(policy.size, rounds, p=policy.ravel() / 20), actions)
        tally = ActionTally()
        tally.add(pl.Series(action), None, policy[context, action], 1.0, 1.0)
        alarms += tally.contradiction(1) is not None
    assert alarms < 4


def test_thompson_sampling_logged_as_uniform_gets_no_verdict():
    rng = np.random.default_rng(0)
    action = rng.choice(3, 2000, p=[0.1, 0.2, 0.7])
    log = {"action": action, "reward": rng.random(2000) < 0.1 + 0.25 * action, "pscore": np.full(2000, 1 / 3)}
    result = dc.evaluate(log, target={0: 0.2, 1: 0.4667, 2: 0.3333})
    assert "contradicts its propensities: action '2'" in result.warnings[0]
    assert result.lift["verdict"].to_list() == ["undecided"]


PLAIN = {"reward": [1, 0, 1], "pscore": [0.5] * 3, "target_propensity": [0.4] * 3, "x": [1, 0.5, 1]}


@pytest.mark.parametrize(
    ("options", "flag"),
    [
        ({"switch_threshold": 2}, "--switch-threshold"),
        ({"shrinkage_lambda": 2}, "--shrinkage-lambda"),
        ({"decimal": ","}, "--decimal"),
        ({"encoding": "cp1251"}, "--encoding"),
        ({"list_propensities": "each"}, "--list-propensities"),
        ({"estimators": "dr"}, "--estimators dr"),
        ({"columns": {"position": "x"}}, "--position-column"),
        ({"columns": {"weight": "x", "logging": "pscore"}}, "--logging-column"),
        ({"columns": {"weight": "x", "target": "pscore"}}, "--target-column"),
        ({"columns": {"weight": "x", "action": "pscore"}}, "--action-column"),
        ({"columns": {"weight": "x"}, "densities": True}, "--densities"),
        ({"columns": {"weight": "x"}, "log_probabilities": True}, "--log-probabilities"),
        ({"columns": {"predicted": "x"}, "constant_model": 0.5}, "--predicted-column"),
        ({"weights": [1, 1, 1], "log": [1, 0, 1], "columns": {"reward": "x"}}, "columns"),
    ],
)
def test_an_option_without_effect_is_said(options, flag):
    unused = [warning for warning in dc.evaluate(**{"log": PLAIN} | options).warnings if "has no effect" in warning]
    assert [warning.partition(" has no effect: ")[0] for warning in unused] == [flag]


def test_one_longer_list_leaves_the_overlap_good():
    rng, lists = np.random.default_rng(0), np.append(np.repeat(np.arange(100), 3), 99)
    log = {"list_id": lists, "w": rng.uniform(0, 2, 301), "reward": rng.integers(0, 2, 301)}
    by_position = log["w"][:300].reshape(100, 3)
    result = dc.evaluate(log, columns={"weight": "w"}, upper=3, lower=2)
    expected = (by_position.sum(0) ** 2 / (by_position**2).sum(0)).min()
    assert result.diagnostics["effective_sample_size"] == pytest.approx(expected)
    assert not result.warnings
