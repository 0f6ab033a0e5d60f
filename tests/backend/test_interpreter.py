"""NumPy's run of a traced program against XLA's."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax.backend import interpreter


def awkward(x, index, matrix):
    slope = jax.grad(lambda x: jnp.where(x > 0, jnp.sqrt(jnp.abs(x)), x**3).sum() / jnp.clip(x, -1, 2).max())(x)
    return {
        "slope": slope,
        "picked": x[index] + x[::-2].sum(),
        "root": jnp.linalg.cholesky(matrix) @ x[:2].reshape(2, 1),
        "halved": jax.lax.div(index, 2 * jnp.ones_like(index)),
        "unknown": jnp.cumsum(jnp.tanh(x)),
        "infinite": jnp.maximum(1 / (x - x), x.argmin()),
    }


@pytest.mark.parametrize("index", [0, -3, 99])
@pytest.mark.parametrize("matrix", [[[2.0, 1], [1, 2]], [[1.0, 3], [3, 1]]])
def test_awkward_programs(index, matrix, x64):
    arguments = np.array([-2.0, 0.5, 2.0, 3.0, -0.1]), np.int64(index), np.array(matrix)
    found, expected = interpreter.small(awkward)(*arguments), jax.jit(awkward)(*arguments)
    assert {type(value) for value in found.values()} == {np.ndarray}
    chex.assert_trees_all_equal_shapes_and_dtypes(found, expected)
    chex.assert_trees_all_close(found, expected, rtol=1e-12)


def test_an_evaluation_compiles_only_its_passes_over_rows(log, compilations):
    jax.clear_caches()
    dc.evaluate(*log, estimators="tuned,capped_snips", constant_model=0.5)
    passes = ("first_pass", "_block_totals", "spreads", "_corner_totals", "_clipped_total", "<lambda>")
    assert {event["fun_name"] for event in compilations} <= {f"jit({name})" for name in passes}
    assert compilations
