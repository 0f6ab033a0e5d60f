"""What a study compiles of a user's class: a program that takes as many of its parameters as arguments as it can.

A class may read a parameter in Python, which a traced value does not allow. Most such reads raise an error, and the
attribute then stays a constant. The others, such as `isinstance`, are found by drawing both ways.
"""

import dataclasses
import enum
import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import compiling, internals, pruning
from dcips_jax.backend.arrays import AnyArray, PyTree
from dcips_jax.environments import draws, pytrees, streams
from dcips_jax.environments.base import Environment
from dcips_jax.environments.flaws import NO_FLAWS, Flaws
from dcips_jax.environments.own import OwnSimulator
from dcips_jax.environments.parameters import Split, nudged
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import Sampler
from dcips_jax.fingerprints import Digests, Pinned, array_checksum, joint_digest, pin

MOST_PARAMETERS = 256  # In one attribute. Each is an argument of its own.

_WITH_MODEL = Flaws(model_quality=0.5)  # So that a program covers the expected rewards.
_COMPARED_ROUNDS = 2048
_ROUNDING = 1e-4  # Relative, between two ways to compute one number in float32.
_SMALL = 1e-6  # Relative to the largest number of an array.


class Obstacle(enum.Enum):
    """Why an attribute stays a constant. The value goes on from "since it", and has a place for the attributes."""

    PYTHON = (
        "reads {names} in Python. To make it quick, use jax.numpy in place of NumPy and math, and jnp.where in place "
        f"of `if`, or do that work in __post_init__. A list of over {MOST_PARAMETERS} numbers must be an array"
    )
    CALLBACK = "calls out of JAX, so {names} cannot be traced. To make it quick, draw in JAX alone"
    OTHER_DRAWS = (
        "draws other rounds when {names} is traced, as it does if it looks at a type or has a tuple of floats do "
        "arithmetic. To make it quick, give such a field as a JAX array"
    )


class Program(NamedTuple):
    simulator: OwnSimulator  # With the parameters of the setting that it was made from.
    constants: frozenset[str]  # The attributes whose floats and arrays it holds, and does not take.
    obstacle: Obstacle


def find_program(sampler: Sampler, split: Split, steps: Hashable, like: Program | None) -> Program:
    """The program of a setting, whose sampler has the environment as it is.

    `steps` are its `steps_as_written`, and `like` is the program of another setting that takes the same.
    """
    everything = frozenset(split.outlines)
    constants = _read_in_python(sampler, split, known=like.constants if like else frozenset())
    obstacle = like.obstacle if like else Obstacle.PYTHON

    if constants != everything:
        traced = split.without(constants)
        simulator = _pinned_if_possible(sampler, traced)
        if simulator is None:
            obstacle = Obstacle.PYTHON
        elif simulator.template.digest is None:
            obstacle = Obstacle.CALLBACK  # A callback that holds a traced value fails only when it runs.
        elif _draws_as_written(sampler, traced, simulator, steps):
            return Program(simulator=simulator, constants=constants, obstacle=obstacle)
        else:
            obstacle = Obstacle.OTHER_DRAWS

    simulator = _pinned(sampler, _simulator(sampler, split.without(everything)))
    return Program(simulator=simulator, constants=everything, obstacle=obstacle)


def steps_as_written(sampler: Sampler, environment: Environment) -> Hashable:
    """The operations that the sampler's environment makes with its own values, which show the branches that it takes.

    This also fills its cached properties. One that is made by JAX is emptied again, since it now holds tracers.
    """
    program = jax.make_jaxpr(lambda key: _block(sampler, sampler.simulator, key))(sampler.key)
    for name, leaves in Split.of(environment).by_attribute.items():
        if any(map(internals.is_traced, leaves.values())):
            object.__delattr__(environment, name)
    return internals.steps(program) or object()


def own_digest(sampler: Sampler) -> str | None:
    """A digest of what a user's class draws with this sampler's parameters."""
    assert isinstance(sampler.simulator, OwnSimulator)
    checksums = [array_checksum(leaf) for leaf in jax.tree.leaves(sampler.simulator)]
    return joint_digest([sampler.simulator.template.digest, repr(checksums)])


def own_code(sampler: Sampler) -> Digests:
    """A digest of the program of a user's class, as this process has that class now."""
    if not isinstance(sampler.simulator, OwnSimulator):
        return {}
    return {sampler.kind_name: _pinned(sampler, sampler.simulator).template.digest}


