"""Mean ranks, and the bold entries of LaTeX, against the kept repetitions."""

import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.studies.results import best

pytestmark = pytest.mark.slow

STUDY = {"environment": {"rounds": 50}, "vary": {"target_sharpness": [0.2, 1, 3], "logging_sharpness": [1, 0.3]}}
CAPS = [1.5, 2, 2.5, 2.6, 3, 3.1, 4, 6]


def capped_at(upper):
    return lambda rewards, weights: dc.dcips(rewards, weights, upper, 2)


ESTIMATORS = {f"cap{upper}": capped_at(upper) for upper in CAPS}
NAMES = ["ips", *ESTIMATORS]


@pytest.fixture(scope="module")
def result():
    return dc.compare(STUDY, estimators=ESTIMATORS, repetitions=300, keep_estimates=True)


@pytest.fixture(scope="module")
def squares(result):
    """Shaped (settings, logs, estimators)."""
    errors = result.repetitions["estimate"] - result.repetitions["target_value"]
    return errors.to_numpy().reshape(5, 300, len(NAMES)) ** 2


def is_bold(latex):
    body = latex.partition("\\midrule\n")[2].partition("\\bottomrule")[0]
    return np.array([[r"\textbf" in entry for entry in line.split(" & ")] for line in body.splitlines()])


def is_unbeaten(squares):
    differences = squares - squares[:, [squares.mean(0).argmin()]]
    return differences.mean(0) <= 2 * stats.sem(differences)


def test_each_setting_has_its_least_and_its_ties_in_bold(result, squares):
    expected = np.array([is_unbeaten(each) for each in squares])
    assert 5 < expected.sum() < expected.size / 2

    for measure in best.MEASURES:
        np.testing.assert_array_equal(is_bold(result.to_latex(result.summary(measure)))[:, 2:], expected)
    tall = result.table.select("varied", "target_sharpness", "logging_sharpness", "estimator", "mse", "mse_se")
    np.testing.assert_array_equal(is_bold(result.to_latex(tall))[:, -1], expected.ravel())


def test_the_factors_share_one_column_unless_their_defaults_differ(result):
    wide = result.summary("mse")
    lines = result.to_latex(wide).splitlines()
    assert lines[3].startswith("Varied & Value & ips")
    assert [line.split(" & ")[1] for line in lines[5:10]] == ["0.2", "1", "3", "1", "0.3"]
    assert r"logging\_sharpness = 1." in "".join(lines)

    two_defaults = pl.concat([wide, wide.with_columns(pl.col("target_sharpness") * 2)])
    assert "Varied & Target sharpness & Logging sharpness" in result.to_latex(two_defaults)


def test_the_best_is_of_the_estimators_shown(result, squares):
    shown = result.summary("mse").select("ips", "ips_se", "cap6", "cap6_se").reverse()
    expected = [is_unbeaten(each[:, [0, -1]]) for each in squares[::-1]]
    np.testing.assert_array_equal(is_bold(result.to_latex(shown)), expected)


def test_other_names_and_a_power_of_ten_keep_the_bold(result):
    wide = result.summary("mse")
    expected = is_bold(result.to_latex(wide))
    renamed = wide.rename(lambda name: name.replace("cap3", "Ours"))
    np.testing.assert_array_equal(is_bold(result.to_latex(renamed)), expected)

    scaled = result.to_latex(renamed.with_columns(pl.col("^(ips|cap|Ours)[0-9.]*(_se)?$") * 1000))
    np.testing.assert_array_equal(is_bold(scaled), expected)
    assert "1,000" in scaled
    assert "textbf" not in result.to_latex(renamed.with_columns(pl.col("Ours") * 1000))

    summary = result.summary().with_columns(pl.col("estimator").str.to_uppercase())
    np.testing.assert_array_equal(is_bold(result.to_latex(summary)), is_bold(result.to_latex()))


def test_what_has_no_paired_errors_has_no_bold(result):
    rescaled = result.table.select("scenario", "estimator", pl.col("mse") * 3)
    for frame in (result.summary("variance"), rescaled, result.table.select("estimator", "mse"), rescaled.clear()):
        assert "textbf" not in result.to_latex(frame)
        assert "Bold" not in result.to_latex(frame)


def test_the_summary_ranks_and_marks_over_the_distinct_settings(result, squares):
    distinct = np.delete(squares, 3, axis=0)
    mse = distinct.mean(1)
    summary = result.summary()
    order = [NAMES.index(name) for name in summary["estimator"]]
    assert summary.columns[-2:] == ["reliable", "mean_rank"]
    np.testing.assert_allclose(summary["mean_rank"], stats.rankdata(mse, axis=1).mean(0)[order])

    scaled = distinct / mse[:, None]
    errors = stats.sem(scaled - scaled[..., [order[0]]], axis=1).mean(0)
    expected = np.log(mse / mse[:, [order[0]]]).mean(0) <= 2 * errors
    assert 1 < expected.sum() < len(NAMES)
    np.testing.assert_array_equal(is_bold(result.to_latex())[:, 1], expected[order])


def test_twins_tie_and_a_failure_is_last():
    estimators = {"one": capped_at(3), "twin": capped_at(3), "failed": lambda rewards, _: jnp.nan * rewards.mean()}
    several = dc.compare({"environment": {"rounds": 50, "target_sharpness": [1, 2]}}, estimators=estimators)
    assert several.summary()["estimator", "mean_rank"].rows() == [
        ("one", 1.5),
        ("twin", 1.5),
        ("ips", 3),
        ("failed", 4),
    ]
    assert is_bold(several.to_latex())[:, 1].tolist() == [True, True, False, False]

    single = dc.compare(dc.LinearBandit(rounds=50), estimators=estimators, measures="mae")
    assert single.summary().columns[-3:] == ["reliable", "mae", "mae_se"]
    assert is_bold(single.to_latex())[:, 2].tolist() == [False, True, True, False]


def test_rounding_decides_nothing_and_unknown_errors_give_no_bold():
    def rounded(rewards, weights):
        return dc.ips(rewards, weights) * (1 + 1e-12)

    study = {"environment": {"rounds": 50, "target_sharpness": [1, 2]}}
    result = dc.compare(study, estimators=[rounded], repetitions=200)
    assert result.summary()["mean_rank"].to_list() == [1.5, 1.5]
    assert is_bold(result.to_latex(result.summary("mse")))[:, 1:].all()
    assert is_bold(result.to_latex())[:, 1].all()

    one_log = dc.compare(study, estimators={"cap": capped_at(3)}, repetitions=1)
    assert "textbf" not in one_log.to_latex() + one_log.to_latex(one_log.summary("mse"))
