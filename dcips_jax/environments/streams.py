"""How repetition i gets its log: from the seed and i alone, in blocks of a bounded size."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import arrays, batching, numerics, threefry
from dcips_jax.backend.arrays import AnyArray, PyTree
from dcips_jax.environments import built_in, draws, pytrees
from dcips_jax.environments.base import Environment, flaws_of
from dcips_jax.environments.flaws import NO_FLAWS, Flaws, predictions, repeat_users, spoil_weights
from dcips_jax.environments.own import OwnSimulator
from dcips_jax.environments.simulator import Draw, Population, Simulator, key_of_part
from dcips_jax.estimators.arrays import as_columns
from dcips_jax.fingerprints import Pinned, pin_by_form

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
CHECK_STREAM = 5

# These are folded into a block's key. They are far from any counter that an environment uses.
_FLAW_KEY = np.uint32(2**32 - 1)
_USER_KEY = np.uint32(2**32 - 2)
_ESTIMATOR_KEY = np.uint32(2**32 - 1)  # This one is folded into a log's key, and is beyond any block's number.


def stream_key(seed: int, stream: int) -> np.ndarray:
    """The key of one of a seed's independent streams."""
    seed_words = np.array(divmod(seed, 2**32), np.uint32)
    return threefry.fold_in_numpy(seed_words, stream)


def block_key(key: AnyArray, repetition: Array, block: Array | int) -> Array:
    """The key of one block of one log, from that of their stream."""
    return threefry.fold_in(threefry.fold_in(key, repetition), block)


def draw_rounds(
    simulator: Simulator, flaws: Flaws, key: Array, rounds: int, whole: bool = False, features: PyTree = None
) -> Draw:
    """Independent rounds, shaped (rounds, positions). Their `expected` holds the predictions of any reward model."""
    drawn = simulator.sample(draws.as_key(key), rounds, flaws.model_quality, whole, features)
    drawn = _in_columns(drawn)
    drawn = drawn._replace(expected=predictions(flaws, drawn.expected))

    if flaws.spoil_logs:
        return spoil_weights(flaws, threefry.fold_in(key, _FLAW_KEY), drawn)
    return drawn


def _in_columns(drawn: Draw) -> Draw:
    """Shape every array as (rounds, positions), but for `units` and `whole`."""
    rewards, weights = as_columns(drawn.rewards, drawn.weights)
    columns = jax.tree.map(lambda column: column.reshape(weights.shape), drawn._replace(units=None, whole=None))
    return columns._replace(rewards=rewards, weights=weights, units=drawn.units, whole=drawn.whole)


def population(simulator: Simulator, flaws: Flaws, key: Array, size: int, part: Array | None = None) -> Population:
    """The most exact population of about `size` weights that there is, its columns shaped (rounds, positions)."""
    found = None if flaws.spoil_logs else simulator.population(key, size, part)
    if found is None:
        found = _drawn_population(simulator, flaws, key_of_part(key, part), size)
    return found.in_columns()


