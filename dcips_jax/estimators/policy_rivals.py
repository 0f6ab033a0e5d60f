"""The rivals that read the policies themselves, and so take a whole log. A parameter of None is chosen from it."""

import jax.numpy as jnp
from jax import Array

from dcips_jax.estimators.functions import takes_log
from dcips_jax.estimators.whole_log import Log, of_logged_actions, predicted_for_target, require
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.student import Z_95


@takes_log
def cab(log: Log, cab_threshold: Array | float | None = None) -> Array:
    """Continuous adaptive blending (Su et al. 2019): cIPS, and the reward model for all that its cap M removes.

    A round's term is r min(w, M) + sum over actions of max(target - M logging, 0) predicted.
    M = 0 gives the direct method, and M = inf gives IPS, plus the model's value of actions that are never logged.
    """
    rounds = len(log.weights)
    threshold = rounds**0.5 if cab_threshold is None else cab_threshold
    logging = require(log, "logging_policy")
    target = require(log, "target_policy")
    predicted = require(log, "predicted_rewards")

    # The part of each action's probability that capped weights reach. An infinite M would make 0 x inf.
    finite_threshold = jnp.minimum(threshold, jnp.finfo(logging.dtype).max)
    reached = jnp.minimum(target, finite_threshold * logging)

    modelled = predicted_for_target(log) - (reached * predicted).sum(-1)
    weighted = log.rewards * jnp.minimum(log.weights, threshold)
    return (weighted + modelled).sum() / rounds


@takes_log
def clipped_propensity(log: Log, least: Array | float | None = None) -> Array:
    """Propensity clipping: IPS with the weights target / max(logging, least)."""
    rounds = len(log.weights)
    floor = rounds**-0.5 if least is None else least
    propensities = of_logged_actions(log, "logging_policy")

    shrinking = ratio(propensities, jnp.maximum(propensities, floor), 1.0)
    return (log.rewards * log.weights * shrinking).sum() / rounds


@takes_log
def implicit_exploration(log: Log, exploration_gamma: Array | float | None = None) -> tuple[Array, Array, Array]:
    """Implicit exploration (Gabbianelli et al. 2024): IPS with the weights target / (logging + gamma)."""
    rounds = len(log.weights)
    gamma = rounds**-0.5 if exploration_gamma is None else exploration_gamma
    propensities = of_logged_actions(log, "logging_policy")

    shrinking = ratio(propensities, propensities + gamma, 1.0)
    return _mean_with_interval(log.rewards * (log.weights * shrinking))


@takes_log
def exponential_smoothing(log: Log, smoothing_alpha: Array | float | None = None) -> tuple[Array, Array, Array]:
    """Exponential smoothing (Aouali et al. 2023): IPS with the weights target / logging^alpha."""
    rounds = len(log.weights)
    alpha = 1 - rounds**-0.25 if smoothing_alpha is None else smoothing_alpha
    propensities = of_logged_actions(log, "logging_policy")

    shrinking = propensities ** (1 - alpha)
    return _mean_with_interval(log.rewards * (log.weights * shrinking))


def _mean_with_interval(terms: Array) -> tuple[Array, Array, Array]:
    """The mean over rounds of terms shaped like the weights, and its normal 95% interval for independent rounds."""
    rounds = len(terms)
    of_rounds = terms.reshape(rounds, -1).sum(1)
    value = of_rounds.mean()
    error = of_rounds.std(ddof=1) / rounds**0.5
    return value, value - Z_95 * error, value + Z_95 * error
