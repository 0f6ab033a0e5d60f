"""What draws an environment's rounds, and the forms in which it gives them."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import numerics, threefry
from dcips_jax.backend.arrays import PyTree
from dcips_jax.estimators.whole_log import Log


class Expected(NamedTuple):
    """Expected rewards in each round's context, from which a reward model is made."""

    logged: Array  # Of the logged action.
    target: Array  # Averaged over the target policy.
    uniform: Array | None  # Averaged over all actions alike. None if the other two are a real model's predictions.


class Draw(NamedTuple):
    """Rounds, with what else their environment knows. Arrays are (rounds,) or (rounds, positions)."""

    rewards: Array
    weights: Array
    propensities: Array | None = None  # Of the logging policy. Zero marks a column that is a constant, not an action.
    expected: Expected | None = None
    present: Array | None = None  # False where a short list is padded.
    units: Array | None = None  # (rounds,): the user of each round, numbered from 0 in order.
    rounding: Array | None = None  # How far rounding alone can have moved each weight.
    actions: Array | None = None  # The logged action's index, int32, below `Simulator.action_count()`.
    whole: Log | None = None  # In the shapes that users see. Its rewards and weights are from before any flaw.
    key: Array | None = None  # Two words, for an estimator's own random numbers. Only a `Sampler.log` has them.


class Population(NamedTuple):
    """Weighted rounds that stand for the whole distribution of one round under the logging policy."""

    mass: Array  # (rounds,): the probability of each round.
    rewards: Array  # Expected rewards, shaped as in a log.
    weights: Array
    variances: Array  # Of each reward around its expectation, independent between positions.

    @classmethod
    def of_rounds(cls, rewards: Array, weights: Array) -> Self:
        """Equally likely rounds, whose rewards have been drawn already."""
        xp = numerics.namespace(rewards, weights)
        rounds = len(weights)
        return cls(
            mass=xp.full(rounds, 1 / rounds),
            rewards=rewards,
            weights=weights,
            variances=xp.zeros_like(weights),
        )

    @classmethod
    def of_actions(cls, mass: Array, expected: Array, weights: Array, noise: Array | None) -> Self:
        """From tables of one shape. The rewards are binary, unless they have normal `noise` of this deviation.

        Two rounds, one deviation to either side, then stand for each entry. They have its mean and its variance.
        """
        xp = numerics.namespace(mass, expected, weights, noise)
        mass, expected, weights = map(xp.ravel, (mass, expected, weights))
        if noise is None:
            return cls(mass=mass, rewards=expected, weights=weights, variances=expected * (1 - expected))

        rewards = xp.concatenate([expected - noise, expected + noise])
        return cls(
            mass=xp.tile(mass / 2, 2),
            rewards=rewards,
            weights=xp.tile(weights, 2),
            variances=xp.zeros_like(rewards),
        )

    def in_columns(self) -> Self:
        """With all but the mass shaped (rounds, positions)."""
        rounds = len(self.mass)
        return self._replace(
            rewards=self.rewards.reshape(rounds, -1),
            weights=self.weights.reshape(rounds, -1),
            variances=self.variances.reshape(rounds, -1),
        )


class Simulator:
    """All that an environment's draws read. Behind `Sampler.of`, every environment is one of these.

    A subclass is a frozen dataclass that is registered with JAX. A built-in one writes `draw`, and may write the
    methods after it.
    """

    def sample(self, key: Array, rounds: int, model_quality: float | None, whole: bool, features: PyTree) -> Draw:
        """Independent rounds before any flaw. With `whole`, they have their whole log."""
        drawn = self.draw(key, rounds, with_model=model_quality is not None)
        if not whole:
            return drawn
        return drawn._replace(whole=blunted(self.whole_log(key, drawn, features), model_quality))

    def draw(self, key: Array, rounds: int, with_model: bool) -> Draw:
        """Independent rounds. `with_model` asks for `Draw.expected` too, if the simulator can give it."""
        raise NotImplementedError

    def whole_log(self, key: Array, drawn: Draw, features: PyTree) -> Log:
        """The rounds that `draw` gave for this key, with all else that is known of them.

        Its predictions are those of an exact model, whatever `model_quality` is.
        `features` is what `BuiltIn.make_features` returned. Whatever no estimator reads, the compiler drops.
        """
        return Log(drawn.rewards, drawn.weights)

    def has_exact_population(self) -> bool:
        """Whether the rounds that there can be are few enough to list. Its form decides that."""
        return False

    def exact_population(self) -> Population:
        """All those rounds. They are in NumPy unless the simulator is traced."""
        raise NotImplementedError

    def population(self, key: Array, size: int, part: Array | None = None) -> Population | None:
        """A population of about `size` weights that is more exact than plain draws, if there is one.

        The parts of one key, numbered below `sobol.PARTS`, together make a larger one. So do those of `values`.
        """
        if not self.has_exact_population():
            return None
        return jax.tree.map(jnp.asarray, self.exact_population())

    def values(self, key: Array, contexts: int, part: Array | None = None) -> Array | None:
        """The target's and the logger's value over so many contexts, a power of two, if that beats `population`."""
        return None

    def sums_over_actions(self) -> bool:
        """Whether its `population` holds every action with its expected reward, and no drawn ones."""
        return False

    def has_own_draws(self) -> bool:
        """Whether a user wrote the draws. Only those are checked, and sampled no further than a study needs."""
        return False

    def tables(self, key: Array, rounds: int) -> Log | None:
        """A user's whole log as it was written, less its contexts and its predictions, if there is one."""
        return None

    def action_count(self) -> int | None:
        """A static bound on `Draw.actions`, or None if the draws have none."""
        return None

    def reward_spread(self) -> float:
        """If the rewards that are not 0 are about log-normal, the standard deviation of their logarithm."""
        return 0.0


def key_of_part(key: Array, part: Array | None) -> Array:
    """For a population of plain draws, whose parts are independent."""
    return key if part is None else threefry.fold_in(key, part)


def blunted(log: Log, quality: float | None) -> Log:
    """From a log with the predictions of an exact model, the log with those of this quality, or with none."""
    exact = log.predicted_rewards
    if quality is None or exact is None:
        return dataclasses.replace(log, predicted_rewards=None)
    return dataclasses.replace(log, predicted_rewards=predict(exact, exact.mean(-1, keepdims=True), quality))


def predict(expected: Array, uniform: Array, quality: float) -> Array:
    """A model of quality q predicts u + q (e - u), for the expected reward e and its mean u over all actions."""
    return uniform + quality * (expected - uniform)
