"""A self-tuning estimator in each kind of study, in a study file and in a run folder."""

import functools
import io

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import dcips_jax as dc

GRID = {"upper": "1:100:4", "lower": [1, 2, "inf"]}

STUDY = """
repetitions = 100

[environment]
model_quality = 0.5

[estimators]
mine = { name = "NAME", grid = { upper = [1, 3, "inf"] }, lower = 4, rule = "cross_validation" }
switch = { name = "switch", grid = { switch_threshold = "1:100:3" } }
"""

MODULE = """
import dcips_jax as dc

def clipped(rewards, weights, upper, lower):
    terms = rewards * weights.clip(1 / lower, upper)
    margin = 1.96 * terms.std() / len(terms) ** 0.5
    return terms.mean(), terms.mean() - margin, terms.mean() + margin

ready = dc.self_tuning(lambda r, w, upper: clipped(r, w, upper, 2), {"upper": [1, 5]})
"""


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["slope", "cross_validation"])
def test_every_study_gives_the_same_estimates_and_choices(rule):
    tuned = dc.self_tuning("dcips", GRID, rule)
    with jax.enable_x64():
        simulated = dc.simulate(jax.random.key(0), dc.LinearBandit(), tuned, 100)

    compared = dc.compare(dc.LinearBandit(), estimators=[tuned], repetitions=100, keep_estimates=True)
    rows = compared.repetitions.filter(estimator=f"dcips by {rule}")
    for name in ("estimate", "low", "high", "upper", "lower"):
        np.testing.assert_allclose(rows[name], simulated[name], rtol=1e-9)
    assert rows.select("upper", "lower").n_unique() > 1

    swept = dc.sweep(estimator=tuned, repetitions=100, keep_estimates=True)
    np.testing.assert_allclose(swept.estimates, simulated["estimate"], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "environment", [dc.LinearBandit(), dc.LinearBandit(user_rounds=20, user_repeat=0.9), dc.Ranking(rounds=100)]
)
def test_slope_on_cips_is_cips_slope_in_a_study(environment):
    mine = dc.self_tuning("cips", {"upper": "1,2,5,10,50,100,inf"})
    result = dc.compare(environment, estimators=["cips_slope", mine], repetitions=200, keep_estimates=True)
    _, built_in, found = result.repetitions.select("estimator", "estimate", "upper").partition_by("estimator")
    assert_frame_equal(found.drop("estimator"), built_in.drop("estimator"), rel_tol=1e-9)


@pytest.mark.slow
def test_its_other_parameters_can_be_swept_and_tuned():
    tuned = dc.self_tuning(functools.partial(dc.dcips, lower=2), {"upper": [2, 5]}, "least_mse")
    swept = dc.sweep(estimator=tuned, grid={"lower": [1.5, 4]}, repetitions=100).table
    alone = dc.self_tuning("dcips", {"upper": [2, 5], "lower": 4}, "least_mse")
    assert swept["mse"][1] == pytest.approx(dc.sweep(estimator=alone, repetitions=100).table["mse"][0])

    result = dc.tune(estimator=tuned, start={"lower": 4}, repetitions=100, steps=10)
    assert result.table["mse"][0] < swept["mse"][1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["dcips", "clipped"])
def test_a_study_file_runs_and_its_folder_extends(cli, tmp_path, name):
    (tmp_path / "study.toml").write_text(STUDY.replace("NAME", name))
    (tmp_path / "mine.py").write_text(MODULE)
    imports = ["--import", tmp_path / "mine.py"] if name == "clipped" else []

    assert cli("compare", tmp_path / "study.toml", "--out", tmp_path / "run", *imports).code == 0
    resumed = cli("resume", tmp_path / "run", "--repetitions", 150, "--format", "csv", *imports)
    at_once = cli("compare", tmp_path / "study.toml", "--repetitions", 150, "--format", "csv", *imports)
    tables = [pl.read_csv(io.StringIO(printed.out)).select("estimator", "mse") for printed in (resumed, at_once)]
    assert_frame_equal(*tables)
    assert dc.load(tmp_path / "run").table["estimator"].to_list() == ["ips", "mine", "switch"]


@pytest.mark.slow
def test_an_imported_one_resumes_by_its_name(cli, tmp_path):
    (tmp_path / "mine.py").write_text(MODULE)
    imports = ["--import", tmp_path / "mine.py"]
    assert cli("sweep", "--estimator", "ready", "--repetitions", 100, "--out", tmp_path / "run", *imports).code == 0
    assert "--import" in cli("resume", tmp_path / "run", "--repetitions", 150).err
    assert cli("resume", tmp_path / "run", "--repetitions", 150, *imports).code == 0


@pytest.mark.slow
def test_a_partial_can_fix_its_key():
    tuned = functools.partial(dc.self_tuning("cips", {"upper": "1:100:4"}, "cross_validation"), key=jax.random.key(1))
    in_study = dc.simulate(jax.random.key(0), dc.LinearBandit(), tuned, 20)
    called = dc.simulate(jax.random.key(0), dc.LinearBandit(), lambda rewards, weights: tuned(rewards, weights), 20)
    np.testing.assert_array_equal(in_study["upper"], called["upper"])


def test_each_study_reads_todays_globals():
    shift = [0.0]

    @jax.jit
    def mine(rewards, weights, upper):
        value = dc.cips(rewards, weights, upper) + shift[0]
        return value, value - 1, value + 1

    tuned = dc.self_tuning(mine, {"upper": [2]})
    before = dc.sweep(estimator=tuned, repetitions=10).table["bias"][0]
    shift[0] = 1.0
    assert dc.sweep(estimator=tuned, repetitions=10).table["bias"][0] == pytest.approx(before + 1)


def test_a_constant_that_it_chooses_cannot_be_given_too():
    with pytest.raises(dc.InputError, match="dcips by slope chooses lower itself"):
        dc.sweep(estimator=functools.partial(dc.self_tuning("dcips", {"upper": [2, 5]}), lower=2))


def test_a_folder_is_of_todays_definition_and_refuses_another_grid(tmp_path, caplog):
    dc.sweep(estimator=dc.self_tuning("dcips", {"upper": [1, 2], "lower": 2}), repetitions=10, out=tmp_path)
    dc.load(tmp_path)
    assert "earlier definition" not in caplog.text
    with pytest.raises(dc.InputError, match=r"upper is 2\.0 there and 3\.0 here"):
        dc.sweep(estimator=dc.self_tuning("dcips", {"upper": [1, 3], "lower": 2}), repetitions=20, out=tmp_path)


def test_an_interval_in_the_wrong_order_is_refused():
    def misordered(rewards, weights, upper):
        value = dc.cips(rewards, weights, upper)
        return value - 0.1, value, value + 0.1

    with pytest.raises(dc.InputError, match=r"\(low, estimate, high\)"):
        dc.sweep(estimator=dc.self_tuning(misordered, {"upper": [1, 2]}), repetitions=10)


def test_an_environment_without_a_model_is_refused():
    with pytest.raises(dc.InputError, match="cips by least_mse needs a reward model"):
        dc.sweep(estimator=dc.self_tuning("cips", {"upper": [1, 2]}, "least_mse", reference="dr"))
