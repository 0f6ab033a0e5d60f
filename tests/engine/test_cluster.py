"""Dask clusters: workers that die, come late or differ never change a table."""

import contextlib
import importlib
import io
import logging
import os
import signal
import sys

import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster
from polars.testing import assert_frame_equal
from test_runs import GRID, SWEEP, assert_same

import dcips_jax as dc
from dcips_jax.engine.folder import RunFolder
from experiments import simulated_logs

USERS_MODULE = """
import dataclasses, jax, jax.numpy as jnp, numpy as np
import dcips_jax as dc

TABLE = np.full(1000, {level})

def plain(rewards, weights):
    return jnp.asarray(TABLE)[weights.argmax()]

def called_back(rewards, weights):
    shape = jax.ShapeDtypeStruct((), jnp.float32)
    add = lambda x: np.float32(np.asarray(x) + TABLE[0])
    return jax.pure_callback(add, shape, rewards[0].astype(jnp.float32), vmap_method="expand_dims")

@dataclasses.dataclass(frozen=True, kw_only=True)
class Level(dc.Environment):
    def sample(self, key, rounds):
        return jax.random.choice(key, TABLE, (rounds,)), jnp.ones(rounds)
"""


@contextlib.contextmanager
def local_client(workers):
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_port=0,
        dashboard_address=None,
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@contextlib.contextmanager
def when_waiting_for_workers(act):
    """Call `act` with the warning that a run has no workers."""

    def watch(record):
        if "no workers" in record.getMessage():
            act(record)
        return True

    logger = logging.getLogger("dcips_jax")
    logger.addFilter(watch)
    try:
        yield
    finally:
        logger.removeFilter(watch)


@pytest.mark.slow
def test_a_cluster_keeps_the_same_repetitions():
    def detailed(rewards, weights):
        return {"estimate": rewards.mean(), "largest": weights.max()}

    study = {"environment": {"rounds": 50, "target_sharpness": [0.5, 1]}}
    options = {"estimators": ["snips", detailed], "repetitions": 3000, "measures": "all", "keep_estimates": True}
    with local_client(2) as client:
        there = dc.compare(study, scheduler=client, chunk_size=700, **options)

    here = dc.compare(study, **options)
    assert_frame_equal(there.repetitions, here.repetitions, check_exact=True)
    assert_frame_equal(there.table, here.table)


@pytest.mark.slow
def test_accelerators_size_their_own_tasks_whatever_the_client_is():
    study = {"environment": {"target_sharpness": np.linspace(0.5, 2, 16).tolist()}}
    options = {"estimators": ["snips"], "repetitions": 1000}
    reports = []
    with local_client(2) as client:
        client.run(simulated_logs.act_as_accelerators)
        table = dc.compare(study, scheduler=client, progress=lambda done, _: reports.append(done), **options).table
        simulated = sum(client.run(simulated_logs.take_count).values())

    assert 16_000 <= simulated <= 1.25 * 16_000
    assert np.diff(reports).tolist() == [500 * 300] * 31  # There is a task for each worker.
    assert_frame_equal(table, dc.compare(study, **options).table, rel_tol=1e-3)


@pytest.mark.slow
def test_a_run_resumes_from_a_client_of_another_kind(tmp_path, as_accelerator):
    def in_grid(rewards, weights):
        return dc.dcips_grid(rewards, weights, np.full(1, 2.0), np.ones(1))[0, 0]  # It has a form for each device.

    options = {"estimator": in_grid, "out": tmp_path}
    unbroken = dc.sweep(estimator=in_grid, repetitions=200).table
    with local_client(1) as client:
        dc.sweep(repetitions=100, scheduler=client, **options)
        digests = RunFolder(tmp_path).read_manifest()["code"]
        as_accelerator()
        resumed = dc.sweep(repetitions=200, scheduler=client, **options).table

    assert RunFolder(tmp_path).read_manifest()["code"] == digests
    assert_frame_equal(resumed, unbroken, rel_tol=1e-4)


CLIENT_BESIDE_A_CARD = """
import jax, dcips_jax as dc
from dcips_jax.backend import hardware

host, card = jax.devices()
jax.config.update("jax_default_device", card)
hardware.is_cpu = lambda device: device == host
hardware.adds_in_float64 = lambda device: used.add(device) or True
used = set()

def on_compile(event, duration, **details):
    if event.endswith("backend_compile_duration"):
        used.add(jax.default_device.value)

jax.monitoring.register_event_duration_secs_listener(on_compile)
dc.compare(dc.LinearBandit(), estimators=["psis"], repetitions=20, seed=1, scheduler="{address}")
print(used == {{host}})
"""


