"""Every repetition of a comparison, and the measures that follow from them."""

import dataclasses
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import dcips_jax as dc

STUDY = {"environment": {"rounds": 50}, "vary": {"target_sharpness": [0.5, 1], "logging_sharpness": [1, 1.5]}}
COLUMNS = ["repetition", "estimator", "estimate", "low", "high", "target_value"]


def bound(rewards, weights):
    value = dc.cips(rewards, weights, 3)
    return {"estimate": value, "low": value - 0.1, "largest": weights.max(), "any capped": (weights > 3).any()}


def bare(rewards, weights):
    return rewards.mean()


ESTIMATORS = ["snips", bound, "dcips", bare]


def compared(study=STUDY, **options):
    return dc.compare(study, **{"estimators": ESTIMATORS, "repetitions": 400, "keep_estimates": True} | options)


@pytest.fixture(scope="module")
def result():
    return compared(measures="all", lift=True)


def terms_of(rows, ips):
    """For each column of the table, its value and the terms whose mean has its standard error."""
    estimate, low, high, truth = (rows[name].to_numpy() for name in COLUMNS[2:])
    error = estimate - truth
    ips_square = (ips["estimate"].to_numpy() - truth) ** 2
    ratio = np.mean(error**2) / ips_square.mean()
    lift = truth - rows["logging_value"].to_numpy()
    lift_low, lift_high = rows["lift_low"].to_numpy(), rows["lift_high"].to_numpy()

    terms = {
        "bias": error,
        "mse": error**2,
        "relative_mse": ratio + (error**2 - ratio * ips_square) / ips_square.mean(),
        "variance": (error - error.mean()) ** 2 * len(error) / (len(error) - 1),
        "coverage": np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high)),
        "width": high - low,
        "gap": np.where(np.isinf(high), truth - low, np.nan),
        "mae": np.abs(error),
        "overestimate": error > 0,
        "lift_coverage": (lift_low <= lift) & (lift <= lift_high),
        "lift_width": lift_high - lift_low,
    }
    seen_lift = estimate - rows["mean_reward"].to_numpy()
    return terms | {"misrank": seen_lift * np.sign(lift) < -1e-5}


@pytest.mark.slow
def test_the_table_follows_from_the_frame(result):
    for row in result.table.iter_rows(named=True):
        of_setting = result.repetitions.filter(scenario=row["scenario"])
        rows = of_setting.filter(estimator=row["estimator"])
        assert rows["repetition"].to_list() == list(range(400))

        for name, term in terms_of(rows, of_setting.filter(estimator="ips")).items():
            with np.errstate(invalid="ignore"):
                np.testing.assert_allclose(row[name], term.mean(), rtol=1e-9, err_msg=name)
                np.testing.assert_allclose(row[f"{name}_se"], stats.sem(term), rtol=0.01, atol=1e-8, err_msg=name)

        error = (rows["estimate"] - rows["target_value"]).to_numpy()
        assert row["squared_bias"] == pytest.approx(error.mean() ** 2)
        assert row["better_rate"] == (rows["verdict"] == "better").mean()
        for level in (5, 50, 95):  # From a histogram, whose bins are about a hundredth of the errors' spread.
            low, high = np.percentile(error, [level - 0.5, level + 0.5])
            assert low - 0.03 * error.std() <= row[f"error_q{level:02}"] <= high + 0.03 * error.std()


@pytest.mark.slow
def test_with_problems_the_errors_count_problems():
    bandit = dc.Synthetic(rounds=50, actions=3)
    result = compared(bandit, problems=40, measures="all", lift=True)
    for row in result.table.iter_rows(named=True):
        rows = result.repetitions.filter(estimator=row["estimator"])
        assert rows["problem"].to_list() == list(range(40)) * 10
        for name, term in terms_of(rows, result.repetitions.filter(estimator="ips")).items():
            with np.errstate(invalid="ignore"):
                by_problem = term.reshape(10, 40).mean(0)
                np.testing.assert_allclose(row[name], by_problem.mean(), rtol=1e-9, err_msg=name)
                np.testing.assert_allclose(row[f"{name}_se"], stats.sem(by_problem), 0.01, 1e-8, err_msg=name)


