"""How environments enter a study: each once, and those of a user's class through the programs that they share."""

import dataclasses
import threading
from collections.abc import Hashable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import pytrees, streams
from dcips_jax.environments.as_written import AsWritten
from dcips_jax.environments.base import Environment
from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.own import OwnSimulator
from dcips_jax.environments.own_programs import Obstacle, Program, constant_program, find_program
from dcips_jax.environments.parameters import Split
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import warn
from dcips_jax.fingerprints import Pinned, traced_afresh, unique_id

_LARGE_TABLE = 2**16  # Entries.


@dataclasses.dataclass
class _Kindred:
    """Settings of a user's class that differ only in floats and arrays."""

    first: Split
    latest: Program | None = None
    programs: dict[Hashable, Program] = dataclasses.field(default_factory=dict)
    templates: set[Pinned] = dataclasses.field(default_factory=set)  # Of the programs that are in use.

    def known_program(self, split: Split) -> Program | None:
        """Settings share one if they agree in all that it holds as a constant."""
        constants = self.latest.constants if self.latest else frozenset()
        return self.programs.get(split.without(constants).identity())

    def program(self, sampler: Sampler, split: Split) -> Program:
        program = self.known_program(split)
        if program is None:
            program = find_program(sampler, split, like=self.latest)
            self.latest = program
            self.programs[split.without(program.constants).identity()] = program
        return program


@dataclasses.dataclass(eq=False, repr=False)
class Adapter:
    """Gives the samplers of one study's environments."""

    trace_id: str = dataclasses.field(default_factory=unique_id)
    _lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)
    # By its id, an environment and its copy.
    _copies: dict[int, tuple[Environment, Environment]] = dataclasses.field(default_factory=dict)
    _own: dict[tuple[int, bool], Sampler] = dataclasses.field(default_factory=dict)  # By that id, and `whole`.
    _kindred: dict[Hashable, _Kindred] = dataclasses.field(default_factory=dict)
    _asked: dict[tuple[type, str], object] = dataclasses.field(default_factory=dict)  # By the class, and the topic.

    def without_environments(self) -> Self:
        """An adapter with the same programs and notices. The environments that it meets are freed with it."""
        return dataclasses.replace(self, _copies={}, _own={})

    def sampler(self, environment: Environment, seed: int, stream: int, whole: bool) -> Sampler:
        return self.in_stream(self.adapted(environment, whole), seed, stream)

    def adapted(self, environment: Environment, whole: bool, is_checked: bool = True) -> Sampler:
        """Unless it `is_checked`, a user's environment takes the program of an earlier one like it, on trust."""
        if is_built_in(environment):
            return Sampler.of(environment, seed=0, whole=whole)

        with self._lock, numerics.fixed_numerics():
            if (id(environment), whole) not in self._own:
                copy = self.copy_of(environment)
                trusted = None if is_checked else self._with_known_program(copy, whole)
                self._own[id(environment), whole] = trusted or self._adapt(copy, whole)
            return self._own[id(environment), whole]

    def in_stream(self, sampler: Sampler, seed: int, stream: int) -> Sampler:
        """An adapted sampler, ready to draw the logs of one of a seed's streams."""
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

    def _with_known_program(self, copy: Environment, whole: bool) -> Sampler | None:
        split = Split.of(copy)
        kindred = self._kindred.get((split.identity(), whole))
        program = kindred.known_program(split) if kindred else None
        if program is None:
            return None
        return dataclasses.replace(Sampler.of(copy, seed=0, whole=whole), simulator=program.for_setting(split))

    def _adapt(self, copy: Environment, whole: bool) -> Sampler:
        sampler = Sampler.of(copy, seed=0, whole=whole)
        with traced_afresh(self.trace_id):
            as_written = AsWritten.trace(sampler, copy)

        assert isinstance(sampler.simulator, OwnSimulator)
        sampler = dataclasses.replace(sampler, simulator=sampler.simulator.with_trace_id(self.trace_id))
        split = Split.of(copy)

        kindred = self._kindred.setdefault((split.identity(), whole), _Kindred(first=split))
        program = kindred.program(sampler, split)
        is_traced = program.constants != frozenset(split.outlines)
        if is_traced and not as_written.is_drawn_by(program.for_setting(split)):
            program = constant_program(sampler, split, Obstacle.OTHER_DRAWS)

        kindred.templates.add(program.simulator.template)
        if len(kindred.templates) > 1:
            self._say_why_slow(kindred, split, program)
        return dataclasses.replace(sampler, simulator=program.for_setting(split))

    def _say_why_slow(self, kindred: _Kindred, split: Split, program: Program) -> None:
        names = [name for name in sorted(program.constants) if split.differs_from(kindred.first, name)]
        if names:
            cause = program.obstacle.value.format(names=" and ".join(names))
            text = f"settings of {type(split.environment).__name__} compile apart and run alone, since it {cause}."
            self.warn_once(split.environment, "compiled-apart", text)


def _on_device_if_large(table: AnyArray) -> AnyArray:
    """A large table is handed to the device once, and not with every call."""
    return jnp.asarray(table) if np.size(table) > _LARGE_TABLE else table
