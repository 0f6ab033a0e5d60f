"""A lift that varies between periods, a logging policy that changes, and a log that is looked at again."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.decision.verdict import Reason
from dcips_jax.evaluation import period_sums
from dcips_jax.evaluation.result import records_of
from experiments import ab_logs, timed_logs
from experiments.timed_logs import DAILY
from tests.reference import pinned
from tests.shortcuts import LIFT_NUMBERS, all_warnings, width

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


@pytest.mark.slow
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


@pytest.mark.slow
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


def test_a_logger_that_learnt_is_judged_by_its_latest_policy(cli, data, tmp_path):
    flags = ["--count-column", "count", "--time-column", "day", "--plot", tmp_path / "plot.svg"]
    said = " ".join(cli("evaluate", data / "learning_logger.csv", *flags).out.split())
    assert said.startswith("The target policy is worse than the latest logging policy")
    assert "that of 2026-03-02 to 2026-03-04: -0.0125 a round" in said
    assert "Against its average over the whole log, the lift is +0.00521" in said
    assert "logging policy of each period" in (tmp_path / "plot.svg").read_text()

    result = dc.evaluate(data / "learning_logger.csv", columns={"count": "count", "time": "day"})
    assert Reason.LATEST_PERIOD in result.decisions["reasons"][0]
    latest = result.diagnostics["comparisons"][0]["latest"]
    assert (latest["since"], latest["verdict"]) == ("2026-03-02", "worse")
    assert latest["lift"] == pytest.approx(-0.0125)
    assert "seems to have changed" in all_warnings(result)


def test_a_few_rows_after_midnight_are_no_period_of_their_own(data):
    log = pl.read_csv(data / "learning_logger.csv")
    log = pl.concat([log, log.tail(1).with_columns(day=pl.lit("2026-03-05"), count=pl.lit(3, pl.Int64))])
    latest = dc.evaluate(log, columns={"count": "count", "time": "day"}).diagnostics["comparisons"][0]["latest"]
    assert (latest["since"], latest["verdict"]) == ("2026-03-02", "worse")


@pytest.mark.parametrize("stored", [1, 0.995])
def test_a_target_that_has_taken_over_is_not_better_than_the_policy_in_use(stored):
    log = timed_logs.daily(np.random.default_rng(0), 30, effect=0.05, rows=10**4)
    is_last = pl.col("day") == 29
    log = log.filter(~is_last | (pl.col("action") == "b"))
    log = log.with_columns(pscore=pl.when(is_last).then(stored).otherwise("pscore"))
    assert lift(log, DAILY)["reasons"] == [Reason.LATEST_PERIOD]
    assert evaluate(log, DAILY).diagnostics["comparisons"][0]["latest"]["reason"] == Reason.EQUAL


@pytest.mark.slow
def test_the_latest_policy_is_judged_on_all_its_periods_and_their_shocks():
    rng = np.random.default_rng(0)
    logs = 80
    found = []
    for _ in range(logs):
        log = timed_logs.daily(rng, 21, shock=0.03, shares=np.repeat([0.1, 0.5], [7, 14]))
        found.append(evaluate(log, DAILY).diagnostics["comparisons"][0]["latest"])
    assert {latest["since"] for latest in found} == {"7"}
    assert np.mean([latest["verdict"] != "undecided" for latest in found]) < most_false(logs)


def test_weights_that_differ_at_weekends_are_no_new_policy():
    log = timed_logs.daily(np.random.default_rng(0), 14, effect=0.02, shares=np.tile([0.5] * 5 + [0.3] * 2, 2))
    assert "seems to have changed" not in all_warnings(evaluate(log, DAILY))


def test_splits_that_are_even_only_on_average_give_no_verdict():
    """Simpson's paradox: b is logged most on the day on which everything is clicked most."""
    sizes = np.array([7000, 3000, 3000, 7000])
    log = ab_logs.counted(np.tile([False, True], 2), sizes, sizes // np.repeat([10, 5], 2), (0.5, 0.5))
    log = pl.concat(log.with_columns(day=pl.col("group") // 2 + 2 * turn) for turn in range(10))
    assert lift(log, UNTIMED)["verdict"] == "better"

    result = evaluate(log, DAILY)
    assert Reason.MEAN_WEIGHT in result.decisions["reasons"][0]
    assert "The mean weight in period 0 is far from 1" in all_warnings(result)


def reversed_on_the_last_day(shares=0.5):
    rng = np.random.default_rng(0)
    last = timed_logs.daily(rng, 1, effect=-0.05).with_columns(day=pl.lit(9, pl.Int64))
    return pl.concat([timed_logs.daily(rng, 9, effect=0.06, shares=shares), last])


@pytest.mark.parametrize("shares", [0.5, np.repeat([0.1, 0.5], [3, 6])], ids=["steady", "ramped up"])
def test_a_reversal_on_the_last_day_is_reported_and_withholds_the_verdict(shares, cli, tmp_path):
    log = reversed_on_the_last_day(shares)
    assert lift(log, DAILY)["reasons"] == [Reason.LATEST_PERIOD]

    log.write_csv(tmp_path / "log.csv")
    flags = ["--target-column", "always_b", "--count-column", "count", "--time-column", "day"]
    said = " ".join(cli("evaluate", tmp_path / "log.csv", *flags).out.split())
    assert said.startswith("It is undecided")
    assert "The end of the log, period 9, stands apart, with a lift of -0.0" in said


def test_it_withholds_the_verdict_between_two_targets_too():
    decisions = evaluate(reversed_on_the_last_day(), DAILY | ab_logs.ARMS).decisions
    assert decisions["reasons"].to_list() == [[Reason.LATEST_PERIOD]] * 3


@pytest.mark.parametrize(("rows", "reasons"), [(100, []), (10_000, [Reason.LATEST_PERIOD])])
def test_a_day_without_clicks_stands_apart_only_if_many_were_due(rows, reasons):
    """Each earlier day has click rates of 1% and 3%, so b is 1.0 or 10 standard errors ahead of a."""
    sizes = np.full(56, rows)
    clicks = np.append(np.tile([1, 3], 27), [0, 0]) * rows // 100
    log = ab_logs.counted(np.tile([False, True], 28), sizes, clicks, (0.5, 0.5))
    row = lift(log.with_columns(day=pl.col("group") // 2), DAILY)
    assert row["reasons"] == reasons


@pytest.mark.parametrize("name", ["one row", "no clicks", "equal policies", "heavy tail"])
def test_degenerate_logs_get_no_latest_period(name):
    log = pinned.LOGS[name][0]()
    result = dc.evaluate(log.with_columns(day=pl.int_range(len(log)) % 7), columns={"time": "day"})
    assert result.diagnostics["comparisons"][0].get("latest") is None
    assert result.lift["verdict"].equals(dc.evaluate(log).lift["verdict"])
    assert ("lies in one period" in all_warnings(result)) == (name == "one row")


def test_the_sequential_interval_ends_where_a_mixture_of_likelihood_ratios_reaches_20():
    """By Ville's inequality, that ever happens with probability 5%. The mixture is over normal effects."""
    log = timed_logs.daily(np.random.default_rng(0), 1, rows=10**8)
    fixed = width(lift(log, UNTIMED))
    ratios = {}
    for size in (10**7, 10**8, 10**9):
        ratios[size] = width(lift(log, UNTIMED, sequential=size)) / fixed
        z = ratios[size] * stats.norm.ppf(0.975)
        prior = stats.norm(scale=np.sqrt(7.936 * 10**8 / size))
        effects = np.linspace(-20, 20, 40_001)
        mixture = np.trapezoid(np.exp(z * effects - effects**2 / 2) * prior.pdf(effects), effects)
        assert mixture == pytest.approx(20, rel=0.01)
    assert ratios[10**8] == min(ratios.values()) < 1.7


@pytest.mark.slow
def test_sequential_looks_give_few_false_verdicts():
    rng = np.random.default_rng(0)
    logs = 40
    decided = []
    for _ in range(logs):
        log = timed_logs.daily(rng, 30)
        looks = [lift(log.filter(pl.col("day") < days), UNTIMED, sequential=60_000) for days in range(1, 31, 3)]
        decided.append(any(look["verdict"] != "undecided" for look in looks))
    assert np.mean(decided) < most_false(logs)


@pytest.mark.parametrize("columns", [{}, {"cluster": "group", "time": "group"}])
def test_a_look_far_too_early_decides_nothing(columns):
    assert lift(pinned.bandit_log(), columns, sequential=10**15)["verdict"] == "undecided"


@pytest.mark.parametrize("size", [0, 0.5, True, "many"])
def test_a_size_must_be_a_number_of_rounds(size):
    with pytest.raises(dc.InputError, match="sequential is"):
        dc.evaluate([1, 0], [1, 1], sequential=size)
