"""A user's environments and estimators that read values of every kind, and seeded changes to each of those.

As a script, it prints the result after each change, from a process that never ran the study before it.
"""

import dataclasses
import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np

import dcips_jax as dc


@dataclasses.dataclass(frozen=True, kw_only=True)
class Catalogue(dc.Environment):
    """Each round shows a random item, which is clicked at its rate. A reward is `origin` plus the click."""

    rates: np.ndarray
    origin: float = 0.0

    def sample(self, key, rounds):
        item_key, click_key, weight_key = jax.random.split(key, 3)
        item = jax.random.randint(item_key, (rounds,), 0, len(self.rates))
        clicks = jax.random.uniform(click_key, (rounds,)) < jnp.asarray(self.rates)[item]

        rewards = self.origin + clicks.astype(float)
        weights = 2 * jax.random.uniform(weight_key, (rounds,))
        return rewards, weights


def lookup(table):
    """An estimator that returns an entry of the table."""
    return lambda rewards, weights: jnp.asarray(table)[weights.argmax()]


def through_callback(table):
    """The same, by way of Python."""

    def entry(index):
        return np.float32(table[np.asarray(index)])

    def estimator(rewards, weights):
        shape = jax.ShapeDtypeStruct((), jnp.float32)
        index = weights.argmax().astype(jnp.int32)
        return jax.pure_callback(entry, shape, index, vmap_method="expand_dims")

    return estimator


def directly(values):
    return lambda x: (x * values).sum()


def as_python_float(values):
    return lambda x: x * float(values.sum())


def on_the_device(values):
    def read(x):
        with jax.ensure_compile_time_eval():
            array = jnp.array(values)
        return (x * array).sum()

    return read


def under_jit(values):
    return jax.jit(directly(values))


def in_a_loop(values):
    def step(total, _):
        return total + float(values.sum()), None

    return lambda x: jax.lax.scan(step, x, length=2)[0]


def in_a_callback(values):
    def add(x):
        return np.float32(np.asarray(x) + values.sum())

    shape = jax.ShapeDtypeStruct((), jnp.float32)
    return lambda x: jax.pure_callback(add, shape, x.astype(jnp.float32), vmap_method="expand_dims")


#: How the values are read, and how many there are. 128 float64 values are the most that JAX writes into a program.
WAYS = {
    "scalar": (as_python_float, 1),
    "short array": (directly, 128),
    "long array": (directly, 129),
    "device array": (on_the_device, 50_000),
    "jitted helper": (under_jit, 2000),
    "loop body": (in_a_loop, 3),
    "callback": (in_a_callback, 3),
}

#: What reads the values, and in which way.
CASES = [*itertools.product(["environment", "estimator"], WAYS), ("nested field", "long array")]

#: The functions that the environment and the estimator call, which `set_up` replaces.
GLOBALS = {}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading(dc.Environment):
    """An environment whose rewards depend on a global function and on a nested field."""

    parameters: dict

    def sample(self, key, rounds):
        read = GLOBALS["environment"]
        level = read(jax.random.uniform(key, minval=1, maxval=2))
        scale = self.parameters["layers"][0]["scale"]

        reward = (level * scale).sum()
        return jnp.full(rounds, reward), jnp.ones(rounds)


def estimator(rewards, weights):
    return GLOBALS["estimator"](rewards[0])


def set_up(case):
    """A function that runs a study, and one that changes one random entry of what that study reads, in place."""
    reader, way = case
    make_reader, size = WAYS[way]
    random = np.random.default_rng(CASES.index(case))
    values = random.uniform(1, 2, size)

    GLOBALS.update(environment=jnp.abs, estimator=jnp.abs)
    GLOBALS[reader] = make_reader(values)

    scale = values if reader == "nested field" else 1.0
    environment = Reading(parameters={"layers": [{"scale": scale}]}, rounds=4)

    def run(**options):
        table = dc.sweep(environment, estimator=estimator, repetitions=3, **options).table
        return list(table["mean", "target_value"].row(0))

    def change():
        values[random.integers(size)] += random.uniform(0.5, 2)

    return run, change


def result_after_change(case):
    run, change = set_up(case)
    change()
    return run()


if __name__ == "__main__":
    print(json.dumps([result_after_change(case) for case in CASES]))
