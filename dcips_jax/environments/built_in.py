"""What the package's own environments share, so that their settings of equal shapes share compiled code.

A built-in environment has two halves:

- A `BuiltIn` subclass holds the user's parameters, checks them, and works out a simulator from them.
- A `Simulator` subclass holds the arrays that the draws read, and draws. Only it enters compiled code.

`recommender.py` is a short example. A class that writes `sample` instead still works, as a user's class does.
"""

import functools
from typing import TypeGuard

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import PyTree
from dcips_jax.environments.base import Environment, defining_class
from dcips_jax.environments.simulator import Draw, Population, Simulator, blunted
from dcips_jax.estimators.whole_log import Log


class BuiltIn(Environment):
    """An environment that draws through a `Simulator`. Subclasses write `make_simulator`."""

    def make_simulator(self) -> Simulator:
        """Work out what the draws read: in NumPy, or in JAX if a field is traced."""
        raise NotImplementedError

    def make_features(self) -> PyTree:
        """Work out what only the contexts of a whole log need. It may be large, so no other log is given it."""
        return None

    def _steering_fields(self) -> tuple[str, ...]:
        """The fields that move which action is logged, or whether a binary reward is won."""
        return ()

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

        return blunted(self._simulator.whole_log(key, drawn, self.make_features()), self.model_quality)

    def sample_population(self, key: Array, size: int) -> Population | None:
        if type(self).sample_details is not BuiltIn.sample_details:
            return None  # The simulator's population would not be that of the subclass's draws.
        return self._simulator.population(key, size)

    def action_count(self) -> int | None:
        if not _inherits(self, "sample", "sample_log"):
            return None
        return self._simulator.action_count()


def is_built_in(environment: Environment) -> TypeGuard[BuiltIn]:
    """Whether the class is this package's, and draws through its simulator alone. Any other counts as a user's."""
    return type(environment).__module__.startswith("dcips_jax.") and draws_by_simulator(environment)


def draws_by_simulator(environment: Environment) -> TypeGuard[BuiltIn]:
    if not isinstance(environment, BuiltIn):
        return False
    return _inherits(environment, "sample", "sample_log", "sample_details", "sample_population")


def simulator_of(environment: BuiltIn) -> Simulator:
    return environment._simulator  # noqa: SLF001 - The name is private so that subclasses cannot clash with it.


def steering_values(environment: Environment) -> list[object]:
    """The values of the fields whose effect a gradient through a built-in's draws would miss."""
    if not isinstance(environment, BuiltIn):
        return []
    return [getattr(environment, name) for name in environment._steering_fields()]  # noqa: SLF001


def _inherits(environment: BuiltIn, *methods: str) -> bool:
    return all(defining_class(environment, method) in (BuiltIn, Environment) for method in methods)
