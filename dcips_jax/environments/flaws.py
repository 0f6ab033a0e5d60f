"""What real logs do to clean rounds: stored propensities that are a little wrong, and users who return."""

import dataclasses
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import threefry
from dcips_jax.environments import draws
from dcips_jax.environments.pytrees import STATIC
from dcips_jax.environments.simulator import Draw, Expected, predict
from dcips_jax.estimators.whole_log import Log

Value = TypeVar("Value", float, Array)

_HASH_MULTIPLIER = np.uint32(2654435761)  # A prime near 2^32 over the golden ratio.
_TABLE_KEY = np.uint32(2**32 - 1)  # It is far from the counters of the logged actions' noise.
_FLOAT32_ROUNDING = 2**-24  # The largest relative error of rounding to float32.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Flaws:
    """An environment's flaws, and the quality of its reward model. `Environment` explains each."""

    propensity_digits: int | None = dataclasses.field(default=None, metadata=STATIC)
    propensity_float32: bool = dataclasses.field(default=False, metadata=STATIC)
    propensity_noise: float | None = None
    unlogged_share: float | None = None
    unlogged_reward: float = dataclasses.field(default=1.0, metadata=STATIC)
    user_rounds: int | None = dataclasses.field(default=None, metadata=STATIC)
    user_repeat: float = dataclasses.field(default=0.3, metadata=STATIC)
    model_quality: float | None = None

    @property
    def spoil_logs(self) -> bool:
        """Whether any flaw is switched on. One of size zero counts, and the reward model does not."""
        sizes = (self.propensity_digits, self.propensity_noise, self.unlogged_share, self.user_rounds)
        return self.propensity_float32 or any(size is not None for size in sizes)


NO_FLAWS = Flaws()


def spoil_weights(flaws: Flaws, key: Array, clean: Draw) -> Draw:
    """The stored propensities, if the clean rounds have propensities, and the weights that follow from them.

    A weight w of exact propensity p and stored propensity s becomes w (p / s) (1 - unlogged_share).
    """
    stand_in_words, noise_words = threefry.word_pairs(key, clean.weights.shape)

    exact = clean.propensities
    if exact is None:
        exact = _stand_in_propensities(clean.weights, stand_in_words)
    is_action = exact > 0
    exact = jnp.where(is_action, exact, 1).astype(float)

    stored, rounding = _store(flaws, exact, noise_words)
    factor = exact / stored
    unlogged_share = flaws.unlogged_share
    if unlogged_share is not None:
        factor = factor * (1 - unlogged_share)
    weights = clean.weights * jnp.where(is_action, factor, 1)

    propensities = None if clean.propensities is None else jnp.where(is_action, stored, 0)
    spoilt = clean._replace(weights=weights, propensities=propensities, rounding=rounding)
    if clean.whole is None:
        return spoilt
    return spoilt._replace(whole=_spoil_policies(flaws, key, clean.whole, propensities))


def _spoil_policies(flaws: Flaws, key: Array, log: Log, propensities: Array | None) -> Log:
    """Both policies as the flawed log stores them, so that the weights are still their ratio.

    Otherwise an estimator that reads the policies would escape the flaws that its rivals suffer.
    """
    unlogged_share = flaws.unlogged_share
    if log.target_policy is not None and unlogged_share is not None:
        # A slate's constant, which has no propensity, keeps its weight of 1.
        share = unlogged_share if propensities is None else unlogged_share * _per_action(propensities > 0, log)
        log = dataclasses.replace(log, target_policy=log.target_policy * (1 - share))

    exact = log.logging_policy
    if exact is None:
        return log

    is_possible = exact > 0
    noise_words = threefry.bits(threefry.fold_in(key, _TABLE_KEY), exact.shape)
    stored, _ = _store(flaws, jnp.where(is_possible, exact, 1).astype(float), noise_words)
    stored = jnp.where(is_possible, stored, 0)

    if propensities is not None and log.actions is not None:
        is_logged = jax.nn.one_hot(log.actions, exact.shape[-1], dtype=bool)
        logged = _per_action(propensities, log)
        stored = jnp.where(is_logged, jnp.where(logged > 0, logged, exact), stored)
    return dataclasses.replace(log, logging_policy=stored)


def _per_action(column: Array, log: Log) -> Array:
    """An array shaped (rounds, positions), lined up with the log's tables."""
    return column.reshape(*log.weights.shape, 1)


def _stand_in_propensities(weights: Array, words: Array) -> Array:
    """Logging propensities that could have given these weights: the larger policy's is uniform in (0.1, 1)."""
    larger = 0.1 + 0.9 * draws.uniform(words)
    return larger / jnp.maximum(weights, 1)


def _store(flaws: Flaws, exact: Array, noise_words: Array) -> tuple[Array, Array | None]:
    """The propensities as a log stores them, and the relative size of their last decimal if they are rounded."""
    stored = exact

    noise = flaws.propensity_noise
    if noise is not None:
        stored = stored * jnp.exp(noise * draws.normal(noise_words))

    if flaws.propensity_float32:
        stored = stored * (1 + _float32_error(exact))

    digits = flaws.propensity_digits
    if digits is None:
        return stored, None
    last_decimal = 10.0**-digits
    stored = jnp.maximum(jnp.round(stored, digits), last_decimal)
    return stored, last_decimal / stored


def _float32_error(exact: Array) -> Array:
    """A relative error like that of rounding to float32, which is equal for equal propensities.

    Draws are float32 already, so the digits that rounding would lose are made from a hash of those that it keeps.
    """
    kept_bits = lax.bitcast_convert_type(exact.astype(np.float32), np.uint32)
    level = 2 * draws.uniform(kept_bits * _HASH_MULTIPLIER) - 1
    return level.astype(float) * _FLOAT32_ROUNDING


def flawed_value(flaws: Flaws, target_value: Value, logging_value: Value) -> Value:
    """The target policy's value, once it also plays an action that is never logged."""
    share = flaws.unlogged_share
    if share is None:
        return target_value
    return (1 - share) * target_value + share * flaws.unlogged_reward * logging_value


def repeat_users(flaws: Flaws, key: Array, log: Draw) -> Draw:
    """Let some rounds copy their user's first. Each round keeps its distribution, so the true values stay."""
    user_rounds = flaws.user_rounds
    if user_rounds is None:
        return log

    index = jnp.arange(len(log.rewards), dtype=np.int32)
    levels = draws.uniform(threefry.bits(key, index.shape))
    repeats = levels < flaws.user_repeat
    users_first = index - index % user_rounds
    copied_from = jnp.where(repeats, users_first, index)

    repeated = jax.tree.map(lambda column: column[copied_from], log)
    return repeated._replace(units=index // user_rounds)


def predictions(flaws: Flaws, expected: Expected | None) -> Expected | None:
    """What the environment's reward model predicts, from the expected rewards."""
    if expected is None or expected.uniform is None:
        return expected

    quality = flaws.model_quality
    assert quality is not None, "Only a reward model asks for expected rewards."
    return Expected(
        logged=predict(expected.logged, expected.uniform, quality),
        target=predict(expected.target, expected.uniform, quality),
        uniform=None,
    )
