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

GRID = {"upper": "1.5,5,inf", "lower": "1,3,inf"}
SETTINGS = {"scale": 1.0}


def scaled(rewards, weights):
    return SETTINGS["scale"] * rewards.mean()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scaled(dc.Environment):
    def sample(self, key, rounds):
        return jnp.full(rounds, SETTINGS["scale"]), jnp.ones(rounds)


def test_a_changed_global_is_seen(monkeypatch):
    environment = Scaled()
    for scale in (1.0, 2.0):
        monkeypatch.setitem(SETTINGS, "scale", scale)
        table = dc.compare(environment, estimators=[scaled], repetitions=2).table
        assert (table["target_value"][0], table["bias"][1]) == pytest.approx((scale, scale**2 - scale))
        assert dc.sweep(environment, estimator=scaled, repetitions=2).table["mean"][0] == pytest.approx(scale**2)


def capped_at(upper):
    return lambda rewards, weights: dc.cips(rewards, weights, upper)


def test_a_folder_tells_two_closures_apart(tmp_path):
    def run(upper, repetitions=5):
        return dc.compare(
            dc.LinearBandit(), estimators={"cap": capped_at(upper)}, repetitions=repetitions, out=tmp_path
        )

    assert run(1).table.equals(run(1).table)
    with pytest.raises(dc.InputError, match="estimator 'cap' computes something else"):
        run(100)
    with pytest.raises(dc.InputError, match="estimator of your own"):
        dc.compare(tmp_path, out=tmp_path)

    # A folder from another JAX, or of format 1, has no digest to go by.
    manifest = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(manifest | {"code": None}))
    for _ in range(2):
        with pytest.raises(dc.InputError, match="made with other code"):
            run(100, 9)
    assert run(1, 9).table["repetitions"][0] == 9


def test_a_folder_sees_a_changed_environment(tmp_path, monkeypatch):
    dc.sweep(Scaled(), repetitions=2, out=tmp_path, **GRID)
    monkeypatch.setitem(SETTINGS, "scale", 3.0)
    with pytest.raises(dc.InputError, match=r"Scaled .* computes something else"):
        dc.sweep(Scaled(), repetitions=2, out=tmp_path, **GRID)


def test_sums_of_an_earlier_auto_open_but_are_never_extended(data, tmp_path, caplog):
    folder = shutil.copytree(data / "format_1_compare", tmp_path / "run")
    saved, before = dc.load(folder), (folder / "run.json").read_bytes()
    assert "earlier definition of auto" in caplog.text
    assert saved.pairs.height == 12
    study = {"environment": {"reward_threshold": [0, 1]}, "estimators": ["snips", "auto"]}
    assert dc.compare(study, repetitions=40, out=folder).table.equals(saved.table)
    with pytest.raises(dc.InputError, match=r"another definition of auto.*--out NEW"):
        dc.compare(study, repetitions=60, out=folder)
    assert (folder / "run.json").read_bytes() == before

    again = dc.compare(folder, out=tmp_path / "new").table
    unchanged = (
        table.filter(table["estimator"] != "auto")["mse", "coverage", "width"] for table in (again, saved.table)
    )
    np.testing.assert_allclose(*unchanged, rtol=1e-4)
    (folder / "table.parquet").unlink()
    np.testing.assert_allclose(dc.load(folder, unfinished=True).table["mse"], saved.table["mse"])


def test_the_users_random_setting_moves_nothing():
    def run(noise):
        environment = dc.LinearBandit(actions=3, feature_noise=noise)
        return dc.population_moments(environment, upper=2, lower=2).table

    with jax.threefry_partitionable(False):
        other = run(0.7 + 1e-7)  # Another environment, so that no remembered value serves.
    np.testing.assert_allclose(other["target_value", "mse"], run(0.7)["target_value", "mse"], rtol=3e-6)


def test_a_threads_settings_reach_the_pool(python):
    with jax.default_device("cpu"), jax.debug_nans(True):
        seen = set(pool.map_on_threads(lambda _: (jax.default_device.value, jax.debug_nans.value), range(4)))
    assert seen == {("cpu", True)}
    script = """
import jax, jax.numpy as jnp
from dcips_jax.engine.devices import local_chunks
class Where:
    def capacity(self): return 1
    def held_cells(self): return 1
    def sums(self, start, stop): return {"device": jnp.zeros(()).device.id}
print(sorted({sums["device"] for _, sums in local_chunks(Where(), 0, 8, None)}))
with jax.default_device(jax.devices()[2]):
    print({sums["device"] for _, sums in local_chunks(Where(), 0, 8, None)})
"""
    assert python("-c", script, JAX_NUM_CPU_DEVICES=4).stdout == "[0, 1, 2, 3]\n{2}\n"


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
        ("compare", {"precision": 0.1}, "precision"),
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
    }
    getattr(dc, command)(study, **options.get(command, GRID))
    assert [message.partition(" has no effect: ")[0] for message in caplog.messages] == [f"Warning: {key}"]
