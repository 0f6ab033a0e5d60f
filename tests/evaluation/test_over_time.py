"""A lift that varies between periods, a logging policy that changes, and a log that is looked at again."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.evaluation import period_sums
from dcips_jax.evaluation.result import records_of
from experiments import timed_logs
from experiments.timed_logs import DAILY
from tests.reference import pinned
from tests.shortcuts import LIFT_NUMBERS, width

UNTIMED = DAILY | {"time": None}


def evaluate(log, columns, **options):
    return dc.evaluate(log, columns=columns, upper=2, lower=2, **options)


def lift(log, columns, **options):
    return evaluate(log, columns, **options).decisions.row(0, named=True)


def most_false(logs):
    return 0.05 + 2.5 * np.sqrt(0.05 * 0.95 / logs)


def test_large_shocks_give_students_interval_on_the_days_lifts():
    log = timed_logs.daily(np.random.default_rng(0), days=10, shock=0.03, rows=10**6)
    of_days = [lift(rows, UNTIMED)["lift"] for rows in log.partition_by("day")]
    expected = stats.ttest_1samp(of_days, 0).confidence_interval()

    found = lift(log, DAILY)
    assert (found["ci_low"], found["ci_high"]) == pytest.approx(tuple(expected), abs=0.005 * width(found))
    assert width(found) > 20 * width(lift(log, UNTIMED))


@pytest.mark.parametrize("users", [False, True])
def test_daily_shocks_give_few_false_verdicts(users):
    rng = np.random.default_rng(0)
    logs = 150
    decided = []
    for _ in range(logs):
        if users:
            found = lift(timed_logs.returning_users(rng, 200, 10, shock=0.03), DAILY | {"cluster": "user"})
        else:
            found = lift(timed_logs.daily(rng, 10, shock=0.03), DAILY)
        decided.append(found["verdict"] != "undecided")
    assert np.mean(decided) < most_false(logs)


def test_a_steady_lift_mostly_keeps_its_interval():
    rng = np.random.default_rng(0)
    logs = [timed_logs.daily(rng, 14, effect=0.02) for _ in range(40)]
    ratios = [width(lift(log, DAILY)) / width(lift(log, UNTIMED)) for log in logs]
    assert np.median(ratios) == pytest.approx(1)
    assert np.mean(ratios) < 1.2


def test_users_who_share_cells_give_about_the_same_interval(monkeypatch):
    log = timed_logs.returning_users(np.random.default_rng(0), 2000, 10, shock=0.01)
    exact = lift(log, DAILY | {"cluster": "user"})
    monkeypatch.setattr(period_sums, "_MOST_CELLS", 2000)
    assert width(lift(log, DAILY | {"cluster": "user"})) == pytest.approx(width(exact), rel=0.03)


@pytest.mark.parametrize("lists", [False, True])
def test_counted_rows_equal_their_copies(lists):
    log = pinned.list_log([2] * 300) if lists else pinned.bandit_log(600).with_columns(list_id=pl.int_range(600))
    log = log.with_columns(day=pl.col("list_id") % 5, count=pl.col("list_id") % 3 + 1)
    log = log.with_columns(pl.col("reward") + pl.col("day") * pl.col("target_propensity"))
    copies = pl.concat(
        log.filter(pl.col("count") > copy).with_columns(pl.col("list_id") + 1000 * copy) for copy in range(3)
    )
    if not lists:
        log, copies = log.drop("list_id"), copies.drop("list_id")

    counted = evaluate(log, {"time": "day", "count": "count"})
    repeated = evaluate(copies, {"time": "day"})
    np.testing.assert_allclose(counted.lift[LIFT_NUMBERS], repeated.lift[LIFT_NUMBERS])
    errors = [records_of(each).comparisons[0].timeline.lifts.errors for each in (counted, repeated)]
    np.testing.assert_allclose(*errors)


def test_a_segment_allows_for_its_own_periods():
    rng = np.random.default_rng(0)
    steady = timed_logs.daily(rng, 8, effect=0.02, rows=10**5).with_columns(land=pl.lit("steady"))
    shaken = timed_logs.daily(rng, 8, shock=0.03, rows=10**5).with_columns(land=pl.lit("shaken"))
    together = evaluate(pl.concat([steady, shaken]), DAILY | {"segment": "land"}).lift
    for rows in (steady, shaken):
        alone = evaluate(rows, DAILY).lift
        np.testing.assert_allclose(together.filter(segment=rows["land"][0])[LIFT_NUMBERS], alone[LIFT_NUMBERS])
