"""What an accelerator's calls simulate, how devices share them, and how they shrink to the memory."""

import collections
import json
import logging
import pickle
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from polars.testing import assert_frame_equal

import dcips_jax as dc
from dcips_jax.backend import hardware
from dcips_jax.environments.streams import Sampler
from dcips_jax.kernels.calls import Calls
from dcips_jax.kernels.sweep.kernel import SweepKernel
from experiments.simulated_logs import counting

GRID = {"upper": [2, 5], "lower": [2, 5]}

FOUR_DEVICES = """
import json, numpy as np, dcips_jax as dc
from experiments import simulated_logs as counted

def by_device(*study, **options):
    counted.BY_DEVICE.clear()
    table = dc.sweep(*study, upper=2, lower=2, **options).table
    return [counted.BY_DEVICE[device] for device in range(4)], table["mse"].to_list()

few_logs = {"environment": {"target_sharpness": np.linspace(0.5, 2, 16).tolist()}, "repetitions": 100}
expected = dc.sweep(few_logs, upper=2, lower=2).table["mse"].to_list()
counted.act_as_accelerators()
print(json.dumps([by_device()[0], by_device(repetitions=100)[0], *by_device(few_logs), expected]))
"""


def study_of(settings):
    return {"environment": {"actions": 2, "target_sharpness": np.linspace(0.5, 2, settings).tolist()}}


def test_no_range_is_padded_by_an_eighth():
    for logs in [*range(1, 3000), 16_385, 40_000, 10**6]:
        size = Calls().next_size(logs, capacity=2**14)
        assert size.logs <= size.capacity < 1.125 * size.logs


def test_the_stages_of_a_precision_share_a_few_sizes():
    capacities = {Calls(is_staged=True).next_size(logs, capacity=2**14).capacity for logs in range(1, 40_000, 7)}
    assert len(capacities) <= 15


@pytest.mark.slow
@pytest.mark.parametrize(("settings", "logs", "chunk_size"), [(1, 873, None), (16, 2000, 873), (21, 17_000, None)])
def test_little_more_is_simulated_than_is_asked_for(settings, logs, chunk_size, as_accelerator, monkeypatch):
    options = {"repetitions": logs, "rounds": 20, **GRID}
    expected = dc.sweep(study_of(settings), **options).table

    as_accelerator()
    simulated = collections.Counter()
    monkeypatch.setattr(Sampler, "block", counting(Sampler.block, simulated))
    table = dc.sweep(study_of(settings), chunk_size=chunk_size, **options).table
    assert settings * logs <= simulated.total() <= 1.13 * settings * logs
    assert_frame_equal(table, expected, rel_tol=1e-3)


@pytest.mark.slow
def test_devices_share_the_repetitions_or_else_the_settings(python):
    printed = python("-c", FOUR_DEVICES, JAX_NUM_CPU_DEVICES=4).stdout
    default, small, few_logs, mse, expected = json.loads(printed)
    assert default == [2561, 2560, 2560, 2560]
    assert small == [105, 0, 0, 0]
    assert few_logs == [4 * 104 + 16, 4 * 104, 4 * 104, 4 * 104]
    np.testing.assert_allclose(mse, expected, rtol=1e-3)


@pytest.mark.parametrize(("gigabytes", "budget"), [(60, 2**31), (6, 2**28)])
def test_the_budget_follows_the_memory(gigabytes, budget, monkeypatch):
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": gigabytes * 10**9}

    monkeypatch.setattr(hardware, "devices", lambda: (Card(),))
    assert hardware.budget() == budget
    assert hardware.CALLS_IN_FLIGHT * hardware.bytes_per_call() <= gigabytes * 10**9


@pytest.fixture
def card(as_accelerator, monkeypatch):
    """It runs out of memory in a sweep's call of over `most_logs`, and notes the capacity of each call that ends."""
    card = SimpleNamespace(most_logs=np.inf, capacities=[], failures=0, expected=dc.sweep(repetitions=1000, **GRID))
    rows = SweepKernel.rows

    def limited_rows(kernel, *arguments):
        if kernel.capacity > card.most_logs:
            card.failures += 1
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        found = rows(kernel, *arguments)
        card.capacities.append(kernel.capacity)
        return found

    as_accelerator()
    monkeypatch.setattr(SweepKernel, "rows", limited_rows)
    return card


@pytest.mark.slow
def test_a_call_that_runs_out_of_memory_is_halved_for_good(card, caplog):
    caplog.set_level(logging.INFO, "dcips_jax")
    card.most_logs = 300
    table = dc.sweep({"first": dc.LinearBandit()}, repetitions=1000, **GRID).table
    assert (card.failures, card.capacities) == (2, [1, 256, 256, 256, 256])
    assert "halved" in caplog.text
    assert_frame_equal(table.drop("scenario"), card.expected.table, rel_tol=1e-3)


@pytest.mark.slow
def test_a_call_is_halved_before_it_runs_if_its_program_needs_too_much(card, monkeypatch, compilations):
    """The budget is ample here, so only the compiler's own count can stop it."""
    monkeypatch.setattr(hardware, "budget", lambda: 2**30)
    monkeypatch.setattr(hardware, "memory_limit", lambda device: 2**25)
    table = dc.sweep(repetitions=1000, **GRID).table

    capacity = card.capacities[-1]
    assert 16 <= capacity <= hardware.bytes_per_call() // (300 * 8 * 2 * 4)  # Each log has so many bytes of normals.
    assert [each["fun_name"] for each in compilations].count("jit(_rows)") == 2 + np.log2(1024 / capacity)
    assert_frame_equal(table, card.expected.table, rel_tol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rows", "jumps"])
def test_a_passing_failure_before_the_repetitions_costs_nothing(method, card, monkeypatch):
    usual = getattr(SweepKernel, method)

    def fail_once(*arguments):
        monkeypatch.setattr(SweepKernel, method, usual)
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory.")

    monkeypatch.setattr(SweepKernel, method, fail_once)
    table = dc.sweep(repetitions=1000, **GRID).table
    assert card.capacities == [1, 1024]
    assert_frame_equal(table, card.expected.table, rel_tol=1e-3)


def test_a_worker_remembers_its_halving_from_batch_to_batch():
    sent = pickle.dumps(Calls())
    received = pickle.loads(sent)
    received.halve(received.next_size(1000, capacity=2**14), MemoryError())
    assert pickle.loads(sent).next_size(1000, capacity=2**14).logs == 500
    assert pickle.loads(pickle.dumps(Calls())).next_size(1000, capacity=2**14).logs == 1000


def test_a_log_that_never_fits_is_refused(card):
    card.most_logs = 0
    with pytest.raises(dc.InputError, match="Even one log does not fit"):
        dc.sweep(repetitions=1000, **GRID)
