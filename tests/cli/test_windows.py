"""What Windows does differently, imitated."""

import errno
import os
import sys
from pathlib import Path
from types import SimpleNamespace

import polars as pl
import pytest
import typer.core

import dcips_jax as dc
from dcips_jax import cli as command
from dcips_jax.tables import write

GRID = {"upper": "2,inf", "lower": "1,inf"}


@pytest.mark.parametrize("name", ["log[1].csv", "~/log[1].csv"])
def test_an_argument_is_not_expanded_as_a_glob(name, cli, tmp_path, monkeypatch, capsys):
    (tmp_path / "log[1].csv").write_text("reward,w\n1,1\n")
    (tmp_path / "log1.csv").write_text("reward,w\n1,1\n0,1\n")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(sys, "argv", ["dcips", "evaluate", name, "--weight-column", "w"])

    windows = SimpleNamespace(**vars(os))
    windows.name = "nt"
    monkeypatch.setattr(command, "os", windows)
    monkeypatch.setattr(typer.core, "os", windows)

    with pytest.raises(SystemExit):
        command.main()
    assert "Read 1 rows" in capsys.readouterr().err


@pytest.fixture
def held(monkeypatch):
    """By a file's name, how many more times a reader is found to have it open."""
    times = {}
    replace = Path.replace

    def refusing(source, target):
        for path in (source, target):
            if times.get(path.name, 0):
                times[path.name] -= 1
                raise PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    monkeypatch.setattr(write, "PAUSES", [0] * 5, raising=False)
    return times


def test_a_run_waits_for_a_reader(held, tmp_path):
    dc.sweep(repetitions=20, out=tmp_path, **GRID)
    held.update(dict.fromkeys(["run.json", "0.npz", "table.parquet", "table.csv"], 3))
    result = dc.sweep(repetitions=40, out=tmp_path, **GRID)
    assert not any(held.values())
    assert pl.read_csv(tmp_path / "table.csv").equals(result.table)


def test_a_table_that_stays_open_in_a_spreadsheet_fails_no_run(held, cli, tmp_path, caplog):
    dc.sweep(repetitions=20, out=tmp_path, **GRID)
    held["table.csv"] = 1000
    result = dc.sweep(repetitions=40, out=tmp_path, **GRID)
    assert dc.load(tmp_path).table.equals(result.table)
    assert "table.csv is open in another program" in caplog.text

    held.clear()
    cli("resume", tmp_path)
    assert pl.read_csv(tmp_path / "table.csv").equals(result.table)


def test_any_other_file_that_stays_open_is_named(held, tmp_path):
    held["run.json"] = 1000
    with pytest.raises(dc.InputError, match=r"run\.json is open in another program"):
        dc.sweep(repetitions=20, out=tmp_path, **GRID)
