"""How environments enter a study: each once, and a user's known by what its code computes now."""

import dataclasses
import threading

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import pytrees, streams
from dcips_jax.environments.base import Environment
from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.flaws import NO_FLAWS, Flaws
from dcips_jax.environments.own import OwnSimulator
from dcips_jax.environments.simulator import Draw, Population
from dcips_jax.environments.streams import Sampler
from dcips_jax.fingerprints import Digests, Pinned, array_checksum, joint_digest, pin

_LARGE_TABLE = 2**16  # Entries.
_WITH_MODEL = Flaws(model_quality=0.5)  # So that a digest covers the expected rewards.


class Adapter:
    """Gives the samplers of one study's environments."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._own: dict[tuple[int, bool], tuple[Environment, Sampler]] = {}  # By the environment's id, and `whole`.

    def sampler(self, environment: Environment, seed: int, stream: int, whole: bool) -> Sampler:
        if is_built_in(environment):
            sampler = Sampler.of(environment, seed, whole)
        else:
            with self._lock:
                if (id(environment), whole) not in self._own:
                    self._own[id(environment), whole] = (environment, self._adapt(environment, whole))
                _, sampler = self._own[id(environment), whole]

        with numerics.fixed_numerics():
            sampler = jax.tree.map(_on_device_if_large, sampler)
        return dataclasses.replace(sampler, key=streams.stream_key(seed, stream))

    def _adapt(self, environment: Environment, whole: bool) -> Sampler:
        copy = pytrees.rebuild(type(environment), pytrees.attributes_of(environment), leaf_paths=())
        sampler = Sampler.of(copy, seed=0, whole=whole)
        assert isinstance(sampler.simulator, OwnSimulator)
        template = sampler.simulator.template.value._replace(is_afresh=True)
        sampler = dataclasses.replace(
            sampler, simulator=OwnSimulator(template=Pinned(template, key=None), parameters={})
        )
        return dataclasses.replace(sampler, simulator=OwnSimulator(template=pinned_template(sampler), parameters={}))


def pinned_template(sampler: Sampler) -> Pinned:
    """Pin a user's class by all that studies compile of it: a block of a log, and its population."""
    simulator = sampler.simulator
    assert isinstance(simulator, OwnSimulator)

    def draw(key: Array, parameters: dict[str, object]) -> tuple[Draw, Population]:
        given = dataclasses.replace(simulator, parameters=parameters)
        block = streams.draw_rounds(given, _WITH_MODEL, key, sampler.block_size, sampler.whole)
        return block, streams.population(given, NO_FLAWS, key, streams.POPULATION_SIZE)

    return pin(simulator.template.value, draw, sampler.key, simulator.parameters)


def _on_device_if_large(table: AnyArray) -> AnyArray:
    """A large table is handed to the device once, and not with every call."""
    return jnp.asarray(table) if np.size(table) > _LARGE_TABLE else table


def own_digest(sampler: Sampler) -> str | None:
    """A digest of what a user's class draws with this sampler's parameters."""
    simulator = sampler.simulator
    assert isinstance(simulator, OwnSimulator)
    checksums = [array_checksum(leaf) for leaf in jax.tree.leaves(simulator)]
    return joint_digest([simulator.template.digest, repr(checksums)])


def own_code(sampler: Sampler) -> Digests:
    """A digest of the code of a user's class, as this process has it now."""
    if not isinstance(sampler.simulator, OwnSimulator):
        return {}
    return {sampler.kind_name: pinned_template(sampler).digest}
