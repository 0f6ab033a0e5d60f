"""How environments enter a study: each once, and those of a user's class through the programs that they share."""

import dataclasses
import threading
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import pytrees, streams
from dcips_jax.environments.base import Environment
from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.own_programs import Program, find_program, steps_as_written
from dcips_jax.environments.parameters import Split
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import warn

_LARGE_TABLE = 2**16  # Entries.


@dataclasses.dataclass
class _Kindred:
    """Settings of a user's class that differ only in floats and arrays."""

    first: Split
    latest: dict[Hashable, Program] = dataclasses.field(default_factory=dict)  # By the steps as written.
    programs: dict[Hashable, Program] = dataclasses.field(default_factory=dict)

    def program(self, sampler: Sampler, split: Split, steps: Hashable) -> Program:
        """Settings share one if they take the same steps, and agree in all that it holds as a constant."""
        like = self.latest.get(steps)
        constants = like.constants if like else frozenset()
        program = self.programs.get((steps, split.without(constants).identity()))
        if program is None:
            program = find_program(sampler, split, steps, like)
            self.latest[steps] = program
            self.programs[steps, split.without(program.constants).identity()] = program
        return program


class Adapter:
    """Gives the samplers of one study's environments."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._copies: dict[int, tuple[Environment, Environment]] = {}  # By its id, an environment and its copy.
        self._own: dict[tuple[int, bool], Sampler] = {}  # By that id, and `whole`.
        self._kindred: dict[Hashable, _Kindred] = {}
        self._asked: dict[tuple[type, str], object] = {}  # By the class, and the topic.

    def sampler(self, environment: Environment, seed: int, stream: int, whole: bool) -> Sampler:
        if is_built_in(environment):
            sampler = Sampler.of(environment, seed, whole)
        else:
            with self._lock, numerics.fixed_numerics():
                if (id(environment), whole) not in self._own:
                    self._own[id(environment), whole] = self._adapt(self.copy_of(environment), whole)
                sampler = self._own[id(environment), whole]

        with numerics.fixed_numerics():
            sampler = jax.tree.map(_on_device_if_large, sampler)
        return dataclasses.replace(sampler, key=streams.stream_key(seed, stream))

    def copy_of(self, environment: Environment) -> Environment:
        """The study's one copy of a user's environment. All that it caches is worked out once, and for this study."""
        if is_built_in(environment):
            return environment
        _, copy = self._copies.setdefault(id(environment), (environment, pytrees.copy_of(environment)))
        return copy

    def warn_once(self, environment: Environment, code: str, text: str) -> None:
        """Give a notice about the environment's class, unless another of the study's settings has."""
        if self.is_first(environment, code):
            warn(code, text)

    def is_first(self, environment: Environment, topic: str) -> bool:
        """Whether the study asks this of the environment's class for the first time."""
        mark = object()
        return self._asked.setdefault((type(environment), topic), mark) is mark

    def _adapt(self, copy: Environment, whole: bool) -> Sampler:
        sampler = Sampler.of(copy, seed=0, whole=whole)
        steps = steps_as_written(sampler, copy)
        split = Split.of(copy)

        kindred = self._kindred.setdefault((split.identity(), whole), _Kindred(first=split))
        program = kindred.program(sampler, split, steps)
        self._say_if_slow(kindred, split, program)

        values = split.parameters
        parameters = {path: values[path] for path in program.simulator.parameters}
        return dataclasses.replace(sampler, simulator=dataclasses.replace(program.simulator, parameters=parameters))

    def _say_if_slow(self, kindred: _Kindred, split: Split, program: Program) -> None:
        kind = type(split.environment)
        first_program = next(iter(kindred.programs.values()))
        if program.simulator.template == first_program.simulator.template:
            return

        names = [name for name in sorted(program.constants) if split.differs_from(kindred.first, name)]
        if names:
            cause = program.obstacle.value.format(names=" and ".join(names))
            text = f"each setting of {kind.__name__} compiles apart and runs alone, since it {cause}."
            self.warn_once(split.environment, "compiled-apart", text)


def _on_device_if_large(table: AnyArray) -> AnyArray:
    """A large table is handed to the device once, and not with every call."""
    return jnp.asarray(table) if np.size(table) > _LARGE_TABLE else table
