"""Adding a built-in environment: what is forgotten fails loudly or is harmless."""

import dataclasses
import importlib
import inspect
import pkgutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax import environments
from dcips_jax.environments import built_in, streams
from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.lists import ListEnvironment
from dcips_jax.environments.replay import Recorded
from dcips_jax.environments.simulator import Draw, Simulator
from dcips_jax.environments.tabular import FiniteProblem, TabularEnvironment
from dcips_jax.theory.integral import integrate

KEY = jax.random.key(0)
NOT_FOR_USERS = {dc.Environment, built_in.BuiltIn, TabularEnvironment, ListEnvironment, Recorded}


def environment_classes():
    """Those of every module in the folder, whether or not `__init__.py` imports it."""
    found = set()
    for listed in pkgutil.walk_packages(environments.__path__, prefix="dcips_jax.environments."):
        module = importlib.import_module(listed.name)
        for _, kind in inspect.getmembers(module, inspect.isclass):
            if issubclass(kind, dc.Environment):
                found.add(kind)
    return found - NOT_FOR_USERS


def test_every_environment_of_the_package_is_registered():
    kinds = environment_classes()
    assert dc.LinearBandit in kinds

    for kind in kinds:
        assert getattr(environments, kind.__name__, None) is kind, f"Import {kind.__name__} in __init__.py."
        assert getattr(dc, kind.__name__, None) is kind, f"List {kind.__name__} in dcips_jax/__init__.pyi."
        assert environments.KINDS.get(kind.kind_name) is kind, f"Give {kind.__name__} a kind of its own."
        assert "__dataclass_fields__" in vars(kind), f"Make {kind.__name__} a dataclass."
        with pytest.raises(dc.InputError, match="rounds is 0"):  # Its __post_init__ must call that of its parent.
            kind(rounds=0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": [[0.5, 0.5]]}, "must all be shaped"),
        ({"logging": [[[0.7, 0.7]]]}, "do not sum to 1"),
        ({"rewards": [[[0.3, 2.3]]]}, r"outside \[0, 1\]"),
    ],
)
def test_a_faulty_table_is_refused(changes, message):
    tables = {name: [[[0.5, 0.5]]] for name in FiniteProblem._fields} | changes

    class Faulty(TabularEnvironment):
        def make_problem(self):
            return FiniteProblem(**{name: np.array(table) for name, table in tables.items()})

    with pytest.raises(dc.InputError, match=message):
        Faulty().sample(jax.random.key(0), 5)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PrizeSimulator(Simulator):
    prize: float

    def draw(self, key, rounds, with_model):
        return Draw(rewards=jnp.full(rounds, self.prize), weights=jnp.ones(rounds))


def make_simulator(self):
    return PrizeSimulator(prize=self.prize)


def sample(self, key, rounds):
    return jnp.full(rounds, self.prize), jnp.ones(rounds)


def sample_details(self, key, rounds):
    return Draw(*sample(self, key, rounds))


def in_the_package(parent, *methods):
    """A class with the field `prize` and these methods, as if a file of the package defined it."""
    members = {method.__name__: method for method in methods}
    members["__module__"] = "dcips_jax.environments.added"
    members["__annotations__"] = {"prize": float}
    members["prize"] = 1.0

    kind = type("Added", (parent,), members)
    return dataclasses.dataclass(frozen=True, kw_only=True)(kind)


@pytest.mark.parametrize(
    ("parent", "method", "shares_code"),
    [
        (built_in.BuiltIn, make_simulator, True),
        (dc.Environment, sample, False),
        (dc.LinearBandit, sample, False),
        (dc.LinearBandit, sample_details, False),
    ],
)
def test_an_environment_added_to_the_package_keeps_its_fields(parent, method, shares_code):
    environment = in_the_package(parent, method)(prize=3.0)
    assert is_built_in(environment) is shares_code
    assert dc.simulate(KEY, environment, dc.ips, 2).tolist() == pytest.approx([3, 3])

    row = dc.sweep(environment, upper=1, lower=1, repetitions=2).table.row(0, named=True)
    assert row["mean"] == pytest.approx(3)
    assert row["target_value"] == pytest.approx(3)


def test_an_environment_without_a_simulator_fails_loudly():
    environment = in_the_package(built_in.BuiltIn)()
    with pytest.raises(NotImplementedError):
        dc.simulate(KEY, environment, dc.ips, 2)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (dc.LinearBandit(), dc.LinearBandit(rounds=9, feature_noise=2, target_weights=range(8))),
        (dc.Slate(), dc.Slate(rounds=9, problem_seed=1, target_quality=0)),
        (dc.Ranking(), dc.Ranking(rounds=9, position_decay=2)),
        (environments.Recommender(), environments.Recommender(rounds=9, revenue_spread=1)),
    ],
)
def test_settings_of_equal_shapes_look_alike_to_jit(first, second):
    assert jax.tree.structure(streams.Sampler.of(first, 0).simulator) == jax.tree.structure(
        streams.Sampler.of(second, 0).simulator
    )


def test_flawed_variants_share_their_clean_population():
    clean = streams.Sampler.of(dc.Slate(), 0)
    flawed = streams.Sampler.of(dc.Slate(propensity_noise=0.1, user_rounds=3, model_quality=1), 0)
    assert integrate(flawed.simulator) is integrate(clean.simulator)


def test_an_environment_of_jax_arrays_outlives_the_jit_that_first_used_it():
    """Such an environment results from a gradient step."""
    environment = jax.tree.map(jnp.asarray, dc.Slate(rounds=10))

    def total_reward(key):
        return dc.simulate(key, environment, lambda rewards, weights: rewards.sum(), 2)

    assert jax.jit(total_reward)(KEY).tolist() == total_reward(KEY).tolist()
