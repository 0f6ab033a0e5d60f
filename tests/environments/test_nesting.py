"""Fields that hold containers: their JAX arrays are leaves, and all else in them is plain Python."""

import collections
import dataclasses
import logging
import types
from collections.abc import Callable
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcips_jax as dc

KEY = jax.random.key(0)
Pair = collections.namedtuple("Pair", ["slope", "name"])


@dataclasses.dataclass(frozen=True)
class Record:
    slope: jax.Array
    name: str = "plain"


class Plain:
    def __init__(self, slope):
        self.layers = [Record(slope)]
        self.logger = logging.getLogger(__name__)  # It reaches every other logger, and they all reach it.


class Settings(dict):
    pass


class Module(equinox.Module):
    slope: jax.Array
    activation: Callable = jnp.square


@jax.tree_util.register_pytree_node_class
class Bookkeeping:
    """As a flax module has: a node without leaves, of which no two instances are equal."""

    def tree_flatten(self):
        return (), None

    @classmethod
    def tree_unflatten(cls, *_):
        return cls()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Holder(dc.Environment):
    held: Any
    read: Callable

    def sample(self, key, rounds):
        return jnp.full(rounds, self.read(self.held)), jnp.ones(rounds)


def value(environment):
    return dc.simulate(KEY, environment, dc.ips, 2).mean()


# For each kind of container, how to put an array into it and how to get it out again.
CONTAINERS = {
    "dict": (lambda x: {"layers": [{"slope": x}], "name": "net", 3: None}, lambda held: held["layers"][0]["slope"]),
    "list": (lambda x: [Bookkeeping(), x, 0.5], lambda held: held[1]),
    "named tuple": (lambda x: Pair(x, "pair"), lambda held: held.slope),
    "dataclass": (Record, lambda held: held.slope),
    "namespace": (lambda x: types.SimpleNamespace(slope=x), lambda held: held.slope),
    "plain object": (Plain, lambda held: held.layers[0].slope),
    "dict subclass": (lambda x: Settings(slope=x), lambda held: held["slope"]),
    "module": (Module, lambda held: held.slope),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_nested_arrays_have_gradients_and_batch(name):
    wrap, unwrap = CONTAINERS[name]

    def sum_of_squares(held):
        return (unwrap(held) ** 2).sum()

    first = Holder(held=wrap(jnp.array([1.0, 3.0])), read=sum_of_squares)
    second = Holder(held=wrap(jnp.array([2.0, 3.0])), read=sum_of_squares)

    gradient = jax.jit(jax.grad(value))(first)
    np.testing.assert_allclose(unwrap(gradient.held), [2, 6], rtol=1e-5)
    stepped = jax.tree.map(lambda leaf, slope: leaf - slope / 2, first, gradient)
    assert value(stepped) == pytest.approx(0, abs=1e-6)

    both = jax.tree.map(lambda *leaves: jnp.stack(leaves), first, second)
    np.testing.assert_allclose(jax.vmap(value)(both), [10, 13], rtol=1e-5)
    assert dc.sweep(first, upper=1, lower=1, repetitions=2).table["mean"][0] == pytest.approx(10)


def test_python_still_reads_the_settings_beside_them():
    def read(held):
        assert list(held) == ["scale", "depth", "order", "bias"]
        if held["scale"] > 1:
            return sum(held["scale"] for _ in range(held["depth"])) + int(held["order"][0]) + held["bias"]
        return 0.0

    held = {"scale": 2.0, "depth": 3, "order": np.array([4, 0]), "bias": jnp.array(0.5)}
    assert jax.jit(value)(Holder(held=held, read=read)) == pytest.approx(10.5)


def test_counts_and_masks_are_leaves_only_beside_floats():
    def read_in_python(held):
        return jnp.ones(3)[held["mask"]].sum() * int(held["count"])

    settings = {"mask": jnp.array([True, False, True]), "count": jnp.array(2)}
    environment = Holder(held=settings, read=read_in_python)
    assert jax.jit(value)(environment) == 4

    batch = {"rates": jnp.array([[1.0, 2.0], [3.0, 4.0]]), "item": jnp.array([1, 0])}
    environment = Holder(held=batch, read=lambda held: held["rates"][held["item"]])
    assert jax.vmap(value)(environment).tolist() == [2, 3]


def test_a_leaf_is_known_by_its_path():
    ((path, _),) = jax.tree.leaves_with_path(Holder(held={"layers": [jnp.ones(2)]}, read=len))
    assert jax.tree_util.keystr(path) == ".held['layers'][0]"


def test_a_static_field_has_no_leaves():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Fixed(Holder):
        held: Any = dataclasses.field(metadata={"static": True})

    environment = Fixed(held={"count": jnp.array(3)}, read=lambda held: float(held["count"]))
    assert not jax.tree.leaves(environment)
    assert jax.jit(value)(environment) == 3


def with_middle(level):
    """A long array, whose text leaves out the one entry that differs."""
    return np.where(np.arange(2001) == 1000, level, 0.0)


@pytest.mark.parametrize(
    ("make", "read"),
    [
        (lambda level: {"function": lambda: level}, lambda held: held["function"]()),
        (lambda level: types.SimpleNamespace(table=with_middle(level)), lambda held: held.table[1000]),
        (lambda level: collections.deque([with_middle(level)]), lambda held: held[0][1000]),
    ],
    ids=["function", "namespace", "opaque"],
)
def test_a_users_jit_tells_static_values_apart(make, read):
    run = jax.jit(value)
    assert run(Holder(held=make(1.0), read=read)) == 1
    assert run(Holder(held=make(2.0), read=read)) == 2


def test_a_container_may_hold_itself():
    held = {"level": 2.0}
    held["self"] = held
    assert jax.tree.leaves(Holder(held=held, read=len)) == []
