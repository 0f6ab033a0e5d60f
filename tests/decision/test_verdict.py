"""`evaluate` and `compare` give one verdict, and `decisions` says why."""

import collections
import json

import jax
import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.backend import numerics
from dcips_jax.decision.verdict import Reason
from dcips_jax.environments import Recommender
from dcips_jax.environments.streams import Sampler
from tests.reference import pinned

LOGS = 24

# Propensities of 0.14 and 0.72 are stored as 0.1 and 0.7. The target shuns the first, so its mean weight is near 1.
ROUNDED = Recommender(
    rounds=3000,
    actions=3,
    click_rate=0.2,
    logging_exploration=0.42,
    target_change=0,
    target_quality=0.5,
    propensity_digits=1,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "reasons"),
    [
        ("plain", []),
        ("equal policies", [Reason.EQUAL, Reason.INCLUDES_ZERO]),
        ("no clicks", [Reason.SAME_REWARD, Reason.INCLUDES_ZERO]),
        ("one row", [Reason.THIN, Reason.POOR_OVERLAP, Reason.MEAN_WEIGHT, Reason.SAME_REWARD, Reason.INCLUDES_ZERO]),
        ("few clusters", [Reason.THIN, Reason.INCLUDES_ZERO]),
        ("rare clicks", [Reason.INCLUDES_ZERO]),
    ],
)
def test_every_reason_that_applies_is_listed(name, reasons):
    make_log, keywords = pinned.LOGS[name]
    decision = dc.evaluate(make_log(), **keywords).decisions.row(0, named=True)
    assert decision["reasons"] == reasons
    assert (decision["verdict"] == "undecided") == bool(reasons)


def test_the_deciding_interval_is_the_one_at_the_shared_risk():
    """Two targets make three comparisons."""
    log = pinned.bandit_log()
    result = dc.evaluate(log, columns={"target": ["target_propensity", "contrary"]})
    alone = dc.evaluate(log, confidence=1 - 0.05 / 3).lift

    assert result.decisions.columns == [*result.lift.columns, "deciding_low", "deciding_high", "reasons"]
    assert result.decisions.select(result.lift.columns).equals(result.lift)
    assert result.decisions["deciding_low", "deciding_high"].row(0) == pytest.approx(alone["ci_low", "ci_high"].row(0))


def test_an_interval_that_excludes_zero_may_not_decide():
    """Twenty metrics and two targets share the risk among 60 comparisons."""
    log = pinned.bandit_log(rows=350)
    copies = {f"copy {number}": pl.col("reward") for number in range(20)}
    columns = {"reward": list(copies), "target": ["target_propensity", "contrary"]}
    decision = dc.evaluate(log.with_columns(**copies), columns=columns).decisions.row(0, named=True)
    assert decision["deciding_low"] < 0 < decision["ci_low"]
    assert decision["reasons"] == [Reason.INCLUDES_ZERO]


def test_the_json_has_the_decisions(cli, data):
    printed = json.loads(
        cli("evaluate", data / "contradicted_propensities.csv", "--target=uniform", "--format=json").out
    )
    (decision,) = printed["decisions"]
    assert decision.items() >= printed["lift"][0].items()
    assert Reason.CONTRADICTED in decision["reasons"]


def test_the_headline_gives_every_reason(cli, data):
    headline = " ".join(cli("evaluate", data / "rare_slot.csv").out.split())
    assert "No verdict is given, as overlap is poor, and the mean weight is far from 1." in headline


def evaluated_verdicts(environment):
    """The first logs of a comparison, each written as a table and evaluated."""
    with numerics.fixed_numerics():
        draw = jax.jit(Sampler.of(environment, 0).log)
        logs = [jax.device_get(draw(repetition)) for repetition in range(LOGS)]

    decisions = []
    for log in logs:
        table = {
            "reward": log.rewards[:, 0],
            "action": log.actions[:, 0],
            "logging_propensity": log.propensities[:, 0].astype(float),
            "target_propensity": np.multiply(log.propensities[:, 0], log.weights[:, 0], dtype=float),
        }
        decisions.append(dc.evaluate(table).decisions.row(0, named=True))
    return decisions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("environment", "reason"),
    [
        (Recommender(rounds=3000, click_rate=0.1, actions=5), Reason.INCLUDES_ZERO),
        (Recommender(rounds=3000, click_rate=0.0002, actions=5), Reason.SAME_REWARD),
        (ROUNDED, Reason.CONTRADICTED),
    ],
    ids=["clean", "no clicks", "rounded"],
)
def test_compare_counts_the_verdicts_of_evaluate(environment, reason):
    decisions = evaluated_verdicts(environment)
    assert any(decision["reasons"][:1] == [reason] for decision in decisions)

    counts = collections.Counter(decision["verdict"] for decision in decisions)
    row = dc.compare(environment, estimators=[], lift=True, repetitions=LOGS).table.row(0, named=True)
    for verdict in ("better", "worse", "undecided"):
        assert row[f"{verdict}_rate"] == pytest.approx(counts[verdict] / LOGS)
