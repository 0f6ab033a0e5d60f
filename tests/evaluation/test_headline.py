"""The first lines of a report add up, and say nothing that the log cannot bear."""

import re

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from tests.reference import pinned

NUMBER = r"([-+]?[\d.]+(?:e[-+]\d+)?)"


@pytest.fixture
def report(cli, tmp_path):
    def run(log, *flags):
        log.write_csv(tmp_path / "log.csv")
        printed = cli("evaluate", tmp_path / "log.csv", *flags)
        assert printed.code == 0, printed.err
        return " ".join(printed.out.split())

    return run


@pytest.mark.parametrize("origin", [0, -0.3, 1000])
def test_the_lift_is_the_difference_of_the_two_values(origin, report):
    log = pinned.bandit_log().with_columns(pl.col("reward") + origin)
    found = re.search(
        f": {NUMBER} a round.*?Its value is {NUMBER} a round, and the logging policy's is {NUMBER}\\. ", report(log)
    )
    lift, target, logging = map(float, found.groups())
    assert target - logging == pytest.approx(lift, rel=0.01)
    assert logging == pytest.approx(log["reward"].mean(), abs=1e-4)


def test_no_policy_is_said_to_lose_more_clicks_than_there_are():
    log = {"reward": np.repeat([0, 0, 1], [1, 89, 10]), "w": np.repeat([500, 0.1], [1, 99])}
    (comparison,) = dc.evaluate(log, columns={"weight": "w"}).diagnostics["comparisons"]
    assert comparison["relative_lift"] == pytest.approx(-1)
    assert comparison["target_value"] == pytest.approx(0)
    assert comparison["ci_low"] <= comparison["lift"] <= comparison["ci_high"]
