"""A comparison's logs, drawn as blocks, are those that any other study draws."""

import jax
import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax.backend import numerics
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.kernels.compare import host_logs, log_buffer
from dcips_jax.kernels.compare.per_log import Wanted


@pytest.mark.parametrize("environment", [dc.LinearBandit(rounds=650, propensity_noise=0.1), dc.Slate(rounds=30)])
def test_blocks_join_into_the_samplers_logs(environment):
    sampler = Sampler.of(environment, seed=2**40 + 3)
    with numerics.fixed_numerics():
        (logs,) = host_logs.draw_logs(Stack.of([sampler]), (), Wanted(statistics=(), lift=False), 5, 24)
        expected = jax.jit(jax.vmap(sampler.log))(np.arange(5, 24))
    np.testing.assert_array_equal(logs.rounds.columns.rewards, expected.rewards)
    np.testing.assert_allclose(logs.rounds.columns.weights, expected.weights, rtol=1e-5)


def test_a_call_has_room_for_the_blocks_of_a_full_buffer():
    for rounds in range(2, 2**14 + 1):
        sampler = Sampler(simulator=None, key=None, rounds=rounds)
        assert log_buffer.capacity(rounds) * sampler.blocks <= host_logs._room(sampler.block_size)


@pytest.mark.slow
def test_long_logs_of_either_reward_share_every_program(compilations):
    dc.compare(dc.LinearBandit(rounds=1000), estimators=["snips"], repetitions=20)
    compilations.clear()
    dc.compare(dc.LinearBandit(rounds=10_000, reward="continuous"), estimators=["snips"], repetitions=20)
    assert compilations == []
