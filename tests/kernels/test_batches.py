"""Settings that run in one call, against each of them run alone."""

import functools
import re
import shutil

import jax
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import dcips_jax as dc
from dcips_jax.backend import hardware, numerics
from dcips_jax.engine.folder import RunFolder
from dcips_jax.environments.stacks import count_slots
from dcips_jax.studies.montecarlo.driver import Jobs
from dcips_jax.studies.spec.study import resolve
from dcips_jax.studies.sweep.plan import SweepPlan

GRID = {"upper": "1.5,5,inf", "lower": "1,3,inf"}
THREE = {"environment": {"target_sharpness": [0.5, 1, 1.5]}}


def each_alone(run, study, **options):
    return [run(environment, **options) for environment in resolve(study).environments]


def assert_same(table, results):
    """But for the columns that tell the settings apart."""
    expected = pl.concat(result.table for result in results).drop("scenario", strict=False)
    assert_frame_equal(table[expected.columns], expected, rel_tol=1e-5, abs_tol=1e-8)


def batches(study, **options):
    return list(Jobs(SweepPlan.of(resolve(study, **options))).batches())


@pytest.mark.slow
def test_interleaved_shapes_keep_their_tables_and_their_order():
    study = {"environment": {"target_sharpness": [0.5, 1.5], "rounds": [300, 1100]}}
    assert [list(batch) for batch in batches(study, **GRID)] == [[0, 2], [1, 3]]

    options = {"repetitions": 500, "keep_estimates": True, **GRID}
    together = dc.sweep(study, **options)
    alone = each_alone(dc.sweep, study, **options)
    assert_same(together.table, alone)
    np.testing.assert_allclose(together.estimates, [result.estimates for result in alone], rtol=1e-5)
    assert together.table["rounds"].gather_every(9).to_list() == [300, 1100] * 2


@pytest.mark.slow
def test_flaws_tables_and_measures_of_another_estimator():
    study = {"environment": {"kind": "recommender", "click_rate": [0.1, 0.3], "propensity_noise": [0.1, 0.4]}}
    options = {"estimator": "cips", "upper": [2, 5], "measures": "mae,q50", "repetitions": 100}
    assert_same(dc.sweep(study, **options).table, each_alone(dc.sweep, study, **options))


@pytest.mark.slow
def test_a_comparison():
    options = {"estimators": {"own": lambda rewards, weights: dc.cips(rewards, weights, 2)}, "repetitions": 700}
    assert_same(dc.compare(THREE, **options).table, each_alone(dc.compare, THREE, **options))


@pytest.mark.slow
def test_more_settings_than_slots_compile_one_program(compilations):
    study = {"environment": {"kind": "slate", "rounds": 20, "target_sharpness": np.linspace(1, 2, 17).tolist()}}
    assert [len(batch) for batch in batches(study, **GRID)] == [16, 1]

    table = dc.sweep(study, repetitions=50, **GRID).table
    assert [event["fun_name"] for event in compilations].count("jit(_rows)") == 1
    assert_same(table, each_alone(dc.sweep, study, repetitions=50, **GRID))


def with_callees(name, computations):
    """The text of a compiled computation, and of all that it calls."""
    callees = set(re.findall(r"%([\w.-]+)", computations[name])) & computations.keys()
    return computations[name] + "".join(with_callees(callee, computations) for callee in callees)


def test_the_loop_over_settings_draws_no_random_number():
    """XLA takes the draws out of the loop, since they do not depend on the setting. Threefry is told by its xor."""
    job = batches(THREE, **GRID)[0][0]
    with numerics.fixed_numerics():
        draw = jax.jit(lambda stack: stack.map(lambda sampler: sampler.log(0).weights))
        program = draw.lower(job.stack).compile().as_text()

    computations = dict(re.findall(r"^%(\S+) \(.*?\{\n(.*?)^\}", program, re.MULTILINE | re.DOTALL))
    (body,) = re.findall(r"body=%([\w.-]+)", program)
    loop = with_callees(body, computations)
    assert " xor(" in program
    assert " xor(" not in loop
    assert " exponential(" in loop


def test_each_setting_stops_at_its_own_precision():
    together = dc.sweep(THREE, precision=0.05, upper="1.5,5,20", lower=GRID["lower"]).table
    assert_same(together, each_alone(dc.sweep, THREE, precision=0.05, upper="1.5,5,20", lower=GRID["lower"]))
    assert together["repetitions"].n_unique() == 3


@pytest.mark.parametrize("size", [{"repetitions": 900}, {"precision": 0.05}])
def test_an_interrupted_batch_saves_every_setting_and_resumes(size, tmp_path):
    def interrupt(done, total):
        if done > 3 * 300 * 300:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dc.sweep(THREE, out=tmp_path, chunk_size=100, progress=interrupt, **size, **GRID)
    saved = dc.load(tmp_path, unfinished=True).table
    assert saved["target_sharpness"].n_unique() == 3
    assert saved["repetitions"].min() > 200

    assert_same(dc.sweep(THREE, out=tmp_path, **size, **GRID).table, [dc.sweep(THREE, **size, **GRID)])


def test_settings_that_were_saved_at_different_points_catch_up(tmp_path):
    """A run of one setting after another leaves the first finished, the second half done, and the third not begun."""
    dc.sweep(THREE, repetitions=250, out=tmp_path / "half", **GRID)
    dc.sweep(THREE, repetitions=600, out=tmp_path / "run", **GRID)
    shutil.copy(tmp_path / "half/checkpoints/1.npz", tmp_path / "run/checkpoints")
    (tmp_path / "run/checkpoints/2.npz").unlink()

    reports = []
    table = dc.sweep(THREE, repetitions=600, out=tmp_path / "run", progress=lambda *both: reports.append(both), **GRID)
    assert_same(table.table, each_alone(dc.sweep, THREE, repetitions=600, **GRID))
    assert reports == [(logs * 300, 1800 * 300) for logs in (1100, 1450, 1800)]
    assert [RunFolder(tmp_path / "run").read_checkpoint(setting).done for setting in range(3)] == [600] * 3


def test_a_batch_shrinks_to_the_budget_and_to_large_tables(monkeypatch):
    (job,) = batches(dc.LinearBandit(), **GRID)[0].values()
    slots_for = functools.partial(count_slots, job.samplers[0], bytes_each=job.kernel.bytes_per_slot)
    assert [slots_for(settings) for settings in (1, 2, 3, 9, 1000)] == [1, 4, 4, 16, 16]

    monkeypatch.setattr(hardware, "CPU_BUDGET", 10 * job.kernel.capacity * 7 * 8)
    assert slots_for(1000) == 4
    monkeypatch.undo()

    large = {"environment": {"kind": "recommender", "contexts": 5000, "click_rate": [0.1, 0.2]}}
    assert [list(batch) for batch in batches(large, **GRID)] == [[0], [1]]


@pytest.mark.slow
def test_a_function_of_many_cells_runs_alone():
    assert [list(batch) for batch in batches(THREE, estimator="cips", upper="1:9:300")] == [[0], [1], [2]]
