"""What a study compiles of a user's class: a program that takes as many of its parameters as arguments as it can.

A class may read a parameter in Python, which a traced value does not allow. Most such reads raise an error, and the
attribute then stays a constant. `as_written.py` finds the others.
"""

import dataclasses
import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import pruning
from dcips_jax.backend.arrays import AnyArray, PyTree
from dcips_jax.environments import draws, streams
from dcips_jax.environments.as_written import WITH_MODEL
from dcips_jax.environments.flaws import NO_FLAWS
from dcips_jax.environments.own import OwnSimulator
from dcips_jax.environments.parameters import Split
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import Sampler
from dcips_jax.fingerprints import Digests, array_checksum, joint_digest, pin

MOST_PARAMETERS = 256  # In one attribute. Each is an argument of its own.


class Obstacle(enum.Enum):
    """Why an attribute stays a constant. The value goes on from "since it", and has a place for the attributes."""

    PYTHON = (
        "reads {names} in Python. To make it quick, use jax.numpy in place of NumPy and math, and jnp.where in place "
        f"of `if`, or do that work in __post_init__. A list of over {MOST_PARAMETERS} numbers must be an array"
    )
    CALLBACK = "calls out of JAX, so {names} cannot be traced. To make it quick, draw in JAX alone"
    OTHER_DRAWS = (
        "draws other rounds when {names} is traced, as it does if it looks at a type or an identity, or adds truth "
        "values. To make it quick, hold such a value in a JAX array, and compute with jax.numpy alone"
    )


class Program(NamedTuple):
    simulator: OwnSimulator  # With the parameters of the setting that it was made from.
    constants: frozenset[str]  # The attributes whose floats and arrays it holds, and does not take.
    obstacle: Obstacle

    def for_setting(self, split: Split) -> OwnSimulator:
        values = split.parameters
        return dataclasses.replace(
            self.simulator, parameters={path: values[path] for path in self.simulator.parameters}
        )


def find_program(sampler: Sampler, split: Split, like: Program | None) -> Program:
    """The program of a setting, whose sampler has the environment as it is. `like` is that of a kindred setting."""
    constants = _read_in_python(sampler, split, known=like.constants if like else frozenset())
    if constants == frozenset(split.outlines):
        return constant_program(sampler, split, like.obstacle if like else Obstacle.PYTHON)

    simulator = _pinned_if_possible(sampler, split.without(constants))
    if simulator is None:
        return constant_program(sampler, split, Obstacle.PYTHON)
    if simulator.template.digest is None:  # A callback that holds a traced value fails only when it runs.
        return constant_program(sampler, split, Obstacle.CALLBACK)
    return Program(simulator=simulator, constants=constants, obstacle=Obstacle.PYTHON)


def constant_program(sampler: Sampler, split: Split, obstacle: Obstacle) -> Program:
    """The program that takes no parameter."""
    everything = frozenset(split.outlines)
    simulator = _pinned(sampler, _simulator(sampler, split.without(everything)))
    return Program(simulator=simulator, constants=everything, obstacle=obstacle)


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
    return sampler.simulator.with_parameters(split)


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
    return streams.draw_rounds(simulator, WITH_MODEL, key, sampler.block_size, sampler.whole)


def _all_draws(sampler: Sampler, simulator: OwnSimulator, key: AnyArray) -> PyTree:
    """What stands for all that studies compile of a class: a block of a log, and its population."""
    key = jnp.asarray(key)
    population: PyTree = simulator.tables(draws.as_key(key), streams.POPULATION_SIZE)
    if population is None:
        population = streams.population(simulator, NO_FLAWS, key, streams.POPULATION_SIZE)
    return _block(sampler, simulator, key), population
