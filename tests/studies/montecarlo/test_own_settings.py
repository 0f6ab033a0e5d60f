"""Settings of a user's class share compiled code where they can, and always draw what the class says."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcips_jax as dc
from dcips_jax.errors import without_notices
from dcips_jax.studies.spec.study import resolve

pytestmark = pytest.mark.slow

LOGS = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Clicks(dc.Environment):
    """A click at the rate that `read` finds. Its draw depends on that rate's dtype."""

    read: Callable
    value: object
    prize: float = 1.0

    def sample(self, key, rounds):
        clicks = jax.random.bernoulli(key, self.read(self), (rounds,))
        return self.prize * clicks, jnp.ones(rounds)

    @functools.cached_property
    def in_numpy(self):
        return np.tanh(self.value)

    @functools.cached_property
    def in_jax(self):
        return jnp.tanh(self.value)


@dataclasses.dataclass(frozen=True)
class Box:
    """All boxes are equal."""

    rate: str = dataclasses.field(compare=False)


class Users:
    def __init__(self, rate):
        self.rate = rate


LOYAL = Users(0.2)


def by_callback(environment):
    return jax.pure_callback(lambda: np.float32(environment.value), jax.ShapeDtypeStruct((), np.float32))


@jax.jit
def branching_under_jit(environment):
    return 0.2 if environment.value < 0.5 else 0.7


FLOATS = [0.0, 0.4, 0.9]
SHARED = {
    "float": (FLOATS, lambda e: e.value),
    "float beside float32": (FLOATS, lambda e: e.value * jnp.float32(0.9)),
    "NumPy float": (list(np.float32(FLOATS)), lambda e: e.value),
    "NumPy array": ([np.full(1000, each) for each in FLOATS], lambda e: e.value.mean()),
    "JAX array": ([jnp.full(3, each) for each in FLOATS], lambda e: e.value[0]),
    "nested": ([{"layers": [np.array([each]), 2]} for each in FLOATS], lambda e: e.value["layers"][0][0]),
    "tuple": ([(each,) for each in FLOATS], lambda e: sum(e.value * 2) / 2),
    "key": ([jax.random.key(seed) for seed in range(3)], lambda e: jax.random.uniform(e.value, (), jnp.float32)),
    "cached in NumPy": (FLOATS, lambda e: e.in_numpy),
    "cached in JAX": (FLOATS, lambda e: e.in_jax),
    "in a loop": (FLOATS, lambda e: jax.lax.fori_loop(0, 2, lambda _, rate: rate * e.value, 1.0)),
}
APART = {
    "branch": (FLOATS, lambda e: 0.2 if e.value < 0.5 else 0.7, "reads value in Python"),
    "branch under jit": (FLOATS, branching_under_jit, "reads value in Python"),
    "math": (FLOATS, lambda e: math.tanh(e.value), "reads value in Python"),
    "long list": ([[each] * 300 for each in FLOATS], lambda e: e.value[0], "must be an array"),
    "callback": (FLOATS, by_callback, "calls out of JAX"),
    "type": (FLOATS, lambda e: e.value if isinstance(e.value, float) else 0.0, "other rounds when value is traced"),
    "later type": (
        FLOATS,
        lambda e: jnp.sqrt(e.value) if type(e.value) is float and e.value > 0.5 else e.value,
        "traced",
    ),
    "text": (FLOATS, lambda e: zlib.crc32(str(e.value).encode()) / 2**32, "other rounds when value is traced"),
    "truth values": (FLOATS, lambda e: 0.1 + 0.2 * ((e.value > 0.5) + (e.prize > 0.5)), "traced"),
    "identity": ([Users(0.1), LOYAL, Users(0.3)], lambda e: e.value.rate + 0.4 * (e.value is LOYAL), "traced"),
    "equal objects": ([Box(str(each)) for each in FLOATS], lambda e: float(e.value.rate), None),
}


def study_of(values, read):
    return {str(index): Clicks(read=read, value=value, rounds=50) for index, value in enumerate(values)}


def forms(study):
    return len({setting.sampler().form() for setting in resolve(study).settings})


