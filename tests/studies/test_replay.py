"""A user's log as an environment."""

from pathlib import Path

import jax
import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.studies.study import resolve

REAL = Path(__file__).parents[3] / "shared" / "data" / "open-bandit"
GRID = {"upper": "1.5,5,inf", "lower": "1,3,inf"}


def study(table, rounds=100, **keys):
    return {"environment": {"kind": "log", "table": table, "weight_column": "w", "rounds": rounds, **keys}}


def test_a_replayed_log_has_its_environments_bias_and_mse(caplog):
    """Ten logs, since the error of a replay is mostly its source's."""
    iris, found = dc.Classification(dataset="iris", rounds=100), []
    for rewards, weights in zip(
        *dc.simulate(jax.random.key(0), dc.Classification(dataset="iris", rounds=50_000), lambda *log: log, 10),
        strict=True,
    ):
        found.append(
            dc.sweep(study({"reward": rewards, "w": weights}), seed=len(found), repetitions=2000, **GRID)
            .table["bias", "mse"]
            .to_numpy()
        )
    expected = dc.population_moments(iris, **GRID).table["bias", "mse"].to_numpy()
    assert (np.abs(np.mean(found, 0) - expected) < 4.5 * np.std(found, 0, ddof=1) / np.sqrt(10)).all()
    assert not caplog.messages


def test_counts_lists_and_clusters_are_drawn_as_they_stand():
    def draw(table, rounds, **keys):
        environment = resolve(study(table, rounds, **keys)).settings[0].environment
        return np.array(dc.simulate(jax.random.key(0), environment, lambda r, w: r, 400))

    assert draw({"reward": [1, 0], "w": [1, 1], "n": [1, 9]}, 100, count_column="n").mean() == pytest.approx(
        0.1, abs=0.006
    )
    lists = draw({"list_id": list("aab"), "reward": [1, 2, 7], "w": [1, 1, 1]}, 5)
    assert np.unique(lists.reshape(-1, 2), axis=0).tolist() == [[1, 2], [7, 0]]
    users = draw({"user": list("abaa"), "reward": [1, 9, 2, 3], "w": [1] * 4}, 6, cluster_column="user")
    steps = set(zip(users[:, :-1].ravel(), users[:, 1:].ravel(), strict=True))
    assert steps == {(1, 2), (2, 3), (3, 1), (3, 9), (9, 1), (9, 9)}
    np.testing.assert_allclose((users == 9).mean(0), 0.25, atol=4 * np.sqrt(0.25 * 0.75 / 400))


def test_ragged_lists_are_compared_without_their_padding():
    """With constant rewards and weights, SNIPS by position is IPS; padding would pull it down."""
    table = {"list_id": list("aabcd"), "reward": [1, 2, 1, 1, 1], "w": [1, 1.5, 1, 1, 1]}
    result = dc.compare(study(table, 40), estimators=["snips"], repetitions=500).table
    assert result["bias"][1] == pytest.approx(1.5 - 1.75, abs=4 * result["bias_se"][1])


def test_a_small_or_heavy_source_is_said_and_a_changed_file_noticed(tmp_path, caplog, cli):
    log = pl.DataFrame({"reward": 1, "w": [50.0] + [0.5] * 99})
    log.write_csv(tmp_path / "log.csv")
    (tmp_path / "study.toml").write_text('[environment]\nkind = "log"\ntable = "log.csv"\ncolumns = { weight = "w" }')
    dc.sweep(tmp_path / "study.toml", repetitions=5, out=tmp_path / "run", **GRID)
    assert "under ten times the 300 asked" in caplog.text
    assert "too heavy-tailed" in caplog.text
    assert cli("resume", tmp_path / "run", "--repetitions", 6).code == 0
    log.reverse().write_csv(tmp_path / "log.csv")
    assert "the log's file has changed" in cli("resume", tmp_path / "run", "--repetitions", 7).err


@pytest.mark.skipif(not REAL.exists(), reason="the Open Bandit Dataset samples are not beside the project")
def test_a_real_log_replays(tmp_path):
    (tmp_path / "study.toml").write_text(
        f"[environment]\nkind = 'log'\ntable = '{REAL / 'bts_men.csv'}'\ntarget = 'uniform'"
    )
    row = dc.sweep(tmp_path / "study.toml", repetitions=2000, **GRID).table.row(-1, named=True)
    assert row["target_value"] == pytest.approx(
        dc.evaluate(REAL / "bts_men.csv", target="uniform").table["estimate"][0]
    )
    assert abs(row["bias"]) < 4 * row["bias_se"]
    assert dc.tune(tmp_path / "study.toml").table["relative_mse"][0] < 1
