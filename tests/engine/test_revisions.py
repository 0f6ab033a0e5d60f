"""A built-in whose definition has changed never adds to a folder's sums, and no change goes without a new revision."""

import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest
from polars.testing import assert_frame_equal

import dcips_jax as dc
from dcips_jax.engine.folder import RunFolder
from dcips_jax.estimators import catalog
from dcips_jax.studies.compare_options import definitions


def redefine(monkeypatch, name, **changes):
    monkeypatch.setitem(catalog.ESTIMATORS, name, dataclasses.replace(catalog.ESTIMATORS[name], **changes))


def test_a_changed_function_does_not_extend_a_folder(tmp_path, monkeypatch):
    runs = [
        lambda count: dc.sweep(estimator="psis", repetitions=count, out=tmp_path / "sweep"),
        lambda count: dc.compare(dc.LinearBandit(), estimators=["psis"], repetitions=count, out=tmp_path / "compare"),
    ]
    for run in runs:
        run(5)
    redefine(monkeypatch, "psis", function=lambda rewards, weights: rewards.mean())
    for run in runs:
        with pytest.raises(dc.InputError, match="psis computes something else"):
            run(9)


@pytest.mark.parametrize(("fixture", "name"), [("format_2_sweep", "soft_dcips"), ("format_2_compare", "ips")])
def test_a_new_revision_lets_a_folder_open_but_not_extend(fixture, name, data, tmp_path, monkeypatch, caplog):
    folder = shutil.copytree(data / fixture, tmp_path / "run")
    redefine(monkeypatch, name, revision=99)
    command = dc.load(folder).study["command"]
    assert f"earlier definition of {name}" in caplog.text
    with pytest.raises(dc.InputError, match=f"another definition of {name}"):
        getattr(dc, command)(folder, repetitions=60, out=folder)


def test_a_released_folder_of_earlier_definitions_extends_to_todays_table(data, tmp_path, caplog):
    folder = shutil.copytree(data / "format_2_compare", tmp_path / "run")
    dc.load(folder)
    assert "earlier definition of auto and lift" in caplog.text

    fresh = dc.compare(folder, repetitions=60).table
    assert_frame_equal(dc.compare(folder, repetitions=60, out=folder).table, fresh, rel_tol=1e-9)
    caplog.clear()
    dc.load(folder)
    assert not caplog.text


def test_a_verified_folder_is_not_refused_for_the_rounding_of_our_own_intervals(tmp_path):
    """The width of `auto` can move with rounding, and so with the release. A user's own interval may not move."""

    def run(repetitions, reach):
        def mine(rewards, weights):
            terms = (rewards * weights).astype(np.float32)
            value = jax.pure_callback(np.mean, terms[0], terms, vmap_method="sequential")
            return value, value - reach, value + reach

        return dc.compare(dc.LinearBandit(), estimators=["auto", mine], repetitions=repetitions, out=tmp_path)

    run(4, reach=0.1)
    folder = RunFolder(tmp_path)
    saved = folder.read_checkpoint(0)
    saved.sums["width"][1] *= 1.05
    folder.replace_checkpoint(0, saved)

    assert run(8, reach=0.1).table["repetitions"][0] == 8
    with pytest.raises(dc.InputError, match="other code"):
        run(12, reach=0.2)


def todays_results():
    """For each definition, a few numbers that a run folder would sum."""
    bandit = dc.LinearBandit(model_quality=0.5)
    table = dc.compare(bandit, estimators=catalog.names(), lift=True, repetitions=16).table.fill_nan(0)
    results = {name: list(numbers) for name, *numbers in table["estimator", "bias", "mse", "width"].rows()}
    results["lift"] = list(table["lift_width", "better_rate"].row(0))
    soft = dc.sweep(estimator="soft_dcips", grid={"upper": 3, "lower": 2, "temperature": 0.5}, repetitions=16).table
    results["soft_dcips"] = list(soft["mean", "variance"].row(0))
    return results


def test_a_definition_gives_what_its_revision_gave(data):
    recorded = json.loads((data / "revisions.json").read_text())
    results = todays_results()
    for name, revision in definitions(catalog.ESTIMATORS, with_lift=True).items():
        key = f"{name} {revision}"
        assert key in recorded, f"Add this to tests/data/revisions.json: {json.dumps(key)}: {results[name]}"
        advice = f"If {name} was meant to change, raise its revision."
        np.testing.assert_allclose(results[name], recorded[key], rtol=1e-4, atol=1e-6, err_msg=advice)
