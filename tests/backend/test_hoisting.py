"""A hoisted function against the function itself."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from dcips_jax.backend.hoisting import hoist

SCALES = np.array([0.5, 2, 3], np.float32)


def by_both_ways(offset):
    def function(argument):
        shared = jnp.sin(offset + np.arange(4, dtype=np.float32))
        return {"mixed": jnp.exp(argument["scale"]) * shared, "shared": shared, "same": argument["scale"], "one": 1.0}

    finish, _ = hoist(function, {"scale": SCALES[0]})
    return jax.lax.map(finish, {"scale": SCALES}), jax.vmap(function)({"scale": SCALES})


def test_the_result_is_the_functions():
    chex.assert_trees_all_close(*jax.jit(by_both_ways)(0.3), rtol=1e-6)


def test_only_what_depends_on_the_argument_is_left_in_the_loop():
    (loop,) = [each for each in jax.make_jaxpr(by_both_ways)(0.3).eqns if each.primitive.name == "scan"]
    inside = {each.primitive.name for each in loop.params["jaxpr"].eqns}
    assert "exp" in inside
    assert "sin" not in inside


def test_an_effect_happens_in_every_turn():
    calls = []

    def function(scale):
        jax.debug.callback(lambda: calls.append(1))
        return scale

    finish, _ = hoist(function, SCALES[0])
    jax.lax.map(finish, SCALES)
    jax.effects_barrier()
    assert len(calls) == len(SCALES)
