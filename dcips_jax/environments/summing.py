"""A bandit's log, summed over its actions. That takes away the noise of which was logged, and of what it earned."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.environments import draws
from dcips_jax.environments.gradients import with_unknown_slope
from dcips_jax.environments.simulator import Population, Simulator
from dcips_jax.estimators import whole_log
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.estimators.whole_log import Log, of_logged_actions, require
from dcips_jax.inference.arithmetic import ratio

CHECKED_WEIGHT = 10  # A sum is checked against the draws with the weights capped here, so that no tail decides it.
CERTAIN = 6  # Standard errors between the two.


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


def in_expectation(log: Log) -> Population:
    """Every action in each of the log's contexts, with its expected reward and no variance. It reads no draw."""
    tables = [require(log, name) for name in ("logging_policy", "target_policy", "expected_rewards")]
    dtype = jnp.result_type(*tables, jnp.float32)
    logging, target, expected = (table.astype(dtype).reshape(-1, 1) for table in tables)

    # As in the log, an action that is never played has no weight.
    is_played = logging > 0
    weights = jnp.where(is_played, target, 0) / jnp.where(is_played, logging, 1)
    return Population(
        mass=logging[:, 0] / len(log.weights),
        rewards=jnp.where(is_played, expected, 0),
        weights=jnp.minimum(weights, MAX_WEIGHT),
        variances=jnp.zeros_like(weights),
    )


def with_tail(log: Log) -> Population:
    """That population, made to show how large a reward can be.

    A click has the variance e (1 - e), for its expectation e. Any other reward's noise is lent to its round's every
    action.
    """
    population = in_expectation(log)
    expected = population.rewards
    are_clicks = _are_clicks(log.rewards, expected)
    return population._replace(
        rewards=jnp.where(are_clicks, expected, expected + _for_each_action(log, _noise(log))),
        variances=jnp.where(are_clicks, expected * (1 - expected), 0),
    )


def with_variances(log: Log) -> Population:
    """That population, with variances that are right on average.

    A click's is e (1 - e). Any other reward r gives (r - e)^2 / q to the logged action, whose propensity is q.
    If the draws contradict the tables, those describe another problem, and only the logged actions count.
    """
    population = in_expectation(log)
    expected = population.rewards
    logging = require(log, "logging_policy")
    is_logged = jax.nn.one_hot(require(log, "actions"), logging.shape[1], dtype=bool).reshape(-1, 1)

    propensities = lax.stop_gradient(of_logged_actions(log, "logging_policy"))
    of_noise = jnp.where(is_logged, _for_each_action(log, ratio(_noise(log) ** 2, propensities)), 0)
    variances = jnp.where(_are_clicks(log.rewards, expected), expected * (1 - expected), of_noise)

    is_sound = whole_log.weights_are_ratios(log) & _has_centred_noise(log)
    as_drawn = Population(
        mass=with_unknown_slope(is_logged[:, 0].astype(expected.dtype) / len(log.weights), logging, where=~is_sound),
        rewards=_for_each_action(log, log.rewards),
        weights=_for_each_action(log, log.weights),
        variances=jnp.zeros_like(variances),
    )
    return jax.tree.map(functools.partial(jnp.where, is_sound), population._replace(variances=variances), as_drawn)


def _has_centred_noise(log: Log) -> Array:
    """Whether chance, or a few clicks that no round drew, can explain how the rewards differ from the expected ones."""
    terms = _noise(log)[None] * jnp.stack([jnp.ones_like(log.weights), jnp.minimum(log.weights, CHECKED_WEIGHT)])
    error = jnp.sqrt((terms**2).sum(1)) + CHECKED_WEIGHT
    return (jnp.abs(terms.sum(1)) <= CERTAIN * error).all()


def _noise(log: Log) -> Array:
    expected = of_logged_actions(log, "expected_rewards")
    return log.rewards - expected.astype(jnp.result_type(expected, jnp.float32))


def _for_each_action(log: Log, by_round: Array) -> Array:
    return jnp.repeat(by_round, require(log, "logging_policy").shape[1])[:, None]


def _are_clicks(rewards: Array, expected: Array) -> Array:
    """Rewards that are all 0 may be rare ones of any size."""
    is_binary = ((rewards == 0) | (rewards == 1)).all() & (rewards == 1).any()
    return is_binary & ((expected >= 0) & (expected <= 1)).all()