@pytest.mark.slow
def test_the_new_errors_are_the_spread_over_seeds():
    tables = pl.concat(compared(dc.LinearBandit(rounds=50), seed=seed).table for seed in range(60))
    for name in ("variance", "squared_bias", "gap"):
        rows = tables.filter(estimator="bound")
        assert rows[name].std() / rows[f"{name}_se"].mean() == pytest.approx(1, abs=3 / np.sqrt(2 * 60))


@pytest.mark.slow
@pytest.mark.parametrize("confidence", [0.95, 0.8])
def test_a_row_is_what_evaluate_finds_on_that_log(confidence):
    names = ["snips", "dcips", "auto", "cips", "subgaussian", "psis"]
    result = compared(dc.LinearBandit(), estimators=names, repetitions=10, lift=True, confidence=confidence)
    log = result.log(7)
    expected = dc.evaluate(log.rewards, log.weights, estimators=names, confidence=confidence)
    assert result.table["confidence"].unique().to_list() == [confidence]

    found = result.repetitions.filter(repetition=7)
    for row in found.filter(pl.col("estimator") != "ips").fill_null(np.nan).iter_rows(named=True):
        theirs = expected.table.filter(estimator=row["estimator"]).fill_null(np.nan)
        np.testing.assert_allclose(
            [row[name] for name in ("estimate", "low", "high", "upper", "lower", "parameter")],
            theirs.select("estimate", "ci_low", "ci_high", "upper", "lower", "parameter").row(0),
            rtol=1e-4,
        )
    lift = found.select("lift_low", "lift_high").row(0)
    np.testing.assert_allclose(lift, expected.lift.select("ci_low", "ci_high").row(0), rtol=1e-4)


@pytest.mark.slow
def test_details_are_columns_and_null_where_there_are_none():
    result = compared()
    frame = result.repetitions
    labels = ["scenario", "varied", "target_sharpness", "logging_sharpness"]
    assert frame.columns == [*labels, *COLUMNS, "upper", "lower", "any capped", "largest"]

    has_value = frame.group_by("estimator").agg(pl.col("low", "upper", "largest").is_not_null().any()).sort("estimator")
    assert has_value.rows() == [
        ("bare", False, False, False),
        ("bound", True, False, True),
        ("dcips", True, True, False),
        ("ips", True, True, False),
        ("snips", True, False, False),
    ]
    row = frame.filter(scenario="logging_sharpness=1.5", estimator="bound", repetition=399).row(0, named=True)
    assert row["largest"] == pytest.approx(float(result.log(399, setting=3).weights.max()))
    assert row["high"] == np.inf
    assert compared(keep_estimates=None).repetitions is None


def test_a_bias_that_dwarfs_the_spread_leaves_the_variance_sound():
    def far_off(rewards, weights):
        return 1e4 + 0.01 * rewards.mean()

    result = compared(dc.LinearBandit(), estimators=[far_off])
    estimates = result.repetitions.filter(estimator="far_off")["estimate"].to_numpy()
    variance, error = result.table["variance", "variance_se"].row(1)
    assert variance == pytest.approx(estimates.var(ddof=1), rel=1e-6)
    assert error == pytest.approx(stats.sem((estimates - estimates.mean()) ** 2), rel=0.01)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Noisy(dc.Environment):
    variance: float = 1.0

    def sample(self, key, rounds):
        return self.variance**0.5 * jax.random.normal(key, (rounds,), jnp.float32), jnp.ones(rounds)

    def true_values(self):
        return 0.0, 0.0


@pytest.mark.slow
def test_a_parameter_called_variance_is_not_taken_for_the_measure():
    result = dc.compare({"environment": {"kind": Noisy, "variance": [1, 4]}}, estimators=[], repetitions=1000)
    table = result.table
    assert table["variance"].to_list() == [1, 4]
    assert "variance_se" not in table.columns
    assert ((table["measured_variance"] - table["variance"] / 300).abs() < 4 * table["measured_variance_se"]).all()

    drawn = dc.plots.decomposition(result).axes[-1].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, table["measured_variance"], rtol=0.01)