@pytest.mark.slow
def test_a_client_leaves_its_card_alone(python):
    """A second CPU device plays the card."""
    with local_client(1) as client:
        script = CLIENT_BESIDE_A_CARD.format(address=client.scheduler.address)
        assert python("-c", script, JAX_NUM_CPU_DEVICES=2).stdout.strip() == "True"


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(cli):
    """The dead worker restarts whenever it does, so nothing here may depend on which workers there are."""
    with local_client(2) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill(done, total):
            if victims and done > total / 5:
                os.kill(victims.pop(), signal.SIGKILL)

        result = dc.sweep(repetitions=20_001, chunk_size=500, scheduler=client, progress=kill, **GRID)
        assert_same(result.table, 20_001)
        assert not victims

        printed = cli(*SWEEP, "--repetitions", 900, "--format", "csv", "--scheduler", client.scheduler.address)
        assert_same(pl.read_csv(io.StringIO(printed.out)), 900)

        own = {"mean": lambda rewards, weights: rewards.mean()}
        on_cluster = dc.compare(dc.LinearBandit(), estimators=own, repetitions=300, scheduler=client)
        here = dc.compare(dc.LinearBandit(), estimators=own, repetitions=300)
        np.testing.assert_allclose(on_cluster.table["mse"], here.table["mse"], rtol=1e-8)


@pytest.mark.slow
def test_problems_and_a_users_preparation_travel_to_the_workers():
    def fitted(log):
        return dc.fit_rewards(log, folds=2)

    options = {"estimator": "dr", "problems": 7, "prepare": fitted, "repetitions": 50, "chunk_size": 9}
    with local_client(1) as client:
        on_cluster = dc.sweep(dc.Synthetic(), **options, scheduler=client)
    assert_frame_equal(on_cluster.table, dc.sweep(dc.Synthetic(), **options).table)


def test_a_worker_of_another_version_is_refused():
    def age():
        cluster_module = importlib.import_module("dcips_jax.engine.cluster")
        older = cluster_module.signature() | {"dcips-jax": "0.0.1"}
        cluster_module.signature = lambda: older

    with local_client(1) as client:
        client.run(age)
        with pytest.raises(dc.InputError, match=r"dcips-jax is 0\.0\.1 there"):
            dc.sweep(repetitions=5, scheduler=client, **GRID)


@pytest.mark.slow
def test_a_worker_that_joins_late_is_checked_for_the_users_code(tmp_path, monkeypatch):
    (tmp_path / "theirs.py").write_text(USERS_MODULE.format(level=1.0))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "theirs", raising=False)
    module = importlib.import_module("theirs")
    studies = [
        lambda **options: dc.sweep(estimator=module.plain, repetitions=5, **options),
        lambda **options: dc.compare(dc.LinearBandit(), estimators=[module.called_back], repetitions=5, **options),
        lambda **options: dc.sweep(module.Level(), repetitions=5, **GRID, **options),
    ]

    with local_client(0) as client, when_waiting_for_workers(lambda _: client.cluster.scale(1)):
        module.TABLE[:] = 2  # The worker's copy stays as the file has it.
        for run in studies:
            with pytest.raises(dc.InputError, match="computes something else on a worker"):
                run(scheduler=client)

        module.TABLE[:] = 1
        for run in studies:
            on_cluster = run(scheduler=client)
            here = run()
            np.testing.assert_allclose(on_cluster.table["mse"], here.table["mse"], rtol=1e-8)

        exec("def newer(rewards, weights): return rewards.mean()", vars(module))
        with pytest.raises(dc.InputError, match=r"worker cannot load .*newer"):
            dc.sweep(estimator=module.newer, repetitions=5, scheduler=client)


def test_a_run_without_workers_says_so():
    class GiveUpError(Exception):
        pass

    def give_up(record):
        raise GiveUpError(record.getMessage())

    with local_client(0) as client, when_waiting_for_workers(give_up), pytest.raises(GiveUpError, match="no workers"):
        dc.sweep(repetitions=5, scheduler=client, **GRID)


def test_without_the_extra_the_flag_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(dc.InputError, match=r'pip install "\.\[cluster\]"'):
        dc.sweep(scheduler="tcp://127.0.0.1:8786")
