"""Compiled code is freed in time, and a callback sees the precision of its program."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax.backend import compiling
from dcips_jax.fingerprints import Pinned


def test_only_the_programs_that_were_used_last_are_kept(compilations):
    scale = compiling.jit(lambda factor, x: factor.value * x, own_code=True)
    backend = jax.devices()[0].client
    x = np.float32(1)

    def run(number):
        assert scale(Pinned(number, key=number), x) == number

    def live_after(numbers):
        for number in numbers:
            run(number)
        gc.collect()
        return len(backend.live_executables())

    kept = compiling.KEPT_PROGRAMS
    when_full = live_after(range(kept))
    later = live_after(range(kept, kept + 20))
    assert later <= when_full

    compilations.clear()
    run(kept)
    assert not compilations


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [300, 20_000])
def test_a_callback_may_return_the_logs_own_dtype(rounds):
    def in_numpy(rewards, weights):
        def mean(rewards, weights):
            return np.mean(np.asarray(rewards) * np.asarray(weights) / 3, axis=-1) * 3

        shape = jax.ShapeDtypeStruct((), rewards.dtype)
        value = jax.pure_callback(mean, shape, rewards, weights, vmap_method="broadcast_all")
        return value, value - 1, value + 1

    table = dc.compare(dc.LinearBandit(rounds=rounds), estimators=[in_numpy], repetitions=6 * 10**6 // rounds).table
    assert table["bias"][1] == pytest.approx(table["bias"][0], abs=1e-13)
    assert jnp.ones(1).dtype == np.float32


def test_what_is_materialised_is_computed_apart():
    def fusions(hold):
        program = jax.jit(lambda values: hold(values * 3 + 1) * values)
        return program.lower(np.ones(64, np.float32)).compile().as_text().count(" fusion(")

    assert fusions(lambda values: values) == 1
    assert fusions(compiling.materialise) > 1