def assert_draws_as_written(study):
    with without_notices("unreliable"):
        found = dc.sweep(study, upper="inf", lower="inf", repetitions=LOGS, keep_estimates=True).estimates

    for environment, estimates in zip(study.values(), found, strict=True):
        if environment.read is branching_under_jit:
            environment = dataclasses.replace(environment, read=branching_under_jit.__wrapped__)
        with jax.enable_x64():
            expected = dc.simulate(jax.random.key(0), dataclasses.replace(environment), dc.ips, LOGS)
        np.testing.assert_allclose(estimates.ravel(), expected, rtol=1e-6)


@pytest.mark.parametrize("case", SHARED)
def test_settings_that_differ_in_floats_or_arrays_share_one_program(case, caplog):
    study = study_of(*SHARED[case])
    assert forms(study) == 1
    assert_draws_as_written(study)
    assert not caplog.messages


@pytest.mark.parametrize("case", APART)
def test_a_class_that_reads_a_field_in_python_works_and_is_told_once(case, caplog):
    values, read, said = APART[case]
    assert_draws_as_written(study_of(values, read))
    assert [said in message for message in caplog.messages] == ([True] if said else [])


def test_a_field_that_is_read_in_python_does_not_hold_back_another(caplog):
    def read(environment):
        return math.tanh(environment.value)

    study = {str(prize): Clicks(read=read, value=0.5, prize=prize, rounds=50) for prize in (1.0, 2.0, 3.0)}
    assert forms(study) == 1
    assert_draws_as_written(study)
    assert not caplog.messages


@pytest.mark.parametrize("command", [dc.sweep, dc.compare])
@pytest.mark.parametrize("case", ["float", "NumPy array"])
def test_other_values_compile_nothing(command, case, compilations):
    values, read = SHARED[case]
    first = 0.01 if command is dc.sweep else 0.02  # So that no other test has left its true values behind.
    command(study_of([value + first for value in values], read), repetitions=100)
    compilations.clear()
    command(study_of([value + first + 0.02 for value in values], read), repetitions=100)
    assert not compilations


def test_a_subclass_of_a_built_in_shares_one_program_and_draws_its_parents_logs():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Doubled(dc.LinearBandit):
        def sample(self, key, rounds):
            drawn = self.sample_details(key, rounds)
            return 2 * drawn.rewards, drawn.weights

    def means(kind):
        study = {"environment": {"kind": kind, "target_sharpness": [1, 2]}}
        assert forms(study) == 1
        return dc.sweep(study, upper=5, lower=2, repetitions=LOGS).table["mean"]

    np.testing.assert_allclose(means(Doubled), 2 * means(dc.LinearBandit), rtol=1e-6)


@pytest.mark.parametrize("positions", [1, 3])
def test_a_class_may_draw_its_rounds_in_two_halves(positions):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Halves(dc.Environment):
        def sample(self, key, rounds):
            halves = jax.random.uniform(key, (2, rounds // 2, positions), jnp.float32)
            return jnp.concatenate(halves), jnp.ones((rounds, positions))

    assert dc.true_values(Halves()).target == pytest.approx(positions / 2, abs=1e-3)


def test_a_study_works_out_a_cached_problem_once():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Unseeded(dc.Environment):
        @functools.cached_property
        def prize(self):
            return np.random.default_rng().normal()

        @functools.cached_property
        def one(self):
            return jnp.exp(0.0)

        def sample(self, key, rounds):
            return jnp.full(rounds, self.prize), jnp.full(rounds, self.one)

        def true_values(self):
            return self.prize, self.prize

    table = dc.sweep(Unseeded(), upper=2, lower=2, repetitions=2).table
    assert table["bias"][0] == pytest.approx(0, abs=1e-4)


def test_a_folder_tells_parameters_apart_and_overlooks_a_cache(tmp_path):
    values, read = SHARED["float"]
    study = study_of(values, read)
    dc.sweep(study, upper=2, lower=2, repetitions=LOGS, out=tmp_path)

    assert study["1"].in_numpy > 0
    assert dc.sweep(study, upper=2, lower=2, repetitions=2 * LOGS, out=tmp_path).table["repetitions"][0] == 2 * LOGS

    cached = study_of(values, SHARED["cached in NumPy"][1])
    dc.sweep(cached, upper=2, lower=2, repetitions=LOGS, out=tmp_path / "cached")
    vars(cached["1"])["in_numpy"] = np.float64(0.1)
    with pytest.raises(dc.InputError, match="computes something else"):
        dc.sweep(cached, upper=2, lower=2, repetitions=LOGS, out=tmp_path / "cached")
