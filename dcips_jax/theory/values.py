"""Large samples of a population, and the record of the true values that they give."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self, TypeVar, cast

import jax
import numpy as np
from jax import Array

from dcips_jax.backend import compiling, numerics, pool, threefry
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import Population, streams
from dcips_jax.environments.flaws import Flaws
from dcips_jax.environments.simulator import Simulator
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError

T = TypeVar("T")

REPLICATES = 16  # Independent samples of the population. Their spread is the numerical error.
VALUE_ROUNDING = 1e-7  # Relative, of a true value.


class Truth(NamedTuple):
    """Both policies' values, with the standard errors of their integration. Run folders store it in this order."""

    target_value: float
    target_value_se: float
    logging_value: float
    logging_value_se: float
    effective_share: float  # 1 / E[w^2], at the worst position.

    @property
    def lift(self) -> float:
        return self.target_value - self.logging_value

    @classmethod
    def from_fixed(cls, fixed: Mapping[str, AnyArray]) -> Self:
        """Read the true values from `fixed`: the arrays that a run settles before its repetitions, and saves."""
        return cls._make(cast(Sequence[float], fixed["truth"]))

    def as_fixed(self) -> dict[str, np.ndarray]:
        """The entry that `from_fixed` reads."""
        return {"truth": np.array(self)}


class Sample(NamedTuple):
    """A large sample of an environment's population, to be drawn a replicate at a time."""

    simulator: Simulator
    flaws: Flaws
    key: AnyArray
    replicates: int = REPLICATES
    size: int = streams.POPULATION_SIZE  # Weights in a replicate.

    @classmethod
    def of(cls, sampler: Sampler) -> Self:
        """The sample that the sampler's key gives, with its flaws."""
        if not sampler.is_independent:
            raise InputError(
                "Population moments need independent rounds, and these come from repeated users or clusters; "
                "use sweep, compare or tune."
            )
        return cls(simulator=sampler.simulator, flaws=sampler.flaws, key=sampler.key)

    @property
    def flawed(self) -> bool:
        return self.flaws.spoil_logs

    def map(self, function: Callable[..., T], *arguments: object) -> Iterator[T]:
        """`function(population, *arguments)` for each replicate, with float64 switched on. The results are in NumPy."""

        def run(replicate: int) -> T:
            with numerics.fixed_numerics():
                population = _draw(self.simulator, self.flaws, self.key, replicate, size=self.size)
                return jax.device_get(function(population, *arguments))

        return pool.map_on_threads(run, range(self.replicates))


@functools.partial(compiling.jit, static=("size",), draws=True, options=(compiling.LIGHT_OPTIMISATION,))
def _draw(simulator: Simulator, flaws: Flaws, key: Array, replicate: Array, size: int) -> Population:
    return streams.population(simulator, flaws, threefry.fold_in(key, replicate), size)
