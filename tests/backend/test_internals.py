"""A JAX that has moved its internals still gives the same results."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dcips_jax.backend import internals

WITHOUT_INTERNALS = """
import jax, jax.extend.core, jax.interpreters.partial_eval, optax

del jax.core.Tracer, jax.interpreters.partial_eval.dce_jaxpr
del jax.extend.core.Literal, jax.extend.core.subjaxprs
"""

SCRIPT = """
import json
import jax
import dcips_jax as dc
from dcips_jax.backend import internals

@dc.takes_log
def mine(log):
    return (log.rewards * log.weights.clip(max=3)).mean()

study = {"environment": {"target_sharpness": [0.5, 1], "user_rounds": 2}}
numbers = [
    *dc.sweep(study, upper=2, lower=2, repetitions=20).table["mse"],
    *dc.compare(dc.LinearBandit(), estimators=[mine], repetitions=20).table["mse"],
    *dc.evaluate([1, 0, 1, 1], [8, 1, 0.125, 1.5]).table["estimate"],
    float(jax.grad(lambda upper: dc.cips([1, 1], [8, 1], upper))(2.0)),
]
print(json.dumps([internals.largest_array(jax.make_jaxpr(lambda: 1)()), numbers]))
"""


def test_each_question_has_an_answer_under_this_jax():
    table = np.arange(300, dtype=np.float32)

    def function(read, unread):
        jnp.zeros((1000, 1000))
        return jax.jit(lambda: read[:, None] * table[None])()

    program = jax.make_jaxpr(function)(np.ones(2, np.float32), np.ones(2))
    assert internals.inputs_read(program) == [True, False]
    assert internals.largest_array(program) == 2 * 300 * 4
    assert any(np.array_equal(np.ravel(constant), table) for constant in internals.constants(program))
    assert internals.calls_back(program) is False
    assert internals.calls_back(jax.make_jaxpr(lambda x: jax.pure_callback(np.exp, x, x))(0.0))

    double, triple = (internals.opened(jax.make_jaxpr(lambda x, by=by: by * jax.nn.relu(x))(1.0)) for by in (2.0, 3.0))
    assert double.text == triple.text
    assert double.run(*triple.values, 5.0) == [15]

    draws = jax.make_jaxpr(jax.vmap(lambda key: jax.random.normal(key, (5, 3))))(jax.random.split(jax.random.key(0)))
    assert internals.random_bits(draws) == [((2,), (5, 3), 32)]
    assert internals.in_numpy(jax.make_jaxpr(jnp.exp)(0.0))(np.float32(0)) == [1]


@pytest.mark.slow
def test_results_do_not_need_the_internals(python):
    answer, expected = json.loads(python("-c", SCRIPT).stdout)
    no_answer, found = json.loads(python("-c", WITHOUT_INTERNALS + SCRIPT).stdout)
    assert (answer, no_answer) == (1, None)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.slow
def test_a_first_sweep_compiles_its_kernel_once(python):
    """A late import of JAX's internals would change the key of its cache, and so compile it again."""
    done = python("-c", "import dcips_jax as dc; dc.sweep(upper=2, lower=2, repetitions=20)", JAX_LOG_COMPILES=1)
    assert done.stderr.count("Compiling jit(_rows)") == 1
