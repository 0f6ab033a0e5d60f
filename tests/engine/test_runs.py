"""Run folders, interruptions, devices and clusters: none of them may change a table."""

import errno
import functools
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc

GRID = {"upper": "1.5,5,inf", "lower": "1,3,inf"}
SWEEP = ["sweep", "--upper", GRID["upper"], "--lower", GRID["lower"]]
COMMAND = ["-m", "dcips_jax", *SWEEP]


def assert_same(table, repetitions):
    expected = dc.sweep(repetitions=repetitions, **GRID).table
    np.testing.assert_allclose(table.to_numpy(), expected.to_numpy(), rtol=1e-8)


def snapshot(folder):
    """The content and the time of every file but the lock."""
    files = {}
    for path in folder.rglob("*"):
        if path.is_file() and path.name != ".lock":
            files[path] = (path.read_bytes(), path.stat().st_mtime_ns)
    return files


def test_a_run_is_saved_extended_and_loaded(tmp_path):
    dc.sweep(repetitions=500, out=tmp_path, **GRID)

    reports = []
    result = dc.sweep(repetitions=777, out=tmp_path, progress=lambda *report: reports.append(report), **GRID)
    assert reports == [(777 * 300, 777 * 300)]
    assert_same(result.table, 777)

    loaded = dc.load(tmp_path)
    assert loaded.table.equals(result.table)
    assert loaded.study == result.study
    assert pl.read_csv(tmp_path / "table.csv").equals(result.table)

    manifest = json.loads((tmp_path / "run.json").read_text())
    assert manifest.keys() > {"format", "repetitions", "generator", "device", "versions", "study"}
    assert manifest["format"] == 2
    assert manifest["finished"] is True


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"rounds": 10}, "rounds is 300 there and 10 here"),
        ({"upper": "2"}, "upper has 3 entries there and 1 here"),
        ({"repetitions": 5}, "already holds 50"),
    ],
)
def test_another_study_leaves_the_folder_untouched(tmp_path, change, message):
    dc.sweep(repetitions=50, out=tmp_path, **GRID)
    before = snapshot(tmp_path)

    options = {"repetitions": 50} | GRID | change
    with pytest.raises(dc.InputError, match=message):
        dc.sweep(out=tmp_path, **options)
    assert snapshot(tmp_path) == before


def test_an_estimator_with_other_arguments_is_another_study(tmp_path):
    def run(upper):
        estimators = {"cap": functools.partial(dc.cips, upper=upper)}
        return dc.compare(dc.LinearBandit(), estimators=estimators, repetitions=5, out=tmp_path)

    assert run(1).table.equals(run(1).table)
    with pytest.raises(dc.InputError, match="upper is 1 there and 100 here"):
        run(100)


def test_a_users_own_file_is_not_overwritten(tmp_path):
    (tmp_path / "table.csv").write_text("mine")
    with pytest.raises(dc.InputError, match="not a run folder"):
        dc.sweep(repetitions=5, out=tmp_path, **GRID)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def cut_short(content):
    return content[: len(content) // 2]


def overwrite_some_bytes(content):
    return content[:900] + b"\xff" * 9 + content[909:]


@pytest.mark.parametrize("damage", [cut_short, overwrite_some_bytes])
def test_a_damaged_checkpoint_costs_only_the_work_since_the_last(tmp_path, damage, caplog):
    for repetitions in (100, 200):
        dc.sweep(repetitions=repetitions, out=tmp_path, **GRID)
    checkpoint = tmp_path / "checkpoints" / "0.npz"
    checkpoint.write_bytes(damage(checkpoint.read_bytes()))

    reports = []

    def report(done, total):
        reports.append(done)

    result = dc.sweep(repetitions=200, out=tmp_path, chunk_size=50, progress=report, **GRID)
    assert "0.npz is damaged" in caplog.text
    assert reports == [150 * 300, 200 * 300]
    assert_same(result.table, 200)


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, monkeypatch, caplog):
    dc.sweep(repetitions=100, out=tmp_path, **GRID)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def fill_the_disk(done, total):
        monkeypatch.setattr(os, "fsync", full)

    before = snapshot(tmp_path / "checkpoints")
    with pytest.raises(dc.InputError, match=r"No space left.*resume"):
        dc.sweep(repetitions=200, out=tmp_path, progress=fill_the_disk, **GRID)
    monkeypatch.undo()

    assert snapshot(tmp_path / "checkpoints") == before
    assert_same(dc.load(tmp_path).table, 100)
    assert "its extension to 200 is unfinished" in caplog.text
    assert_same(dc.sweep(repetitions=200, out=tmp_path, **GRID).table, 200)


