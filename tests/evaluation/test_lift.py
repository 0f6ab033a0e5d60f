import io
import json

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.environments import Recommender
from tests.shortcuts import LIFT_NUMBERS, click_log


def test_two_candidates(data, cli):
    arguments = "evaluate", data / "two_candidates.csv", "--target-column", "new_a", "--target-column", "new_b"
    same, better, between = json.loads(cli(*arguments, "--format", "json").out)["lift"]
    assert list(same) == ["metric", "segment", "target", "versus", *LIFT_NUMBERS, "verdict"]
    assert (same["lift"], same["ci_low"], same["ci_high"], same["verdict"]) == (0, 0, 0, "undecided")
    assert (better["lift"], better["verdict"]) == (pytest.approx(0.015), "better")
    assert (better["ci_low"], better["ci_high"]) == pytest.approx((0.015 - 0.0042, 0.015 + 0.0042), abs=1e-4)
    assert (between["target"], between["versus"], between["lift"]) == ("new_b", "new_a", pytest.approx(0.015))
    said = " ".join(cli(*arguments).out.split())
    assert "new_b is better than the logging policy: +0.015 a round (+3.3%)" in said
    assert "all 3 comparisons" in said
    assert pl.read_csv(io.StringIO(cli(*arguments, "--format", "csv", "--lift").out))["versus"][2] == "new_a"


def test_a_small_lift_on_sparse_clicks_is_found_with_a_narrow_interval():
    rng, widths, verdicts, covered = np.random.default_rng(0), [], [], []
    for _ in range(150):
        log = click_log(rng, 3000)
        terms = ((log["target_propensity"] / 0.5 - 1) * (log["reward"] - log["reward"].mean())).to_numpy()
        row = dc.evaluate(log).lift.row(0, named=True)
        widths.append((row["ci_high"] - row["ci_low"]) / (2 * 1.96 * terms.std() / np.sqrt(3000)))
        verdicts.append(row["verdict"])
        covered.append(row["ci_low"] < 0.002 < row["ci_high"])
    assert np.mean(widths) < 1.3
    assert verdicts.count("better") > 135
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 150)


def test_segments_and_metrics_are_their_own_logs():
    rng = np.random.default_rng(0)
    log = click_log(rng, 4000, (0.2, 0.6)).with_columns(
        country=rng.choice(["de", "fr"], 4000), cost=rng.integers(-1, 1, 4000)
    )
    log = pl.concat([log, log.head(5).with_columns(country=pl.lit("is"))])
    result = dc.evaluate(log, columns={"segment": "country", "reward": ["reward", "cost"]})
    assert result.lift["segment"].to_list() == [None, "de", "fr", "is"] * 2
    for metric, country in (("reward", "de"), ("cost", "fr")):
        alone = dc.evaluate(log.filter(country=country), columns={"reward": metric}).lift
        np.testing.assert_allclose(
            result.lift.filter(metric=metric, segment=country)[LIFT_NUMBERS], alone[LIFT_NUMBERS]
        )
    assert result.lift.filter(metric="reward")["verdict"].to_list() == ["better"] * 3 + ["undecided"]
    assert "Thin segments, with too few rounds or clusters for a verdict: 'is'." in result.warnings


def test_verdicts_allow_for_the_number_of_comparisons():
    """No policy is better. Of 63 comparisons a log, some intervals miss zero by chance; verdicts must not follow."""
    rng, missed, decided = np.random.default_rng(0), 0, 0
    for _ in range(12):
        log = {"reward": rng.random(4000) < 0.3, "segment": rng.integers(20, size=4000)}
        log |= {name: 1 + 0.3 * rng.choice([-1, 1], 4000) for name in "ab"}
        lifts = dc.evaluate(log, columns={"weight": ["a", "b"], "segment": "segment"}).lift
        missed += ((lifts["ci_low"] > 0) | (lifts["ci_high"] < 0)).any()
        decided += (lifts["verdict"] != "undecided").any()
    assert missed >= 6
    assert decided <= 2


def test_an_undecided_verdict_says_what_would_settle_it(cli, tmp_path):
    log = click_log(np.random.default_rng(3), 400)
    log.write_csv(tmp_path / "log.csv")
    said = " ".join(cli("evaluate", tmp_path / "log.csv").out.split())
    assert said.startswith("It is undecided whether the target policy is better")
    assert "could have detected a lift of about" in said
    (row,) = dc.evaluate(log).diagnostics["comparisons"]
    copies = int(np.ceil(row["rows_to_settle"] / 400))
    assert dc.evaluate(pl.concat([log] * copies)).lift["verdict"][0] != "undecided"


def test_poor_overlap_gives_no_verdict():
    weights = np.repeat([50.0, 0], [20, 980])
    row = dc.evaluate(1.0 * (weights > 0), weights).lift.row(0, named=True)
    assert (row["lift"] > 0, row["verdict"]) == (True, "undecided")


@pytest.mark.parametrize("structure", ["ranking", "slate"])
def test_lifts_of_lists(structure):
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=(4000, 3))
    each = 1.0 * (rng.random(action.shape) < 0.2 + 0.3 * action)
    reward = each if structure == "ranking" else each.sum(1, keepdims=True).repeat(3, 1)
    log = {"list_id": np.arange(4000).repeat(3), "reward": reward.ravel(), "w": 0.8 + 0.4 * action.ravel()}
    row = dc.evaluate(log, columns={"weight": "w"}, structure=structure).lift.row(0, named=True)
    assert row["lift"] == pytest.approx(3 * 0.1 * 0.3, abs=row["ci_high"] - row["ci_low"])
    assert (row["verdict"], row["ci_high"] - row["ci_low"] < 0.04) == ("better", True)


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
    row = dc.compare(environment, estimators=[], lift=True, repetitions=300).table.row(0, named=True)
    assert row["lift_width"] < 1.4 * row["plain_lift_width"]
    assert row["lift_coverage"] > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 300)


def test_a_segment_with_no_reward_keeps_an_interval():
    log = click_log(np.random.default_rng(0), 2000).with_columns(s=pl.int_range(2000) < 100)
    lifts = dc.evaluate(log.with_columns(reward=pl.col("reward") * ~pl.col("s")), columns={"segment": "s"}).lift
    assert lifts["ci_low"][-1] < 0 == lifts["lift"][-1] < lifts["ci_high"][-1]
