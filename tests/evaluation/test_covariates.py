"""Covariates and reward models narrow the lift, and never bias it."""

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from experiments import ab_logs, plain_lift
from tests.reference import pinned
from tests.shortcuts import LIFT_NUMBERS, all_warnings, width

COVARIATES = {"covariate": ["x0", "x1", "x2"]}
MODEL = {"predicted": "q", "predicted_target": "q_target"}
WAYS = pytest.mark.parametrize("columns", [COVARIATES, MODEL, COVARIATES | MODEL], ids=["covariates", "model", "both"])


def lift(log, **columns):
    return dc.evaluate(log, columns=columns, upper=2, lower=2).lift.row(0, named=True)


def trial(explained=0.9, rows=2000, seed=0, effect=0.04):
    return ab_logs.predictable(np.random.default_rng(seed), rows, explained, effect)


def test_the_lift_is_that_of_the_regressions_residuals():
    log = trial().log
    design = np.column_stack([np.ones(len(log)), log["x0", "x1", "x2"]])
    residuals = log["reward"].to_numpy() - design @ np.linalg.lstsq(design, log["reward"])[0]
    differences = log["target_propensity"].to_numpy() / 0.5 - 1

    value, low, high = plain_lift.lift(residuals, differences, np.arange(len(log)))
    found = lift(log, **COVARIATES)
    assert found["lift"] == pytest.approx(value, rel=1e-9)
    assert width(found) == pytest.approx(high - low, rel=0.01)


@pytest.mark.slow
@WAYS
def test_good_predictions_match_aipw(columns):
    for seed in range(5):
        drawn = trial(seed=seed)
        found = lift(drawn.log, **columns)
        reach = (drawn.high - drawn.low) / 2
        assert (found["ci_low"], found["ci_high"]) == pytest.approx((drawn.low, drawn.high), abs=0.15 * reach)


@WAYS
def test_useless_predictions_change_next_to_nothing(columns):
    rng = np.random.default_rng(1)
    for seed in range(5):
        log = trial(explained=0, rows=400, seed=seed).log.with_columns(q_target=50 * rng.random(400))
        log = log.with_columns(q=pl.when(pl.col("target_propensity") == 1).then("q_target").otherwise(rng.random(400)))
        plain = lift(log)
        found = lift(log, **columns)
        assert 0.95 < width(found) / width(plain) < 1.03
        assert found["lift"] == pytest.approx(plain["lift"], abs=0.1 * width(plain))


def test_a_model_helps_a_close_target_and_a_distant_one():
    """For the close one, the doubly robust value less the mean reward is several times as noisy as the plain lift."""
    rng = np.random.default_rng(0)
    rows = 4000
    expected = rng.standard_normal((rows, 1)) + rng.standard_normal((rows, 4))
    logged = np.arange(rows), rng.integers(4, size=rows)
    rewards = expected[logged] + 0.3 * rng.standard_normal(rows)
    favoured = np.eye(4)[rng.integers(4, size=rows)]

    for change, most_width in ((0.05, 0.8), (0.9, 0.55)):
        target = (1 - change) / 4 + change * favoured
        log = {
            "reward": rewards,
            "w": 4 * target[logged],
            "q": expected[logged],
            "q_target": (target * expected).sum(1),
        }
        found = lift(log, weight="w", **MODEL)
        assert width(found) < most_width * width(lift(log, weight="w"))
        assert abs(found["lift"]) < width(found)


@pytest.mark.slow
def test_many_useless_covariates_on_a_short_log_keep_the_coverage():
    rng = np.random.default_rng(0)
    names = [f"z{index}" for index in range(15)]
    covered = []
    for seed in range(150):
        log = trial(explained=0, rows=60, seed=seed, effect=0).log.hstack(pl.DataFrame(rng.random((60, 15)), names))
        found = lift(log, covariate=names)
        covered.append(found["ci_low"] < 0 < found["ci_high"])
    assert np.mean(covered) > 0.95 - 2.5 * np.sqrt(0.05 * 0.95 / 150)


@pytest.mark.parametrize("columns", [{"covariate": "q"}, {"predicted": "q", "predicted_target": "x1"}])
def test_predictions_that_know_the_action_are_left_out(columns):
    log = trial(effect=0.5).log
    result = dc.evaluate(log, columns=columns)
    assert "further than chance explains" in all_warnings(result)
    np.testing.assert_allclose(result.lift[LIFT_NUMBERS], dc.evaluate(log).lift[LIFT_NUMBERS])


def test_units_origins_copies_and_constants_do_not_matter():
    log = trial().log.with_columns(far=1e9 + 1e3 * pl.col("x0"), tiny=1e-30 * pl.col("x0"), same=0.1, blank=None)
    expected = lift(log, covariate="x0")
    for covariates in (["far"], ["tiny"], ["x0", "far", "same", "blank"]):
        found = lift(log, covariate=covariates)
        assert found["lift"] == pytest.approx(expected["lift"], rel=1e-6)
        assert width(found) == pytest.approx(width(expected), rel=0.01)


