"""Logs that are not what the options say get a notice, and their honest look-alikes get none."""

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc

LOG = pl.DataFrame({"reward": [1, 0, 1, 1] * 10, "pscore": 0.5, "target_propensity": [0.25, 0.75] * 20})


def warned(log, phrase, **columns):
    warnings = dc.evaluate(log, columns=columns, upper=2, lower=2).warnings
    return [warning for warning in warnings if phrase in warning]


@pytest.mark.parametrize(
    ("name", "rewards", "is_aggregated"),
    [
        ("reward", [180, 50], True),
        ("reward", [0.021, 0.02], True),
        ("reward", [0, 0.02], True),
        ("reward", [0.01, 0.02, 0.01, 0.01, 0.02, 0.02] * 4, True),
        ("reward", [0, 0, 1 / 300, 2 / 300] * 7, True),
        ("reward", [1, 3], True),
        ("reward", np.repeat(np.arange(40) * 4.99, 2), False),
        ("reward", [0.2, 0.2, 0.4, 0.4, 0.8, 0.8], False),
        ("click", [0, 0, 1, 1, 2, 2], False),
        ("reward", np.random.default_rng(0).poisson(20, 60), True),
        ("click", [0, 0, 1, 2, 0, 1], True),
        ("click", [0, 1, 0, 1], False),
        ("reward", [0, 9.99, 0, 4.99], False),
        ("reward", [1, 2, 3, 4, 5] * 2, False),
    ],
)
def test_totals_and_averages_beside_a_count(name, rewards, is_aggregated):
    log = {
        name: np.array(rewards, float),
        "w": np.resize([0.5, 1.5], len(rewards)),
        "n": np.full(len(rewards), 1000),
    }
    assert bool(warned(log, "total or average", weight="w", count="n")) == is_aggregated


def test_rates_beside_a_count_get_no_verdict_and_no_interval_in_words(data, cli):
    flags = ["--propensity", "1/2", "--target-action-column", "ship", "--count-column", "count"]
    said = " ".join(cli("evaluate", data / "two_rates.csv", *flags).out.split())
    assert said.startswith("It is undecided whether the target policy is better")
    assert "No verdict is given, as the rewards look like totals or averages." in said
    assert "95% interval +" not in said


def test_rates_are_found_when_each_has_a_file_of_its_own(data, tmp_path):
    for (action,), rows in pl.read_csv(data / "two_rates.csv").group_by("action"):
        rows.with_columns(reward=pl.col("reward") * 100).write_csv(tmp_path / f"{action}.csv")
    result = dc.evaluate(tmp_path, propensity=0.5, columns={"target_action": "ship", "count": "count"})
    assert result.decisions["reasons"].to_list() == [["the rewards look like totals or averages"]]


def test_only_the_summarised_metric_loses_its_verdict():
    log = {"w": [0, 0, 2, 2], "n": [900, 100, 800, 200], "sale": [0, 1, 0, 1], "spend": [3.1, 52.7, 2.9, 61.3]}
    result = dc.evaluate(log, columns={"weight": "w", "count": "n", "reward": ["sale", "spend"]})
    assert result.lift["verdict"].to_list() == ["better", "undecided"]


@pytest.mark.parametrize("rewards", [[0, 9.99, 19.99, 0, 12.99, 24.99], [0, 0.25, 0.4, 0, 0.25, 0.4]])
def test_a_true_tally_of_sales_for_each_day_gets_no_warning(rewards):
    log = {"reward": rewards * 7, "w": [0, 0, 0, 2, 2, 2] * 7, "n": [900, 60, 40, 880, 70, 50] * 7}
    assert not warned(log, "total or average", weight="w", count="n")


def test_a_true_tally_of_many_rewards_has_the_verdict_of_its_rounds():
    rng = np.random.default_rng(0)
    arm = rng.integers(2, size=40_000)
    rounds = pl.DataFrame({"w": 2 * arm, "reward": rng.poisson(200 + arm)})
    tally = dc.evaluate(rounds.group_by("w", "reward").len(), columns={"weight": "w", "count": "len"})
    assert tally.lift["verdict"][0] == dc.evaluate(rounds, columns={"weight": "w"}).lift["verdict"][0] == "better"


def test_a_spreadsheets_total_row(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(LOG.write_csv() + "30,0.5,0.5\n")
    assert "line 42" in warned(path, "sum of the rewards")[0]
    assert not warned(LOG, "sum of the rewards")


@pytest.mark.slow
def test_probabilities_of_keeping_as_sample_weights():
    probability = 0.1 + 0.9 * pl.col("reward")
    log = LOG.with_columns(probability=probability, inverse=1 / probability)
    assert warned(log, "1 over that chance", sample_weight="probability")
    assert not warned(log, "1 over that chance", sample_weight="inverse")


@pytest.mark.parametrize(
    ("name", "write", "is_copy"),
    [
        ("log.parquet", LOG.write_parquet, True),
        ("log (1).csv", LOG.write_csv, True),
        ("b.csv", LOG.reverse().write_csv, False),
    ],
)
def test_a_copy_among_the_shards(tmp_path, name, write, is_copy):
    LOG.write_csv(tmp_path / "log.csv")
    write(tmp_path / name)
    assert bool(warned(tmp_path, "looks like a copy")) == is_copy
