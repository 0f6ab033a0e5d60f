"""True policy values, and the population's effective sample size."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, Self, TypeVar, cast

import jax
import numpy as np
from jax import Array

from dcips_jax.backend import compiling, hardware, numerics, pool, threefry
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import Population, streams
from dcips_jax.environments.flaws import NO_FLAWS, Flaws, flawed_value
from dcips_jax.environments.simulator import Simulator
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError
from dcips_jax.fingerprints import Pinned, array_checksum
from dcips_jax.theory import integration
from dcips_jax.theory.integration import Replicate
from dcips_jax.theory.outline import Outline

T = TypeVar("T")

REPLICATES = 16  # Independent samples of the population. Their spread is the numerical error.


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


@functools.partial(compiling.jit, static=("size",), draws=True)
def _draw(simulator: Simulator, flaws: Flaws, key: Array, replicate: Array, size: int) -> Population:
    return streams.population(simulator, flaws, threefry.fold_in(key, replicate), size)


def truth(integral: "Integral", flaws: Flaws, declared: tuple[float, float] | None) -> Truth:
    """The target's value E[r w] and the logging policy's E[r], each summed over positions, unless they are declared."""
    means = integral.replicates.means
    if declared is None:
        target, target_error = integration.target_value(means)
        logging, logging_error = integration.logging_value(means)
    else:
        target = float(declared[0])
        logging = float(declared[1])
        target_error = 0.0
        logging_error = 0.0

    worst_square_weight = float(means.square_weight.max(1).mean())
    return Truth(
        target_value=flawed_value(flaws, target, logging),
        target_value_se=target_error,
        logging_value=logging,
        logging_value_se=logging_error,
        effective_share=1 / max(worst_square_weight, 1),
    )


class Integral(NamedTuple):
    """What is kept of an environment's population before any flaw."""

    replicates: Replicate  # Stacked along a new first axis.
    outline: Outline


def integrate(simulator: Simulator) -> Integral:
    """No seed affects it."""
    leaves, structure = jax.tree.flatten(simulator)
    checksums = tuple(array_checksum(leaf) for leaf in leaves)

    cache_key = (checksums, structure, hardware.devices()[0])
    return _integrate(Pinned(simulator, key=cache_key))


@functools.lru_cache(maxsize=64)
def _integrate(pinned: Pinned) -> Integral:
    sample = Sample(simulator=pinned.value, flaws=NO_FLAWS, key=streams.stream_key(0, streams.VALUE_STREAM))
    each_replicate, outlines = zip(*sample.map(_reduce), strict=True)
    replicates: Replicate = jax.tree.map(lambda *leaves: np.stack(leaves), *each_replicate)

    with np.errstate(all="ignore"):  # Draws that are not finite are refused later.
        outline = Outline.join(outlines).scaled(mass=1 / sample.replicates).condensed()
    return Integral(replicates=replicates, outline=outline)


def _reduce(population: Population) -> Integral:
    replicate = integration.reduce_replicate(population)
    with np.errstate(all="ignore"):  # Draws that are not finite are refused later.
        return Integral(replicates=replicate, outline=Outline.of_replicate(population))
