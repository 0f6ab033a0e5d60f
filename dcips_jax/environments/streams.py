"""How repetition i gets its log: from the seed and i alone, in blocks of a bounded size."""

import contextlib
import dataclasses
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import batching, numerics, threefry
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments import built_in, draws, flaws, pytrees
from dcips_jax.environments.base import (
    OPTIONS,
    Environment,
    defines,
    draws_by_sample_log,
    has_own_sampler,
    is_built_in,
    model_of,
    option,
    own_log,
)
from dcips_jax.environments.simulator import Draw, Expected, Population
from dcips_jax.errors import InputError
from dcips_jax.estimators import whole_log
from dcips_jax.estimators.arrays import as_columns
from dcips_jax.estimators.whole_log import Log
from dcips_jax.fingerprints import Digests, Pinned, identify, joint_digest, pin, traced_afresh

# Saved runs resume on these draws. A change to any of these three needs a new run-folder format.
GENERATOR = "threefry2x32, folded by repetition and block"
BLOCK = 512
_VECTOR_LANES = 16

POPULATION_SIZE = 2**19  # (reward, weight) pairs in one replicate of a population.

# A seed's independent streams of random numbers.
LOG_STREAM = 0
VALUE_STREAM = 1
THEORY_STREAM = 2
SEARCH_STREAM = 3
TUNING_STREAM = 4

# These are folded into a block's key. They are far from any counter that an environment uses.
_FLAW_KEY = np.uint32(2**32 - 1)
_USER_KEY = np.uint32(2**32 - 2)

_LARGE_TABLE = 2**16  # Entries.


def stream_key(seed: int, stream: int) -> np.ndarray:
    """The key of one of a seed's independent streams."""
    seed_words = np.array(divmod(seed, 2**32), np.uint32)
    with np.errstate(over="ignore"):
        return np.array(threefry.threefry(seed_words, np.uint32(stream)))


def draw_rounds(environment: Environment, key: Array, rounds: int, flawed: bool = True, whole: bool = False) -> Draw:
    """Independent rounds, shaped (rounds, positions). Their `expected` holds the predictions of any reward model.

    With `flawed`, they have the environment's flawed weights. With `whole`, they have their whole log.
    """
    with _afresh_if_pinned(environment):
        drawn = _draw_clean(environment, draws.as_key(key), rounds, whole)
    drawn = _in_columns(drawn)
    drawn = drawn._replace(expected=flaws.predictions(environment, drawn.expected))

    if flawed and flaws.is_flawed(environment):
        return flaws.spoil_weights(environment, threefry.fold_in(key, _FLAW_KEY), drawn)
    return drawn


def _draw_clean(environment: Environment, key: Array, rounds: int, whole: bool) -> Draw:
    """Draw by the method that the class defines."""
    if draws_by_sample_log(environment, whole):
        log = own_log(environment, key, rounds)
        if log.predicted_rewards is None:
            log = dataclasses.replace(log, predicted_rewards=model_of(environment, exact=log.expected_rewards))
        return _as_draw(log)._replace(whole=log if whole else None)

    if defines(environment, "sample"):
        drawn = Draw(*environment.sample(key, rounds))
        return drawn._replace(whole=Log(drawn.rewards, drawn.weights) if whole else None)

    drawn = environment.sample_details(key, rounds)
    return drawn._replace(whole=environment.whole_log_of(key, drawn) if whole else None)


def _as_draw(log: Log) -> Draw:
    """A user's log, with the propensities and the predictions that its tables hold for the logged actions."""
    drawn = Draw(rewards=log.rewards, weights=log.weights)
    if log.actions is None:
        return drawn

    if log.logging_policy is not None:
        drawn = drawn._replace(propensities=whole_log.of_logged_actions(log, "logging_policy"))
    if log.predicted_rewards is not None and log.target_policy is not None:
        logged = whole_log.of_logged_actions(log, "predicted_rewards")
        target = whole_log.predicted_for_target(log)
        drawn = drawn._replace(expected=Expected(logged=logged, target=target, uniform=None))
    return drawn


def _in_columns(drawn: Draw) -> Draw:
    """Shape every array as (rounds, positions), but for `units` and `whole`."""
    rewards, weights = as_columns(drawn.rewards, drawn.weights)
    columns = jax.tree.map(lambda column: column.reshape(weights.shape), drawn._replace(units=None, whole=None))
    return columns._replace(rewards=rewards, weights=weights, units=drawn.units, whole=drawn.whole)


def population(environment: Environment, key: Array, size: int, flawed: bool = True) -> Population:
    """The most exact population of about `size` weights that there is, its columns shaped (rounds, positions)."""
    flawed = flawed and flaws.is_flawed(environment)

    found = None
    if not flawed and not has_own_sampler(environment):
        found = environment.sample_population(key, size)
    if found is None:
        found = _drawn_population(environment, key, size, flawed)

    rounds = len(found.mass)
    return Population(
        mass=found.mass,
        rewards=found.rewards.reshape(rounds, -1),
        weights=found.weights.reshape(rounds, -1),
        variances=found.variances.reshape(rounds, -1),
    )