def _read_in_python(sampler: Sampler, split: Split, known: frozenset[str]) -> frozenset[str]:
    """The attributes that cannot be traced. JAX has no one error for that, and a real fault is raised again later."""
    too_long = {name for name, leaves in split.by_attribute.items() if len(leaves) > MOST_PARAMETERS}

    def can_be_traced(constants: frozenset[str]) -> bool:
        simulator = _simulator(sampler, split.without(constants))
        try:
            jax.eval_shape(functools.partial(_block, sampler), simulator, sampler.key)
        except Exception:
            return False
        return True

    if can_be_traced(known | too_long):
        return known | too_long

    constants = frozenset(split.outlines)
    for name in sorted(constants - too_long):
        if can_be_traced(constants - {name}):
            constants -= {name}
    return constants


def _simulator(sampler: Sampler, split: Split) -> OwnSimulator:
    assert isinstance(sampler.simulator, OwnSimulator)
    return OwnSimulator.of(split.environment, sampler.simulator.method, split.outlines, split.parameters)


def _pinned_if_possible(sampler: Sampler, split: Split) -> OwnSimulator | None:
    """It takes only the parameters that it reads, so that no other can move its digest."""
    simulator = _simulator(sampler, split)
    try:
        is_read = pruning.leaves_read(lambda given: _all_draws(sampler, given, sampler.key), simulator)
        read = [path for path, is_it in zip(sorted(split.parameters), is_read, strict=True) if is_it]
        return _pinned(sampler, _simulator(sampler, Split.of(split.environment, paths=read)))
    except Exception:
        return None


def _pinned(sampler: Sampler, simulator: OwnSimulator) -> OwnSimulator:
    """The simulator, known by what it computes now."""
    template = pin(simulator.template.value, functools.partial(_all_draws, sampler), simulator, sampler.key)
    return dataclasses.replace(simulator, template=template)


def _block(sampler: Sampler, simulator: PyTree, key: Array) -> Draw:
    return streams.draw_rounds(simulator, _WITH_MODEL, key, sampler.block_size, sampler.whole)


def _all_draws(sampler: Sampler, simulator: OwnSimulator, key: AnyArray) -> PyTree:
    """What stands for all that studies compile of a class: a block of a log, and its population."""
    key = jnp.asarray(key)
    population: PyTree = simulator.tables(draws.as_key(key), streams.POPULATION_SIZE)
    if population is None:
        population = streams.population(simulator, NO_FLAWS, key, streams.POPULATION_SIZE)
    return _block(sampler, simulator, key), population


def _draws_as_written(sampler: Sampler, split: Split, simulator: OwnSimulator, steps: Hashable) -> bool:
    """Whether the simulator draws what the class does with plain values, at values near those of the setting."""
    if all(isinstance(leaf, jax.Array) for leaf in split.parameters.values()):
        return True
    trial = functools.partial(_compare_draws, sampler, split, simulator)
    return _outcome(Pinned(trial, key=(simulator.template.key, steps, type(split.environment), *split.parameters)))


@functools.lru_cache(maxsize=16)
def _outcome(trial: Pinned) -> bool:
    return trial.value()


def _compare_draws(sampler: Sampler, split: Split, simulator: OwnSimulator) -> bool:
    values = {path: nudged(leaf) for path, leaf in split.parameters.items()}
    with dataclasses.replace(_simulator(sampler, split), parameters=values).opened() as environment:
        copy = pytrees.copy_of(environment)
    as_written = OwnSimulator.of(copy, simulator.method, outlines={}, parameters={})
    traced = dataclasses.replace(simulator, parameters={path: values[path] for path in simulator.parameters})

    def draw(simulator: OwnSimulator, key: Array) -> PyTree:
        whole = sampler.whole or simulator.has_own_draws()
        drawn = streams.draw_rounds(simulator, _WITH_MODEL, key, _COMPARED_ROUNDS, whole)
        if sampler.whole or drawn.whole is None:
            return drawn
        # What is left is what the true values are summed from.
        return drawn._replace(whole=dataclasses.replace(drawn.whole, contexts=None, predicted_rewards=None))

    def draw_both(traced: OwnSimulator, key: Array) -> PyTree:
        return draw(as_written, key), draw(traced, key)

    try:
        compiled = compiling.jit(draw_both, own_code=True, options=(compiling.NO_OPTIMISATION,))
        expected, found = jax.device_get(compiled(traced, sampler.key))
        return jax.tree.all(jax.tree.map(_agree, expected, found))
    except Exception:
        return False


def _agree(expected: np.ndarray, found: np.ndarray) -> bool:
    if expected.shape != found.shape:
        return False
    largest = np.abs(expected.astype(float)).max(where=np.isfinite(expected), initial=0)
    return np.allclose(found, expected, rtol=_ROUNDING, atol=_SMALL * largest, equal_nan=True)
