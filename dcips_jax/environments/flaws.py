"""What real logs do to clean rounds: stored propensities that are a little wrong, and users who return."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import threefry
from dcips_jax.environments import draws
from dcips_jax.environments.base import FLAWS, OPTIONS, Draw, Environment, is_built_in, option


def is_flawed(environment: Environment) -> bool:
    return any(option(environment, name) is not None and option(environment, name) is not False for name in FLAWS)


def without_options(environment: Environment) -> Environment:
    """A built-in environment with no flaw and no reward model, so that all its variants share their true values."""
    if not is_built_in(environment):
        return environment
    clean = copy.copy(environment)
    vars(clean).update({name: getattr(Environment, name) for name in OPTIONS})
    return clean


def spoil_weights(environment: Environment, key: Array, clean: Draw) -> Draw:
    """The stored propensities, if the clean rounds have propensities, and the weights that follow from them."""
    if not is_flawed(environment):
        return clean
    stand_in_words, noise_words = threefry.word_pairs(key, clean.weights.shape)
    exact = clean.propensities
    if exact is None:
        exact = (0.1 + 0.9 * draws.uniform(stand_in_words)) / jnp.maximum(clean.weights, 1)
    is_action = exact > 0
    stored = exact = jnp.where(is_action, exact, 1).astype(float)
    rounding = None

    if (noise := option(environment, "propensity_noise")) is not None:
        stored = stored * jnp.exp(noise * draws.normal(noise_words))
    if option(environment, "propensity_float32"):
        # Draws are float32 already, so the digits that rounding would lose are made from those it keeps.
        lost = 2 * draws.uniform(lax.bitcast_convert_type(exact.astype(np.float32), np.uint32) * np.uint32(2654435761))
        stored = stored * (1 + (lost - 1).astype(float) * 2**-24)
    if (digits := option(environment, "propensity_digits")) is not None:
        stored = jnp.maximum(jnp.round(stored, digits), 10.0**-digits)
        rounding = 10.0**-digits / stored

    factor = exact / stored
    if (share := option(environment, "unlogged_share")) is not None:
        factor = factor * (1 - share)
    weights = clean.weights * jnp.where(is_action, factor, 1)

    propensities = None if clean.propensities is None else jnp.where(is_action, stored, 0)
    return clean._replace(weights=weights, propensities=propensities, rounding=rounding)


def flawed_value(environment: Environment, target_value: Any, logging_value: Any) -> Any:
    """The target policy's value, once it also plays an action that is never logged."""
    share = option(environment, "unlogged_share")
    if share is None:
        return target_value
    return (1 - share) * target_value + share * option(environment, "unlogged_reward") * logging_value


def repeat_users(environment: Environment, key: Array, log: Draw) -> Draw:
    """Rounds that copy their user's first. Each round keeps its distribution, so the true values stay."""
    size = option(environment, "user_rounds")
    if size is None:
        return log
    index = jnp.arange(len(log.rewards), dtype=np.int32)
    repeats = draws.uniform(threefry.bits(key, index.shape)) < option(environment, "user_repeat")
    source = jnp.where(repeats, index - index % size, index)
    return jax.tree.map(lambda column: column[source], log)._replace(units=index // size)


def model_predictions(environment: Environment, log: Draw) -> tuple[Any, Any]:
    """A reward model's predictions for the logged action and for the target policy, or two Nones."""
    quality = option(environment, "model_quality")
    if log.expected is None:
        return None, None
    logged, target, uniform = log.expected
    if uniform is None:
        return logged, target
    return uniform + quality * (logged - uniform), uniform + quality * (target - uniform)
