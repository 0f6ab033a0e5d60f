"""A bandit's log, summed over its actions. That takes away the noise of which was logged, and of what it earned."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.environments import draws
from dcips_jax.environments.gradients import zero_without_gradient
from dcips_jax.environments.simulator import Population, Simulator
from dcips_jax.estimators import whole_log
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.estimators.whole_log import Log, of_logged_actions, require


def summed_actions(simulator: Simulator) -> int:
    """How many actions there are to sum over, or 0. A list's tables do not say how its positions go together."""
    log = jax.eval_shape(lambda: simulator.tables(jax.random.key(0, impl="threefry2x32"), 2))
    if log is None or log.weights.ndim > 1 or not whole_log.has_policies(log) or log.expected_rewards is None:
        return 0
    return log.expected_rewards.shape[1]


def tables_of(simulator: Simulator, key: Array, rounds: int) -> Log:
    """The log to be summed, of a simulator that has `summed_actions`."""
    log = simulator.tables(draws.as_key(key), rounds)
    assert log is not None
    return log


def summed(log: Log, for_tail: bool = False) -> Population:
    """Every action in each of the log's contexts. It has a row for each round and action.

    A click's variance is e (1 - e), for its expectation e. That of any other reward r is (r - e)^2 / q for the logged
    action, whose propensity is q, and 0 for the others, which is right on average. `for_tail` instead lends r - e to
    every action, to show how large a reward can be.

    If the weights are not the policies' ratio, the tables describe another problem, and only the logged actions count.
    """
    tables = [require(log, name) for name in ("logging_policy", "target_policy", "expected_rewards")]
    dtype = jnp.result_type(*tables, jnp.float32)
    logging, target, expected = (table.astype(dtype) for table in tables)
    rewards = log.rewards.astype(dtype)[:, None]
    is_logged = jax.nn.one_hot(require(log, "actions"), logging.shape[1], dtype=bool)

    # As in the log, an action that is never played has no weight.
    is_played = logging > 0
    weights = jnp.minimum(jnp.where(is_played, target, 0) / jnp.where(is_played, logging, 1), MAX_WEIGHT)
    expected = jnp.where(is_played, expected, 0)

    are_clicks = _are_clicks(rewards, expected)
    noise = rewards - of_logged_actions(log, "expected_rewards")[:, None]
    if for_tail:
        other_variances = jnp.zeros_like(expected)
        means = jnp.where(are_clicks, expected, expected + noise)
    else:
        other_variances = jnp.where(is_logged, noise**2, 0) / lax.stop_gradient(jnp.where(is_played, logging, 1))
        means = expected
    variances = jnp.where(are_clicks, expected * (1 - expected), other_variances)

    is_sound = whole_log.weights_are_ratios(log)
    logged_mass = is_logged + zero_without_gradient(logging, dtype, where=~is_sound)
    return Population(
        mass=jnp.where(is_sound, logging, logged_mass).ravel() / len(rewards),
        rewards=jnp.where(is_sound, means, rewards).reshape(-1, 1),
        weights=jnp.where(is_sound, weights, log.weights.astype(dtype)[:, None]).reshape(-1, 1),
        variances=jnp.where(is_sound, variances, 0).reshape(-1, 1),
    )


def _are_clicks(rewards: Array, expected: Array) -> Array:
    """Rewards that are all 0 may be rare ones of any size."""
    is_binary = ((rewards == 0) | (rewards == 1)).all() & (rewards == 1).any()
    return is_binary & ((expected >= 0) & (expected <= 1)).all()