@pytest.mark.slow
def test_signals_and_a_second_process(tmp_path):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background run would pass on an ignored Ctrl-C.
    checkpoint = tmp_path / "checkpoints" / "0.npz"
    command = [sys.executable, *COMMAND, "--repetitions", "100000000", "--out", tmp_path]

    done = 0
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM):
        before = checkpoint_time(checkpoint)
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                while checkpoint_time(checkpoint) <= before:
                    assert process.poll() is None, process.stderr.read()
                    time.sleep(0.02)
                with pytest.raises(dc.InputError, match=r"Another process.*delete .*\.lock"):
                    dc.sweep(repetitions=10**8, out=tmp_path, **GRID)
            finally:
                process.send_signal(stop)
            said = process.stderr.read()

        assert "Traceback" not in said
        assert (f"Resuming {tmp_path}: {done:,} of" in said) == bool(done)
        assert ("Finished work is saved" in said) == (stop != signal.SIGKILL)

        # A kill can fall between the two renames of a checkpoint, and leave only the previous one.
        done = dc.load(tmp_path, unfinished=True).table["repetitions"][0]

    with pytest.raises(dc.InputError, match="unfinished"):
        dc.load(tmp_path)
    assert_same(dc.sweep(repetitions=done + 10, out=tmp_path, **GRID).table, done + 10)


@pytest.mark.slow
def test_kept_repetitions_survive_a_kill(tmp_path):
    (tmp_path / "study.toml").write_text('estimators = ["snips"]\nkeep_estimates = true\n[environment]\nrounds = 300')
    folder = tmp_path / "run"
    command = ["-m", "dcips_jax", "compare", tmp_path / "study.toml", "--repetitions", "8000000", "--out", folder]
    with subprocess.Popen([sys.executable, *command]) as process:
        while not checkpoint_time(folder / "checkpoints" / "0.npz") and process.poll() is None:
            time.sleep(0.02)
        process.kill()

    so_far = dc.load(folder, unfinished=True).repetitions
    repetitions = so_far.height // 2 + 100
    unbroken = dc.compare(tmp_path / "study.toml", repetitions=repetitions).repetitions
    assert so_far.equals(unbroken[:-200])
    dc.compare(folder, repetitions=repetitions, out=folder)
    assert dc.load(folder).repetitions.equals(unbroken)


def checkpoint_time(path):
    try:
        return path.stat().st_mtime_ns
    except FileNotFoundError:
        return 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["format_1_sweep", "released_rivals", "format_2_sweep", "format_2_compare"])
def test_saved_folders_open_and_extend_from_their_own_description(name, data, tmp_path):
    folder = shutil.copytree(data / name, tmp_path / "run")
    saved = dc.load(folder)
    run = getattr(dc, saved.study["command"])
    stored = saved.table
    again = run(folder).table
    if "estimator" in stored.columns:  # `auto` has been revised since these folders were saved.
        stored = stored.filter(pl.col("estimator") != "auto")
        again = again.filter(pl.col("estimator") != "auto")
    np.testing.assert_allclose(stored["mse"], again["mse"], rtol=1e-4)

    reports = []
    extended = run(folder, repetitions=60, out=folder, chunk_size=20, progress=lambda *report: reports.append(report))
    assert len(reports) == len(saved.study["settings"])
    np.testing.assert_allclose(extended.table["mse"], run(folder, repetitions=60).table["mse"], rtol=1e-4)


def test_format_1_extends_by_its_original_command(data, tmp_path):
    folder = shutil.copytree(data / "format_1_sweep", tmp_path / "run")
    study = {"environment": {"reward_threshold": [0, 1]}}

    extended = dc.sweep(study, repetitions=60, out=folder, **GRID)
    fresh = dc.sweep(study, repetitions=60, **GRID)
    np.testing.assert_allclose(extended.table["mse"], fresh.table["mse"], rtol=1e-4)


@pytest.mark.slow
def test_released_seeds_keep_their_tables(data):
    released = pl.read_csv(data / "released_tables.csv")
    study = {
        "linear": dc.LinearBandit(rounds=1100, actions=20, reward="continuous"),
        "ranking": dc.Ranking(),
        "whole list": dc.Ranking(estimator="whole_list"),
        "slate": dc.Slate(),
        "iris": dc.Classification(dataset="iris"),
    }
    table = dc.sweep(study, repetitions=20, seed=2**40 + 7, **GRID).table
    np.testing.assert_allclose(table["mean", "variance", "target_value"], released, rtol=1e-4)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "run.json").write_text('{"format": 99, "study": {"command": "sweep"}}')
    with pytest.raises(dc.InputError, match=r"format 99.*upgrade"):
        dc.load(tmp_path)


@pytest.mark.slow
def test_four_devices(python, tmp_path):
    done = python(*COMMAND, "--repetitions", 3001, "--format", "csv", "--out", tmp_path, JAX_NUM_CPU_DEVICES=4)

    manifest = json.loads((tmp_path / "run.json").read_text())
    assert manifest["device"].startswith("4 x")
    assert_same(pl.read_csv(io.StringIO(done.stdout)), 3001)
