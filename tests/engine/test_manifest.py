"""A `run.json` that has been damaged is refused by name, or else still serves. It never gives a traceback."""

import contextlib
import copy
import json
import shutil

import pytest

import dcips_jax as dc
from dcips_jax.engine.resumption import lock_folder
from dcips_jax.studies.compare.plan import ComparePlan
from dcips_jax.studies.montecarlo.run_record import record_of
from dcips_jax.studies.spec.study import resolve
from dcips_jax.studies.sweep.plan import SweepPlan

MISSING = object()


def paths(value, path=()):
    """The way to every key, at any depth. Of a list, only the first entry is followed."""
    if isinstance(value, list) and value:
        yield from paths(value[0], (*path, 0))
    elif isinstance(value, dict):
        for key, item in value.items():
            yield (*path, key)
            yield from paths(item, (*path, key))


def damaged(manifest, path, value):
    manifest = copy.deepcopy(manifest)
    *way, last = path
    parent = manifest
    for step in way:
        parent = parent[step]

    if value is MISSING:
        del parent[last]
    else:
        parent[last] = value
    return manifest


def resume_but_for_simulating(folder, command):
    plan = (SweepPlan if command == "sweep" else ComparePlan).of(resolve(folder))
    with lock_folder(folder, record_of(plan, keeps=False), on_cluster=False):
        pass


@pytest.mark.slow
@pytest.mark.parametrize("value", [MISSING, None], ids=["missing", "null"])
@pytest.mark.parametrize("name", ["format_1_sweep", "format_1_compare", "format_2_sweep", "format_2_compare"])
def test_no_key_can_be_lost_to_give_a_traceback(name, value, data, tmp_path):
    folder = shutil.copytree(data / name, tmp_path / "run")
    manifest = json.loads((folder / "run.json").read_text())

    refusals = 0
    for path in paths(manifest):
        (folder / "run.json").write_text(json.dumps(damaged(manifest, path, value)))
        with contextlib.suppress(dc.InputError):
            dc.load(folder).summary()
        try:
            resume_but_for_simulating(folder, manifest["study"]["command"])
        except dc.InputError:
            refusals += 1
    assert refusals >= 10


@pytest.mark.parametrize("path", [("repetitions",), ("versions",), ("study", "settings"), ("study", "grid")])
def test_the_command_names_the_missing_key(path, data, tmp_path, cli):
    folder = shutil.copytree(data / "format_2_sweep", tmp_path / "run")
    manifest = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(damaged(manifest, path, MISSING)))

    done = cli("resume", folder)
    assert done.code == 2
    assert "run.json is damaged" in done.err
    assert f"`{path[-1]}`" in done.err
