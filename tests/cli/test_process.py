"""The command as a process: signals, streams and the compilation cache."""

import logging
import os

import pytest

from dcips_jax.cli.cache import trim_cache
from dcips_jax.cli.runtime import printing_notices
from dcips_jax.errors import inform


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_inside_the_garbage_collector_is_not_lost(name, python):
    script = f"""
import gc, signal, time
from dcips_jax.cli.runtime import stopping_on_signals
signal.signal(signal.SIGINT, signal.default_int_handler)

def signal_once(*_):
    gc.callbacks.clear()
    signal.raise_signal(signal.{name})

try:
    with stopping_on_signals():
        gc.callbacks.append(signal_once)
        gc.collect()
        for _ in range(3000):
            time.sleep(0.01)
except SystemExit as stop:
    print(stop.code)
"""
    assert python("-c", script).stdout == "130\n"


def test_notices_are_printed_while_a_command_runs_and_only_then(capsys, caplog):
    caplog.set_level(logging.WARNING, "dcips_jax")

    inform("test", "before")
    with printing_notices():
        inform("test", "during")
    inform("test", "after")

    assert capsys.readouterr().err == "during\n"


@pytest.mark.slow
def test_a_name_that_the_terminal_cannot_encode(python, tmp_path):
    (tmp_path / "study.toml").write_text('[[scenario]]\nname = "\u03c3"', encoding="utf-8")
    done = python("-m", "dcips_jax", "sweep", tmp_path / "study.toml", "--repetitions", 2, PYTHONIOENCODING="cp1252")
    assert r"\u03c3" in done.stdout


def test_the_cache_keeps_its_newest_entries(tmp_path):
    for age in range(5):
        entry = tmp_path / f"{age}-cache"
        entry.write_bytes(bytes(100))
        last_used = 1000 - age
        os.utime(entry, (last_used, last_used))

    trim_cache(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0-cache", "1-cache"]


@pytest.mark.slow
def test_a_damaged_cache_entry_costs_one_recompile(python, tmp_path):
    script = """
import jax
from dcips_jax.cli.cache import enable_compilation_cache
enable_compilation_cache()
print(jax.jit(lambda x: x + 1)(1))
"""
    python("-c", script, JAX_COMPILATION_CACHE_DIR=tmp_path)

    (entry,) = tmp_path.glob("*-cache")
    damaged = entry.read_bytes()[:50]
    entry.write_bytes(damaged)

    done = python("-c", script, JAX_COMPILATION_CACHE_DIR=tmp_path)
    assert done.stdout == "2\n"
    assert done.stderr == ""
    assert entry.read_bytes() != damaged


def test_tables_fit_80_columns_and_help_is_grouped(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    out = cli("sweep", "--upper", "1.5,5,inf", "--lower", "1,3,inf", "--repetitions", 300, "--measures", "all").out
    assert max(map(len, out.splitlines())) <= 80
    assert "error_q95" in out
    assert "\nWhat a row is:\n  --cluster-column" in cli("evaluate", "--help").out
