"""True policy values, and the population's effective sample size."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from dcips_jax.backend import compiling, hardware, numerics, pool, threefry
from dcips_jax.backend.identity import Pinned, array_checksum
from dcips_jax.environments import Environment, Population, built_in, flaws, streams
from dcips_jax.errors import InputError
from dcips_jax.theory import integration
from dcips_jax.theory.integration import Batch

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
            with numerics.fixed_numerics():
                drawn = _draw(self.environment, self.key, batch, size=self.size, flawed=self.flawed)
                return jax.device_get(function(drawn, *arguments))

        return pool.map_on_threads(run, range(self.batches))


@functools.partial(compiling.jit, static=("size", "flawed"), draws=True)
def _draw(environment: Environment, key: Array, batch: Array, size: int, flawed: bool) -> Population:
    return streams.population(environment, threefry.fold_in(key, batch), size, flawed)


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
    means = integrate(compiled or streams.for_compiling(environment)).means
    if (declared := streams.declared_values(environment)) is None:
        target, target_error = integration.target_value(means)
        logging, logging_error = map(float, integration.mean_and_error(means.reward.sum(1)))
    else:
        target, target_error = float(declared[0]), 0.0
        logging, logging_error = float(declared[1]), 0.0
    return Truth(
        target_value=flaws.flawed_value(environment, target, logging),
        target_value_se=target_error,
        logging_value=logging,
        logging_value_se=logging_error,
        effective_share=1 / max(float(means.square_weight.max(1).mean()), 1),
    )


def integrate(compiled: Environment) -> Batch:
    """The stacked batches of an environment's population, before any flaw."""
    clean = built_in.simulator_alone(compiled)
    leaves, structure = jax.tree.flatten(clean)
    return _integrate(Pinned(clean, tuple(map(array_checksum, leaves))), structure, hardware.devices()[0])


@functools.lru_cache(maxsize=64)
def _integrate(environment: Pinned, structure: Any, device: Any) -> Batch:
    sample = Sample(environment.value, streams.stream_key(0, streams.VALUE_STREAM), flawed=False)
    batches: Batch = jax.tree.map(lambda *leaves: np.stack(leaves), *sample.map(integration.reduce_batch))
    is_finite = all(np.isfinite(column).all() for column in jax.tree.leaves(batches))
    if not is_finite or batches.least_weight.min() < 0:
        raise InputError(
            f"{type(environment.value).__name__}.sample returned NaN, an infinite value or a negative weight. It must "
            "return (rewards, weights), in that order, with both finite and the weights at least zero."
        )
    return batches
