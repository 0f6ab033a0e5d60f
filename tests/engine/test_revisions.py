"""A built-in whose definition has changed never extends a folder, and no change goes without a new revision."""

import json
import shutil

import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax.estimators import catalog


def test_a_changed_function_does_not_extend_a_folder(tmp_path, monkeypatch):
    runs = [
        lambda count: dc.sweep(estimator="psis", repetitions=count, out=tmp_path / "sweep"),
        lambda count: dc.compare(dc.LinearBandit(), estimators=["psis"], repetitions=count, out=tmp_path / "compare"),
    ]
    for run in runs:
        run(5)
    monkeypatch.setitem(catalog.FUNCTIONS, "psis", lambda rewards, weights: rewards.mean())
    for run in runs:
        with pytest.raises(dc.InputError, match="psis computes something else"):
            run(9)


@pytest.mark.parametrize(("fixture", "name"), [("format_2_sweep", "soft_dcips"), ("format_2_compare", "lift")])
def test_a_new_revision_lets_a_folder_open_but_not_extend(fixture, name, data, tmp_path, monkeypatch, caplog):
    folder = shutil.copytree(data / fixture, tmp_path / "run")
    monkeypatch.setitem(catalog.REVISIONS, name, 99)
    command = dc.load(folder).study["command"]
    assert f"earlier definition of {name}" in caplog.text
    with pytest.raises(dc.InputError, match=f"another definition of {name}"):
        getattr(dc, command)(folder, repetitions=60, out=folder)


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
    """If this fails, raise the revision in `catalog.REVISIONS`, and add its numbers to the file."""
    recorded, results = json.loads((data / "revisions.json").read_text()), todays_results()
    for name, revision in catalog.revisions([*catalog.ESTIMATORS, *catalog.FUNCTIONS], lift=True).items():
        np.testing.assert_allclose(results[name], recorded[f"{name} {revision}"], rtol=1e-4, atol=1e-6, err_msg=name)