@pytest.mark.parametrize(("covariates", "idle"), [("blank", ["blank"]), (["same", "x0", "blank"], ["same", "blank"])])
def test_a_covariate_that_does_not_vary_is_named(covariates, idle):
    log = trial().log.with_columns(same=0.1, blank=None)
    warnings = dc.evaluate(log, columns={"covariate": covariates}).warnings
    assert [warning.split()[1] for warning in warnings if "it is blank or constant" in warning] == idle


@pytest.mark.parametrize("blank", ["", "NA", "NaN"])
def test_being_blank_is_a_covariate_too(blank, tmp_path):
    log = trial().log.with_columns(x0=pl.when(pl.col("x1") > -1).then("x0"))
    log.write_csv(tmp_path / "log.csv", null_value=blank)
    marked = log.with_columns(is_blank=pl.col("x0").is_null()).fill_null(0)
    assert lift(tmp_path / "log.csv", covariate="x0") == pytest.approx(lift(marked, covariate=["x0", "is_blank"]))


def test_new_users_without_a_past_keep_the_gain(data):
    columns = {"target_action": "ship", "covariate": "last_month"}
    result = dc.evaluate(data / "blank_covariate.csv", propensity=0.5, columns=columns)
    assert result.lift["verdict"].to_list() == ["better"]
    assert result.lift["ci_low", "ci_high"].row(0) == pytest.approx((0.44, 0.88), abs=0.005)

    blanks = pl.read_csv(data / "blank_covariate.csv")["last_month"].null_count()
    assert f"'last_month' is blank in {blanks} of the rows" in all_warnings(result)


def test_a_flag_that_is_one_or_blank_is_a_covariate():
    log = trial().log.with_columns(flag=pl.when(pl.col("x0") > 0).then(1), is_high=pl.col("x0") > 0)
    result = dc.evaluate(log, columns={"covariate": "flag"})
    assert "no effect" not in all_warnings(result)
    assert result.lift["lift"][0] == pytest.approx(lift(log, covariate="is_high")["lift"])


@pytest.mark.slow
@pytest.mark.parametrize("blank_share", [0.005, 0.3])
def test_blanks_among_heavy_tailed_rewards_keep_the_coverage(blank_share):
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(200):
        past = rng.lognormal(0, 1, 400)
        is_new = rng.random(400) < blank_share
        rewards = np.where(is_new, 10 * rng.lognormal(0, 1, 400), past + rng.standard_normal(400))
        log = {"reward": rewards, "w": 2.0 * rng.integers(2, size=400), "past": np.where(is_new, np.nan, past)}
        found = lift(log, weight="w", covariate="past")
        covered.append(found["ci_low"] < 0 < found["ci_high"])
    assert np.mean(covered) > 0.95 - 2.5 * np.sqrt(0.05 * 0.95 / 200)


def test_text_is_refused():
    with pytest.raises(dc.InputError, match=r"row 1, column 'land': not a finite number \('de'\).*category"):
        lift(trial().log.with_columns(land=pl.lit("de")), covariate="land")


def test_counted_rows_equal_their_copies():
    log = trial(rows=300).log.with_columns(count=pl.int_range(300) % 3 + 1)
    repeated = log[np.repeat(np.arange(300), log["count"])]
    assert lift(log, count="count", **COVARIATES) == pytest.approx(lift(repeated, **COVARIATES))


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["ranking", "slate", "whole-list"])
def test_lists_are_narrowed_too(structure):
    rng = np.random.default_rng(0)
    log = pinned.slate_log() if structure == "slate" else pinned.list_log([3] * 400)
    spend = rng.normal(0, 10, 400).repeat(3)
    log = log.with_columns(reward=pl.col("reward") + spend, spend=np.where(np.arange(1200) < 3, np.nan, spend))

    plain = dc.evaluate(log, structure=structure).lift.row(0, named=True)
    found = dc.evaluate(log, structure=structure, columns={"covariate": "spend"}).lift.row(0, named=True)
    assert width(found) < 0.4 * width(plain)


@pytest.mark.slow
def test_a_comparison_uses_its_model_as_an_evaluation_does():
    def lift_of(**model):
        bandit = dc.LinearBandit(rounds=1000, reward="continuous", **model)
        return dc.compare(bandit, estimators=[], lift=True, repetitions=200).table.row(0, named=True)

    with_model = lift_of(model_quality=1)
    assert with_model["lift_width"] < 0.95 * lift_of()["lift_width"]
    assert with_model["lift_coverage"] > 0.95 - 3 * np.sqrt(0.05 * 0.95 / 200)


def test_the_report_says_what_the_covariates_gained(cli, tmp_path):
    """Leaving a tenth of the variance cuts the standard error by 1 - sqrt(0.1)."""
    trial(rows=20_000).log.write_csv(tmp_path / "log.csv")
    for covariate, gain in (("x0", "68%"), ("x1", "0%")):
        said = " ".join(cli("evaluate", tmp_path / "log.csv", "--covariate-column", covariate).out.split())
        assert f"cut the lift's standard error by {gain}." in said
