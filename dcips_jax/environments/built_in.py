"""What the package's own environments share, so that their settings of equal shapes share compiled code.

A built-in environment has two halves:

- A `BuiltIn` subclass holds the user's parameters, checks them, and works out a simulator from them.
- A `Simulator` subclass holds the arrays that the draws read, and draws. Only it enters compiled code.

`recommender.py` is a short example. A class that writes `sample` instead still works, and is compiled for each of its
settings, as a user's class is.
"""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import PyTree
from dcips_jax.environments import pytrees
from dcips_jax.environments.base import (
    BUILT_IN_CLASSES,
    OPTIONS,
    Environment,
    has_own_sampler,
    is_built_in,
    model_of,
    option,
)
from dcips_jax.environments.simulator import Draw, Population, Simulator
from dcips_jax.estimators.whole_log import Log


class BuiltIn(Environment):
    """An environment that draws through a `Simulator`. Subclasses write `make_simulator`."""

    def __init_subclass__(cls, kind: str | None = None, **options: object) -> None:
        super().__init_subclass__(kind, **options)
        if cls.__module__.startswith("dcips_jax.") and _draws_by_simulator(cls):
            BUILT_IN_CLASSES.add(cls)

    def make_simulator(self) -> Simulator:
        """Work out what the draws read: in NumPy, or in JAX if a field is traced."""
        raise NotImplementedError

    def make_features(self) -> PyTree:
        """Work out what only the contexts of a whole log need. It may be large, so no other log is given it."""
        return None

    @functools.cached_property
    def _simulator(self) -> Simulator:
        if numerics.namespace(self) is jnp:
            return self.make_simulator()
        # Fields may hold JAX arrays. Within a user's `jit` those would give tracers, which this cache would outlive.
        with jax.ensure_compile_time_eval():
            return self.make_simulator()

    def sample_details(self, key: Array, rounds: int) -> Draw:
        return self._simulator.draw(key, rounds, with_model=self.model_quality is not None)

    def whole_log_of(self, key: Array, drawn: Draw) -> Log:
        if type(self).sample_details is not BuiltIn.sample_details:
            return super().whole_log_of(key, drawn)  # The simulator knows nothing of the subclass's draws.

        log = self._simulator.whole_log(key, drawn, self.make_features())
        return dataclasses.replace(log, predicted_rewards=model_of(self, exact=log.predicted_rewards))

    def sample_population(self, key: Array, size: int) -> Population | None:
        if type(self).sample_details is not BuiltIn.sample_details:
            return None  # The simulator's population would not be that of the subclass's draws.
        return self._simulator.population(key, size)

    def action_count(self) -> int | None:
        if has_own_sampler(self):
            return None
        return self._simulator.action_count()


def _draws_by_simulator(kind: type[BuiltIn]) -> bool:
    """Whether the class leaves all drawing to its simulator, which can then stand for it."""
    methods = "sample", "sample_log", "sample_details", "sample_population"
    return all(getattr(kind, name) is getattr(BuiltIn, name) for name in methods)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Prepared(BuiltIn):
    """What compiled code gets in place of a built-in environment: its simulator and its options, and nothing else."""

    # Logs of every length share one prepared form, so it has no `rounds`. A `Sampler` holds that number.
    rounds: ClassVar[None] = None  # type: ignore[misc]

    simulator: Simulator = dataclasses.field(metadata=pytrees.SUBTREE)
    features: PyTree = dataclasses.field(default=None, metadata=pytrees.SUBTREE)  # Only for whole logs.
    independent: bool = True

    # Messages call it by the names of the environment that it stands for.
    kind_name: str  # type: ignore[misc]
    class_name: str

    def __post_init__(self) -> None:
        """The options were checked by the environment that this stands for."""

    def make_simulator(self) -> Simulator:
        return self.simulator

    def make_features(self) -> PyTree:
        return self.features

    def rounds_are_independent(self) -> bool:
        return self.independent


def prepare(environment: Environment, whole: bool = False) -> Environment:
    """A built-in environment as `Prepared`, so that loops over logs do not work out its simulator again.

    Only with `whole` can it give whole logs. A user's environment stays as it is.
    """
    if not is_built_in(environment) or isinstance(environment, Prepared):
        return environment

    assert isinstance(environment, BuiltIn)
    options = {name: option(environment, name) for name in OPTIONS}
    return Prepared(
        simulator=environment._simulator,  # noqa: SLF001 - The name is private so that subclasses cannot clash with it.
        features=environment.make_features() if whole else None,
        independent=environment.rounds_are_independent(),
        kind_name=environment.kind_name,
        class_name=type(environment).__name__,
        **options,
    )


def simulator_alone(environment: Environment) -> Environment:
    """A prepared environment without its options, so that all its variants share the population of clean rounds.

    A user's environment stays as it is.
    """
    if not isinstance(environment, Prepared):
        return environment
    return Prepared(
        simulator=environment.simulator,
        kind_name=environment.kind_name,
        class_name=environment.class_name,
    )


def reward_spread(environment: Environment) -> float:
    """`Simulator.reward_spread`, of a prepared environment. A user's population has its rewards drawn already."""
    return environment.simulator.reward_spread() if isinstance(environment, Prepared) else 0.0


def class_name(environment: Environment) -> str:
    """The name of the class that the user made an instance of."""
    if isinstance(environment, Prepared):
        return environment.class_name
    return type(environment).__name__
