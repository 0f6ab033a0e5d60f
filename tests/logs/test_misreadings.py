"""Logs that are not what the options say get a warning, and their honest look-alikes get none."""

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc

LOG = pl.DataFrame({"reward": [1, 0, 1, 1] * 10, "pscore": 0.5, "target_propensity": [0.25, 0.75] * 20})


def warned(log, phrase, **columns):
    return [text for text in dc.evaluate(log, columns=columns, upper=2, lower=2).warnings if phrase in text]


@pytest.mark.parametrize(
    ("name", "rewards", "is_summary"),
    [
        ("reward", [180, 50], True),
        ("reward", [0.021, 0.02], True),
        ("reward", np.random.default_rng(0).poisson(20, 60), True),
        ("click", [0, 0, 1, 2, 0, 1], True),
        ("click", [0, 1, 0, 1], False),
        ("reward", [0, 9.99, 0, 4.99], False),
        ("reward", [1, 2, 3, 4, 5] * 2, False),
    ],
)
def test_totals_and_averages_beside_a_count(name, rewards, is_summary):
    log = {name: np.array(rewards, float), "w": np.resize([0.5, 1.5], len(rewards)), "n": np.full(len(rewards), 1000)}
    assert bool(warned(log, "total or average", weight="w", count="n")) == is_summary


def test_a_spreadsheets_total_row(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text(LOG.write_csv() + "30,0.5,0.5\n")
    assert "line 42" in warned(path, "sum of the rewards")[0]
    assert not warned(LOG, "sum of the rewards")


def test_chances_of_keeping_as_sample_weights():
    log = LOG.with_columns(chance=0.1 + 0.9 * pl.col("reward")).with_columns(inverse=1 / pl.col("chance"))
    assert warned(log, "1 over that chance", sample_weight="chance")
    assert not warned(log, "1 over that chance", sample_weight="inverse")


@pytest.mark.parametrize(
    ("name", "rows", "is_copy"), [("log.parquet", LOG, True), ("log (1).csv", LOG, True), ("b.csv", LOG[::-1], False)]
)
def test_a_copy_among_the_parts(tmp_path, name, rows, is_copy):
    LOG.write_csv(tmp_path / "log.csv")
    (rows.write_csv if name.endswith("csv") else rows.write_parquet)(tmp_path / name)
    assert bool(warned(tmp_path, "looks like a copy")) == is_copy
