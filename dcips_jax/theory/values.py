"""True policy values, and the population's effective sample size."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax import hardware
from dcips_jax.environments import Environment, Population, draws, flaws, streams
from dcips_jax.errors import InputError
from dcips_jax.identity import Pinned, array_checksum

BATCHES = 16  # Independent population samples; their spread is the numerical error.


class Truth(NamedTuple):
    target_value: float
    target_value_se: float
    logging_value: float
    logging_value_se: float
    effective_share: float  # 1 / E[w^2], at the worst position.


class Sample(NamedTuple):
    """A large sample of an environment's population, to be drawn a batch at a time."""

    environment: Environment  # As `streams.for_compiling` gives it.
    key: np.ndarray
    batches: int = BATCHES
    size: int = streams.POPULATION_SIZE
    flawed: bool = True

    def map(self, function: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
        """`function(population, *arguments)` for each batch, in float64."""

        def run(batch: int) -> Any:
            with hardware.fixed_numerics():
                drawn = _draw(self.environment, self.key, batch, size=self.size, flawed=self.flawed)
                return jax.device_get(function(drawn, *arguments))

        return hardware.map_on_threads(run, range(self.batches))


@functools.partial(hardware.jit, static=("size", "flawed"), draws=True)
def _draw(environment: Environment, key: Array, batch: Array, size: int, flawed: bool) -> Population:
    return streams.population(environment, draws.fold_in(key, batch), size, flawed)


def sample_of(environment: Environment, seed: int, stream: int) -> Sample:
    if not environment.rounds_are_independent():
        raise InputError(
            "Population moments need independent rounds, and these come from repeated users or clusters; "
            "use sweep, compare or tune."
        )
    key = streams.stream_key(seed, stream)
    return Sample(streams.for_compiling(environment), key, flawed=flaws.is_flawed(environment))


def truth(environment: Environment, compiled: Environment | None = None) -> Truth:
    """Values that do not depend on any seed. `compiled` is `for_compiling(environment)`, if that is at hand."""
    clean = flaws.without_options(compiled or streams.for_compiling(environment))
    leaves, structure = jax.tree.flatten(clean)
    found = _integrate(Pinned(clean, tuple(map(array_checksum, leaves))), structure, hardware.devices()[0])
    if (exact := streams.declared_values(environment)) is not None:
        found = Truth(float(exact[0]), 0.0, float(exact[1]), 0.0, found.effective_share)
    return found._replace(target_value=flaws.flawed_value(environment, found.target_value, found.logging_value))


@functools.lru_cache(maxsize=64)
def _integrate(environment: Pinned, structure: Any, device: Any) -> Truth:
    sample = Sample(environment.value, streams.stream_key(0, streams.VALUE_STREAM), flawed=False)
    batches = np.array(list(sample.map(_values)))
    target, logging, square, least_weight = batches.T
    if not np.isfinite(batches).all() or least_weight.min() < 0:
        raise InputError(
            f"{type(environment.value).__name__}.sample returned NaN, an infinite value or a negative weight; "
            "rewards must be finite, and weights finite and at least zero."
        )
    values = [moment for column in (target, logging) for moment in (column.mean(), column.std(ddof=1) / BATCHES**0.5)]
    return Truth(*map(float, (*values, 1 / max(square.mean(), 1))))


def in_float64(population: Population) -> Population:
    return Population(*(column.astype(jnp.float64) for column in population))


@hardware.jit
def _values(population: Population) -> Array:
    mass, rewards, weights, _ = in_float64(population)
    moments = (mass @ (rewards * weights)).sum(), (mass @ rewards).sum(), (mass @ weights**2).max()
    return jnp.stack([*moments, weights.min()])
