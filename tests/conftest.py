import contextlib
import gc
import io
import logging
import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import polars as pl
import pytest
from hypothesis import settings

from dcips_jax.backend import hardware
from dcips_jax.cli import main
from dcips_jax.cli.cache import trim_cache

CACHE_BYTES = 2**30

settings.register_profile("quick", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("quick")
jax.config.update("jax_numpy_rank_promotion", "raise")

# Every core has a worker already, so splitting a program to compile it on several only adds work.
os.environ["XLA_FLAGS"] = f"--xla_cpu_parallel_codegen_split_count=1 {os.environ.get('XLA_FLAGS', '')}"

# Tracing makes millions of lasting objects, which the collector would visit again and again.
gc.set_threshold(1_000_000, 20, 20)


@pytest.fixture(scope="session", autouse=True)
def private_cache(pytestconfig):
    """One compilation cache for all workers, their subprocesses and later runs. `pytest --cache-clear` empties it."""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if not folder:
        folder = str(pytestconfig.cache.mkdir("compiled"))
        trim_cache(Path(folder), CACHE_BYTES)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", folder)
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        yield


@pytest.fixture(scope="module", autouse=True)
def bounded_compiled_code():
    """What the tests compile themselves takes memory maps too, and XLA crashes at Linux's usual limit of 65,530."""
    yield
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        jax.clear_caches()


@pytest.fixture
def as_accelerator(monkeypatch):
    """A function that has the CPU take the accelerator's form, for the rest of the test."""

    def switch():
        jax.clear_caches()
        monkeypatch.setattr(hardware, "is_cpu", lambda device: False)

    yield switch
    jax.clear_caches()


@pytest.fixture(scope="session")
def data():
    return Path(__file__).parent / "data"


@pytest.fixture(scope="session")
def reference(data):
    """Read a table of numbers from the folder of test data."""

    def read(name):
        return pl.read_csv(data / name, infer_schema=False).cast(pl.Float64)

    return read


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def log():
    """Binary rewards that rise with log-normal weights of mean 1."""
    rng = np.random.default_rng(0)
    weights = np.exp(1.2 * rng.standard_normal(400) - 0.72)
    rates = 0.3 + 0.4 * weights / (1 + weights)
    rewarded = rng.random(400) < rates
    return rewarded.astype(float), weights


@pytest.fixture
def cli():
    """Run `dcips` in this process, and return its exit code, output and errors as `code`, `out` and `err`."""

    def run(*arguments):
        out = io.StringIO()
        err = io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return SimpleNamespace(code=stop.value.code, out=out.getvalue(), err=err.getvalue())

    yield run

    logging.getLogger("dcips_jax").handlers.clear()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


@pytest.fixture(scope="session")
def python():
    """Run a new interpreter. A variable set to None is removed."""

    def run(*arguments, **variables):
        command = [sys.executable, *map(str, arguments)]
        all_variables = os.environ | variables
        environment = {name: str(value) for name, value in all_variables.items() if value is not None}

        done = subprocess.run(command, capture_output=True, text=True, env=environment)
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.fixture
def compilations():
    """A list that grows by one for each compilation."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