def _drawn_population(environment: Environment, key: Array, size: int, flawed: bool) -> Population:
    """A plain Monte Carlo population."""
    shapes = jax.eval_shape(lambda: draw_rounds(environment, key, 2, flawed=False))
    positions = shapes.weights.shape[1]
    rounds = max(size // positions, 1)

    drawn = draw_rounds(environment, key, rounds, flawed)
    if len(drawn.weights) != rounds:
        raise InputError(
            f"{type(environment).__name__}.sample was asked for {rounds:,} rounds and returned {len(drawn.weights):,}. "
            "Use its argument `rounds`, and not self.rounds, for the first axis."
        )
    return Population.of_rounds(drawn.rewards, drawn.weights)


def _afresh_if_pinned(environment: Environment) -> contextlib.AbstractContextManager[None]:
    """Studies read a user's globals as they are now. The pure functions leave that to JAX, as any function does."""
    if pytrees.pin_of(environment) is None:
        return contextlib.nullcontext()
    return traced_afresh()


def for_compiling(environment: Environment, whole: bool = False) -> Environment:
    """The form in which a study hands an environment to compiled code. With `whole`, it can give whole logs.

    Built-in ones of equal shapes share that code. A user's class may branch on its fields or read globals, so
    it enters as a constant.
    """
    if is_built_in(environment):
        return jax.tree.map(_on_device_if_large, built_in.prepare(environment, whole))
    if whole:
        return pytrees.constant_copy(_pin_draws(environment, whole))
    return pin_own(environment)


def _on_device_if_large(table: AnyArray) -> AnyArray:
    """A large table is handed to the device once, and not with every call."""
    return jnp.asarray(table) if np.size(table) > _LARGE_TABLE else table


def pin_own(environment: Environment) -> Environment:
    """A user's environment as a constant, known by what it draws now. Built-in and pinned ones stay as they are."""
    if is_built_in(environment) or pytrees.pin_of(environment) is not None:
        return environment
    return pytrees.constant_copy(_pin_draws(environment))


def _pin_draws(environment: Environment, whole: bool = False) -> Pinned:
    """Pin an environment by all that studies compile of it: a block of a log, its population, and its options."""
    constant = pytrees.constant_copy(Pinned(environment, key=None))

    def draw(key: Array) -> tuple[Draw, Population]:
        sampler = Sampler(environment=constant, key=key, rounds=environment.rounds, whole=whole)
        block = sampler.block(jnp.int32(0), 0)
        return block, population(constant, key, POPULATION_SIZE, flawed=False)

    pinned = pin(environment, draw, stream_key(0, LOG_STREAM))
    options = repr([option(environment, name) for name in OPTIONS])
    return Pinned(environment, key=(pinned.key, options), digest=pinned.digest)


def declared_values(environment: Environment) -> tuple[float, float] | None:
    """What `true_values()` says now."""
    with _afresh_if_pinned(environment):
        return environment.true_values()


def digest(environment: Environment) -> str | None:
    """A digest of what a user's environment draws, and of what it says that its true values are."""
    constant = pin_own(environment)
    pinned = pytrees.pin_of(constant)
    assert pinned is not None, "A built-in environment has no digest."

    values = identify(declared_values(constant))
    return joint_digest([pinned.digest, repr(values)])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampler:
    """An endless sequence of logs, numbered by repetition."""

    environment: Environment
    key: AnyArray  # Two words.
    rounds: int = dataclasses.field(metadata=pytrees.STATIC)
    whole: bool = dataclasses.field(default=False, metadata=pytrees.STATIC)  # Whether its draws have `Draw.whole`.

    @classmethod
    def of(cls, environment: Environment, seed: int, stream: int = LOG_STREAM, whole: bool = False) -> Self:
        """The logs that a study of this seed draws."""
        return cls(
            environment=for_compiling(environment, whole),
            key=stream_key(seed, stream),
            rounds=environment.rounds,
            whole=whole,
        )

    @property
    def blocks(self) -> int:
        """The number of blocks in a log. One whose rounds depend on each other is drawn at once."""
        if not self.environment.rounds_are_independent():
            return 1
        return math.ceil(self.rounds / BLOCK)

    @property
    def block_size(self) -> int:
        """The rounds in a block. Several blocks are nearly equal, and rounded up to whole vectors."""
        if self.blocks == 1:
            return self.rounds
        vectors = math.ceil(self.rounds / (_VECTOR_LANES * self.blocks))
        return vectors * _VECTOR_LANES

    def block(self, repetition: Array, block: Array | int) -> Draw:
        """One block of one log, shaped (block_size, positions). Rounds past the log's end have reward zero."""
        log_key = threefry.fold_in(self.key, repetition)
        key = threefry.fold_in(log_key, block)

        drawn = draw_rounds(self.environment, key, self.block_size, whole=self.whole)
        if not self.environment.rounds_are_independent():
            drawn = flaws.repeat_users(self.environment, threefry.fold_in(key, _USER_KEY), drawn)
        if self.blocks * self.block_size == self.rounds:
            return drawn

        round_index = block * self.block_size + jnp.arange(self.block_size)
        is_inside = round_index < self.rounds
        return drawn._replace(rewards=jnp.where(is_inside[:, None], drawn.rewards, 0))

    def log(self, repetition: Array) -> Draw:
        """One whole log, shaped (rounds, positions)."""
        if self.blocks == 1:
            return self.block(repetition, 0)

        def join(stacked: Array) -> Array:
            return stacked.reshape(-1, *stacked.shape[2:])[: self.rounds]

        blocks = batching.map_in_batches(lambda block: self.block(repetition, block), self.blocks, self.block_size)
        return jax.tree.map(join, blocks)

    def own_code(self) -> Digests:
        """A digest of what a user's environment draws now, in this process."""
        if is_built_in(self.environment):
            return {}
        return {type(self.environment).__name__: _pin_draws(self.environment, self.whole).digest}

    def shape(self) -> Draw:
        """The shapes of a block's arrays."""
        with numerics.fixed_numerics():
            return jax.eval_shape(_first_block, self)


@jax.jit
def _first_block(sampler: Sampler) -> Draw:
    return sampler.block(jnp.int32(0), 0)
