"""The first lines of a report add up, and say nothing that the log cannot bear."""

import re

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from tests.reference import pinned
from tests.shortcuts import all_warnings, click_log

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


def poor_overlap():
    """One click of weight 500 makes IPS 5."""
    weights = np.repeat([500, 0.1], [1, 99])
    return pl.DataFrame({"reward": np.repeat([1, 0, 1], [1, 89, 10]), "w": weights, "other": weights[::-1]})


@pytest.mark.parametrize("targets", [["w"], ["w", "other"]])
def test_poor_overlap_is_said_first_and_nothing_impossible_is_printed(targets, report):
    said = report(poor_overlap(), *(f"--weight-column={target}" for target in targets))
    assert said.startswith("Overlap is too poor to tell whether")
    assert "a round" not in said
    assert "5.01" not in said

    result = dc.evaluate(poor_overlap(), columns={"weight": targets})
    assert result.table["estimate"][0] == pytest.approx(5.01)
    assert "5.01" not in result._repr_html_()


def test_fixed_constants_show_every_estimate(report):
    assert "5.01" in report(poor_overlap(), "--weight-column=w", "--upper=2")


def test_no_policy_is_said_to_lose_more_clicks_than_there_are():
    log = {"reward": np.repeat([0, 0, 1], [1, 89, 10]), "w": np.repeat([500, 0.1], [1, 99])}
    (comparison,) = dc.evaluate(log, columns={"weight": "w"}).diagnostics["comparisons"]
    assert comparison["relative_lift"] == pytest.approx(-1)
    assert comparison["target_value"] == pytest.approx(0)
    assert comparison["ci_low"] <= comparison["lift"] <= comparison["ci_high"]


def test_a_contradiction_comes_before_equal_policies(data):
    result = dc.evaluate(data / "contradicted_propensities.csv", target="uniform")
    assert result.decisions["reasons"][0].to_list()[:2] == [
        "the log contradicts its propensities",
        "the two policies are equal, up to rounding",
    ]


@pytest.mark.parametrize(("lower", "is_warned"), [(None, False), ("inf", False), (2, True)])
def test_a_floor_is_warned_of_only_if_it_was_asked_for(lower, is_warned, data):
    assert ("floor" in all_warnings(dc.evaluate(data / "deterministic_target.csv", lower=lower))) == is_warned


def test_only_a_sequential_report_invites_another_look(report):
    log = click_log(np.random.default_rng(3), 400)
    assert "a new log of about" in report(log)
    assert "A verdict is for one look. To look as a log grows, give --sequential" in report(log)
    assert "hold however often you look" in report(log, "--sequential", "1e4")
    assert "`sequential`" in dc.evaluate(log)._repr_html_()
