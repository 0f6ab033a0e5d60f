"""No result is stale or mixed, and no key is ignored in silence."""

import dataclasses
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax.backend import pool
from dcips_jax.errors import without_notices

GRID = {"upper": "1.5,5,inf", "lower": "1,3,inf"}
GLOBALS = {"scale": 1.0}


def scaled(rewards, weights):
    return GLOBALS["scale"] * rewards.mean()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scaled(dc.Environment):
    def sample(self, key, rounds):
        return jnp.full(rounds, GLOBALS["scale"]), jnp.ones(rounds)


def test_a_changed_global_is_seen(monkeypatch):
    environment = Scaled()
    for scale in (1.0, 2.0):
        monkeypatch.setitem(GLOBALS, "scale", scale)

        compared = dc.compare(environment, estimators=[scaled], repetitions=2).table
        assert compared["target_value"][0] == pytest.approx(scale)
        assert compared["bias"][1] == pytest.approx(scale**2 - scale)

        swept = dc.sweep(environment, estimator=scaled, repetitions=2).table
        assert swept["mean"][0] == pytest.approx(scale**2)


def capped_at(upper):
    return lambda rewards, weights: dc.cips(rewards, weights, upper)


def test_a_folder_tells_two_closures_apart(tmp_path):
    def run(upper, repetitions=5):
        estimators = {"cap": capped_at(upper)}
        return dc.compare(dc.LinearBandit(), estimators=estimators, repetitions=repetitions, out=tmp_path).table

    first = run(upper=1)
    assert run(upper=1).equals(first)
    with pytest.raises(dc.InputError, match="estimator 'cap' computes something else"):
        run(upper=100)
    with pytest.raises(dc.InputError, match="estimator of your own"):
        dc.compare(tmp_path, out=tmp_path)

    # A folder from another JAX, or of format 1, has no digest to go by.
    manifest_file = tmp_path / "run.json"
    manifest = json.loads(manifest_file.read_text())
    manifest_file.write_text(json.dumps(manifest | {"code": None}))
    for _ in range(2):
        with pytest.raises(dc.InputError, match="made with other code"):
            run(upper=100, repetitions=9)
    assert run(upper=1, repetitions=9)["repetitions"][0] == 9


def test_a_folder_sees_a_changed_environment(tmp_path, monkeypatch):
    dc.sweep(Scaled(), repetitions=2, out=tmp_path, **GRID)
    monkeypatch.setitem(GLOBALS, "scale", 3.0)
    with pytest.raises(dc.InputError, match=r"Scaled .* computes something else"):
        dc.sweep(Scaled(), repetitions=2, out=tmp_path, **GRID)


@pytest.mark.slow
def test_sums_of_an_earlier_auto_open_and_are_computed_again_to_be_extended(data, tmp_path, caplog):
    folder = shutil.copytree(data / "format_1_compare", tmp_path / "run")
    saved = dc.load(folder)
    manifest = (folder / "run.json").read_bytes()
    assert "earlier definition of auto" in caplog.text
    assert saved.pairs.height == 12

    study = {"environment": {"reward_threshold": [0, 1]}, "estimators": ["snips", "auto"]}
    assert dc.compare(study, repetitions=40, out=folder).table.equals(saved.table)
    assert (folder / "run.json").read_bytes() == manifest

    copy = shutil.copytree(folder, tmp_path / "copy")
    extended = dc.compare(study, repetitions=60, out=copy).table
    fresh = dc.compare(study, repetitions=60).table
    np.testing.assert_allclose(extended["mse", "coverage", "width"], fresh["mse", "coverage", "width"], rtol=1e-9)

    def without_auto(table):
        return table.filter(table["estimator"] != "auto").select("mse", "coverage", "width")

    again = dc.compare(folder, out=tmp_path / "new").table
    np.testing.assert_allclose(without_auto(again), without_auto(saved.table), rtol=1e-4)

    (folder / "table.parquet").unlink()
    from_checkpoints = dc.load(folder, unfinished=True).table
    np.testing.assert_allclose(from_checkpoints["mse"], saved.table["mse"])


def test_the_users_random_setting_moves_nothing():
    def run(noise):
        environment = dc.LinearBandit(actions=3, feature_noise=noise)
        return dc.population_moments(environment, upper=2, lower=2).table.select("target_value", "mse")

    with jax.threefry_partitionable(False):
        other = run(0.7 + 1e-7)  # Another environment, so that no remembered value serves.
    np.testing.assert_allclose(other, run(0.7), rtol=3e-6)


DEVICES_SCRIPT = """
import jax
import jax.numpy as jnp

from dcips_jax.engine.local import local_chunks
from dcips_jax.kernels.job import Job

class Where:
    capacity = 1
    held_numbers = 1

    def rows(self, stack, start, stop):
        return [jnp.zeros(())]

    def sums(self, rows, start, count, fixed):
        return {"device": rows.device.id}

def devices_used():
    job = Job(kernel=Where(), samplers=[None], fixed=[{}])
    return sorted({tally.sums["device"] for _, (tally,) in local_chunks(job, 0, 8, None)})

print(devices_used())
with jax.default_device(jax.devices()[2]):
    print(devices_used())
"""


def test_a_threads_settings_reach_the_pool(python):
    def read_configuration(_):
        return jax.default_device.value, jax.debug_nans.value

    with jax.default_device("cpu"), jax.debug_nans(True):
        seen = set(pool.map_on_threads(read_configuration, range(4)))
    assert seen == {("cpu", True)}

    assert python("-c", DEVICES_SCRIPT, JAX_NUM_CPU_DEVICES=4).stdout == "[0, 1, 2, 3]\n[2]\n"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "study", "key"),
    [
        ("sweep", {"estimators": ["snips"]}, "estimators"),
        ("sweep", {"lift": True}, "lift"),
        ("sweep", {"environment": {"user_repeat": 0.5}}, "user_repeat"),
        ("sweep", {"environment": {"unlogged_reward": 0.5}}, "unlogged_reward"),
        ("sweep", {"environment": {"model_quality": 0.5}}, "model_quality"),
        ("sweep", {"environment": {"kind": "slate"}, "generator": "fast"}, "generator"),
        ("compare", {"grid": {"upper": 2}}, "[grid]"),
        ("search", {"precision": 0.1}, "precision"),
        ("search", {"repetitions": 5}, "repetitions"),
        ("search", {"grid": {"lower": 2}}, "lower in [grid]"),
        ("population_moments", {"measures": "mae"}, "measures"),
    ],
)
def test_a_key_without_effect_is_said(command, study, key, caplog):
    options = {
        "sweep": {"repetitions": 2, **GRID},
        "compare": {"repetitions": 2, "estimators": []},
        "search": {"upper": [1.5, 5]},
        "population_moments": GRID,
    }
    run = getattr(dc, command)
    with without_notices("unreliable"):  # Two logs are.
        run(study, **options[command])

    assert len(caplog.messages) == 1
    assert caplog.messages[0].startswith(f"Warning: {key} has no effect: ")