def test_an_upper_bound_has_its_gap_above():
    def ceiling(rewards, weights):
        return {"estimate": rewards.mean(), "high": 1.0}

    row = dc.compare(dc.LinearBandit(), estimators=[ceiling], repetitions=20).table.row(1, named=True)
    assert (row["gap"], row["coverage"], row["width"]) == pytest.approx((1 - row["target_value"], 1, np.inf))


@pytest.mark.slow
def test_batches_chunks_and_stops_change_nothing(tmp_path):
    whole = compared().repetitions
    assert_frame_equal(compared(chunk_size=37).repetitions, whole, check_exact=True)

    alone = compared(dc.LinearBandit(rounds=50, logging_sharpness=1.5)).repetitions
    in_batch = whole.filter(scenario="logging_sharpness=1.5")
    assert_frame_equal(alone.select(COLUMNS), in_batch.select(COLUMNS), rel_tol=1e-4)

    def stop(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        compared(out=tmp_path, chunk_size=50, progress=stop)
    so_far = dc.load(tmp_path, unfinished=True).repetitions
    assert_frame_equal(so_far, whole.filter(pl.col("repetition") < 250), check_exact=True)

    compared(out=tmp_path, repetitions=300)
    assert_frame_equal(compared(out=tmp_path, keep_estimates=None).repetitions, whole, check_exact=True)
    assert_frame_equal(dc.load(tmp_path).repetitions, whole, check_exact=True)


@pytest.mark.slow
def test_a_precision_keeps_what_it_ran():
    result = compared(estimators=["snips"], precision=0.2, repetitions=5000)
    assert result.repetitions.height == result.table["repetitions"].sum()


@pytest.mark.slow
def test_a_renamed_detail_is_other_code(tmp_path):
    def run(name, repetitions):
        def mine(rewards, weights):
            return {"estimate": rewards.mean(), name: weights.max()}

        compared(dc.LinearBandit(), estimators=[mine], repetitions=repetitions, out=tmp_path)

    run("most/weight", 5)
    run("most/weight", 10)
    with pytest.raises(dc.InputError, match="computes something else"):
        run("largest", 20)


@pytest.mark.slow
def test_an_earlier_folder_extends_with_nulls_and_gains_all_by_keeping(data, tmp_path, caplog):
    folder = shutil.copytree(data / "released_compare", tmp_path / "run")
    stored = dc.load(folder).table
    fresh = dc.compare(folder, repetitions=60, measures="mae", keep_estimates=True)

    extended = dc.compare(folder, repetitions=50, measures="mae", out=folder).table
    assert extended.columns[: stored.width] == stored.columns
    unsummed = [column.name for column in extended if column.is_null().all()]
    assert unsummed == ["variance_se", "gap", "gap_se", "mae", "mae_se"]
    assert "began without `measures`" in caplog.text
    np.testing.assert_allclose(extended["variance"], dc.compare(folder).table["variance"], rtol=1e-4)

    kept = dc.compare(folder, repetitions=60, keep_estimates=True, out=folder)
    assert_frame_equal(kept.table, fresh.table, rel_tol=1e-3)
    assert_frame_equal(dc.load(folder).repetitions, fresh.repetitions, rel_tol=1e-3)


def test_other_measures_are_another_study(tmp_path):
    options = {"estimators": [], "repetitions": 20, "out": tmp_path}
    dc.compare(dc.LinearBandit(), **options)
    with pytest.raises(dc.InputError, match="measures is left at its default there"):
        dc.compare(dc.LinearBandit(), measures="mae", **options)


def named(*names):
    return lambda rewards, weights: {"estimate": rewards.mean()} | dict.fromkeys(names, jnp.zeros(()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repetitions": 2**20}, "20,971,520 rows and the limit is 16,777,216"),
        ({"repetitions": None, "precision": 0.1}, "give fewer repetitions"),
        ({"repetitions": 2**20, "estimators": [named(*"abcdefghi")]}, "9 details in each of 8,388,608 rows"),
        ({"estimators": [named("target_value")]}, "target_value already; rename that detail"),
        ({"estimators": [named("varied")]}, "varied already; rename that detail"),
        ({"keep_estimates": "no"}, "give true or false"),
        ({"confidence": 95}, "confidence"),
    ],
)
def test_refusals_come_before_the_run(options, message, tmp_path):
    with pytest.raises(dc.InputError, match=message):
        compared(out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
