"""A run folder extends only with the code that made it, whether or not its digests can tell."""

import json
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from mutable_study import Catalogue, through_callback
from test_runs import snapshot

import dcips_jax as dc
from experiments.own_environments import Densities, LogNormal, Neural

RATES = np.linspace(0.2, 0.8, 1000)


def snips(rewards, weights):
    return (rewards * weights).sum() / weights.sum()


def run(command, **options):
    """`released_own_sweep` and `released_own_compare` are 20 repetitions of this, by a79debf under jax 0.12."""
    study = {"first": Catalogue(rates=RATES, origin=1000.0), "second": Catalogue(rates=RATES)}
    if command == "sweep":
        return dc.sweep(study, estimator=snips, measures="mae", **options).table
    return dc.compare(study, estimators=[snips], **options).table


@pytest.mark.slow
@pytest.mark.parametrize("command", ["sweep", "compare"])
def test_a_released_folder_extends_once_its_code_is_shown_unchanged(command, data, tmp_path, caplog):
    folder = shutil.copytree(data / f"released_own_{command}", tmp_path / "run")
    assert dc.load(folder).table["repetitions"][0] == 20

    caplog.set_level("INFO", "dcips_jax")
    for repetitions, checked in ((30, True), (40, False)):
        caplog.clear()
        extended = run(command, repetitions=repetitions, out=folder)
        assert ("Checking that the code" in caplog.text) == checked

    # The first setting's true value had no control variate, and gives way to today's. The second's stands.
    expected = run(command, repetitions=40).filter(scenario="first")["mse", "target_value"]
    np.testing.assert_allclose(extended.filter(scenario="first")["mse", "target_value"], expected, rtol=1e-9)
    assert extended["target_value"][-1] == dc.load(data / f"released_own_{command}").table["target_value"][-1]


def run_own_classes(command, **options):
    """`released_classes_*` are 100 repetitions of this by 9ef6f9e, and `released_classes.json` its tables at 200."""
    random = np.random.RandomState(0)  # JAX's normal draws are rounded otherwise by each of its releases.
    layers = tuple(jnp.asarray(random.normal(size=shape), jnp.float32) for shape in ((5, 16), (16, 10)))
    study = {
        "sharp": Neural(layers=layers, sharpness=2.0, model_quality=0.8),
        "blunt": Neural(layers=layers, sharpness=0.5, model_quality=0.8),
        "drawn": LogNormal(spread=0.5),
        "declared": Densities(),
    }
    if command == "sweep":
        return dc.sweep(study, upper=[2, 5], lower=2, measures="all", **options).table
    return dc.compare(study, estimators=["snips", snips_again], **options).table


def snips_again(rewards, weights):
    return snips(rewards, weights)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["sweep", "compare"])
def test_a_released_folder_of_own_classes_extends_to_what_that_release_gave(command, data, tmp_path):
    folder = shutil.copytree(data / f"released_classes_{command}", tmp_path / "run")
    expected = json.loads((data / "released_classes.json").read_text())[command]

    run_own_classes(command, repetitions=150, out=folder)
    extended = run_own_classes(command, repetitions=200, out=folder)
    for name, values in expected.items():
        np.testing.assert_allclose(extended[name], np.array(values, float), rtol=2e-5, atol=1e-7, err_msg=name)


@pytest.mark.slow
def test_a_released_folder_is_left_whole_when_a_later_setting_has_changed(data, tmp_path, monkeypatch):
    folder = shutil.copytree(data / "released_own_compare", tmp_path / "run")
    before = snapshot(folder)
    sample = Catalogue.sample

    def halved_without_origin(self, key, rounds):
        rewards, weights = sample(self, key, rounds)
        if not self.origin:
            rewards = rewards / 2
        return rewards, weights

    monkeypatch.setattr(Catalogue, "sample", halved_without_origin)
    with pytest.raises(dc.InputError, match="made with other code"):
        run("compare", repetitions=30, out=folder)
    assert snapshot(folder) == before


@pytest.mark.slow
def test_a_change_too_small_to_tell_from_rounding_is_not_mixed_in(tmp_path):
    table = np.ones(1000)

    def mse(**options):
        result = dc.compare(dc.LinearBandit(), estimators=[through_callback(table)], **options)
        return result.table["mse"][1]

    mse(repetitions=20, out=tmp_path)
    manifest = json.loads((tmp_path / "run.json").read_text())
    assert manifest["code"] == {"estimator 'estimator'": None}

    table += 1e-5
    assert mse(repetitions=30, out=tmp_path) == pytest.approx(mse(repetitions=30), rel=1e-12)


def test_an_interrupted_check_still_knows_which_estimators_are_the_users(tmp_path):
    def own_snips(rewards, weights):
        return jnp.mean(rewards)

    def interrupt(*_):
        raise KeyboardInterrupt

    own_snips.__qualname__ = "snips"
    dc.sweep(estimator=own_snips, repetitions=5, out=tmp_path)

    manifest = json.loads((tmp_path / "run.json").read_text())
    manifest["code"] = {"estimator": "of another JAX"}
    manifest["versions"]["jax"] = "0"
    (tmp_path / "run.json").write_text(json.dumps(manifest))

    with pytest.raises(KeyboardInterrupt):
        dc.sweep(estimator=own_snips, repetitions=9, out=tmp_path, progress=interrupt)
    with pytest.raises(dc.InputError, match="estimator of your own"):
        dc.sweep(tmp_path)