def _drawn_population(simulator: Simulator, flaws: Flaws, key: Array, size: int) -> Population:
    """A plain Monte Carlo population."""
    shapes = jax.eval_shape(lambda: draw_rounds(simulator, flaws, key, 2))
    positions = shapes.weights.shape[1]

    drawn = draw_rounds(simulator, flaws, key, rounds=max(size // positions, 1))
    return Population.of_rounds(drawn.rewards, drawn.weights)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class ProblemStack:
    """What differs between the problems of a sampler."""

    differing: dict[int, AnyArray]  # By its place among the leaves of `Sampler.problem`. Problems are the first axis.
    count: int = dataclasses.field(metadata=pytrees.STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampler:
    """An endless sequence of logs, numbered by repetition."""

    simulator: Simulator
    flaws: Flaws = NO_FLAWS
    key: AnyArray  # Two words.
    rounds: int = dataclasses.field(metadata=pytrees.STATIC)
    is_independent: bool = dataclasses.field(default=True, metadata=pytrees.STATIC)  # Of the rounds of a log.
    whole: bool = dataclasses.field(default=False, metadata=pytrees.STATIC)  # Whether its draws have `Draw.whole`.
    features: PyTree = None  # Of a built-in environment, for whole logs.
    kind_name: str = dataclasses.field(default="", metadata=pytrees.STATIC)  # The environment's, for messages.
    preparation: Pinned | None = None  # Of a function from a whole `Draw` to another. Only `log` applies it.
    problems: ProblemStack | None = None  # If it has many. Its other fields are then those of the first.
    has_keys: bool = dataclasses.field(default=False, metadata=pytrees.STATIC)  # Whether its logs have `Draw.key`.

    @classmethod
    def of(cls, environment: Environment, seed: int, whole: bool = False) -> Self:
        """The door: nothing behind it asks what kind of environment it was. Studies come through an `Adapter`."""
        simulator: Simulator
        features = None
        if built_in.is_built_in(environment):
            simulator = built_in.simulator_of(environment)
            features = environment.make_features() if whole else None
        else:
            simulator = OwnSimulator.as_it_is(environment, whole)

        return cls(
            simulator=simulator,
            flaws=flaws_of(environment),
            key=stream_key(seed, LOG_STREAM),
            rounds=environment.rounds,
            is_independent=environment.rounds_are_independent(),
            whole=whole,
            features=features,
            kind_name=environment.kind_name,
        )

    @property
    def problem(self) -> tuple[Simulator, Flaws, PyTree]:
        """All that may differ between problems."""
        return self.simulator, self.flaws, self.features

    def unprepared(self) -> Self:
        """The sampler of the logs as they are drawn."""
        return dataclasses.replace(self, preparation=None)

    def _of_problem(self, repetition: Array) -> Self:
        """The sampler of the one problem that this repetition is of."""
        assert self.problems is not None
        leaves, structure = jax.tree.flatten(self.problem)
        for place, stacked in self.problems.differing.items():
            leaves[place] = arrays.as_weak_as(leaves[place], jnp.asarray(stacked)[repetition % self.problems.count])
        simulator, flaws, features = jax.tree.unflatten(structure, leaves)
        return dataclasses.replace(self, simulator=simulator, flaws=flaws, features=features, problems=None)

    @property
    def blocks(self) -> int:
        """The number of blocks in a log. One whose rounds depend on each other is drawn at once."""
        if not self.is_independent:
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
        if self.problems is not None:
            return self._of_problem(repetition).block(repetition, block)

        key = block_key(self.key, repetition, block)
        drawn = draw_rounds(self.simulator, self.flaws, key, self.block_size, self.whole, self.features)
        if not self.is_independent:
            drawn = repeat_users(self.flaws, threefry.fold_in(key, _USER_KEY), drawn)
        if self.blocks * self.block_size == self.rounds:
            return drawn

        round_index = block * self.block_size + jnp.arange(self.block_size)
        is_inside = round_index < self.rounds
        return drawn._replace(rewards=jnp.where(is_inside[:, None], drawn.rewards, 0))

    def of_one_block(self) -> Self:
        """A sampler whose logs have one block of the same size. Many lengths of log have the same one."""
        return dataclasses.replace(self, rounds=self.block_size)

    def log(self, repetition: Array) -> Draw:
        """One whole log, shaped (rounds, positions)."""
        if self.problems is not None:
            return self._of_problem(repetition).log(repetition)

        log = self._joined_blocks(repetition)
        if self.preparation is not None:
            log = self.preparation.value(log)
        if self.has_keys:
            log_key = threefry.fold_in(self.key, repetition)
            log = log._replace(key=threefry.fold_in(log_key, _ESTIMATOR_KEY))
        return log

    def _joined_blocks(self, repetition: Array) -> Draw:
        if self.blocks == 1:
            return self.block(repetition, 0)

        def join(stacked: Array) -> Array:
            return stacked.reshape(-1, *stacked.shape[2:])[: self.rounds]

        blocks = batching.map_in_batches(lambda block: self.block(repetition, block), self.blocks, self.block_size)
        return jax.tree.map(join, blocks)

    def shape(self) -> Draw:
        """The shapes of a block's arrays, or of a whole log's if that is prepared."""
        # The cache would keep the other problems' arrays alive.
        first_problem = dataclasses.replace(self, problems=None, has_keys=False)
        if self.preparation is None:
            first_problem = first_problem.of_one_block()
        with numerics.fixed_numerics():
            return _block_shapes(pin_by_form(first_problem))

    def form(self) -> Hashable:
        """All that compiled code knows of it. Samplers of one form can run in a batch."""
        return pin_by_form(self).key


@functools.lru_cache(maxsize=16)
def _block_shapes(sampler: Pinned) -> Draw:
    if sampler.value.preparation is not None:
        return jax.eval_shape(lambda given: given.log(jnp.int32(0)), sampler.value)
    return jax.eval_shape(lambda given: given.block(jnp.int32(0), 0), sampler.value)
