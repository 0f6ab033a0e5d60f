"""A whole log: all that an environment knows of its rounds, for estimators that need more than the weights."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.backend import numerics
from dcips_jax.errors import InputError
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.inference.arithmetic import ratio

#: The fields that have an entry for every action.
TABLES = ("logging_policy", "target_policy", "expected_rewards", "predicted_rewards")

_ROUNDING = 1e-3  # Relative, between two ways to compute one weight in float32.
_SMALL = 1e-6
_ROUNDED_SUM = 0.05  # Of probabilities that were each rounded.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Log:
    """One log, with all that its environment knows. It is a pytree, and a field that the environment lacks is None.

    In a log of lists, `rewards`, `weights` and `actions` are shaped (rounds, positions), and the last four fields are
    shaped (rounds, positions, actions). `with_policies` gives a copy with other policies. `dataclasses.replace` gives
    one with other fields, such as your own model's predictions, and leaves the weights as they are.

    Attributes:
        rewards: The rewards, shaped (rounds,).
        weights: The target's propensity of each logged action over the logging policy's, shaped (rounds,).
        contexts: What the policies saw. Its first axis is the rounds.
        actions: The index of each logged action, shaped (rounds,).
        logging_policy: The logging policy's probability of every action, shaped (rounds, actions).
        target_policy: The same, for the target policy.
        expected_rewards: The true expected reward of every action, given the context, shaped (rounds, actions).
        predicted_rewards: A reward model's prediction of it.

    Example:
        >>> import jax
        >>> import dcips_jax as dc
        >>> log = dc.LinearBandit(actions=3).sample_log(jax.random.key(0), 5)
        >>> log.contexts.shape, log.target_policy.shape, log.predicted_rewards
        ((5, 3, 3), (5, 3), None)
    """

    rewards: Array
    weights: Array
    contexts: Array | None = None
    actions: Array | None = None
    logging_policy: Array | None = None
    target_policy: Array | None = None
    expected_rewards: Array | None = None
    predicted_rewards: Array | None = None

    def with_policies(self, *, target: ArrayLike | None = None, logging: ArrayLike | None = None) -> Self:
        """Give this log with another target policy, another logging policy, or both. Its weights are their ratio.

        Args:
            target: The probability of every action, shaped (rounds, actions), or (actions,) if it is the same in every
                round. By default it stays as it is.
            logging: The same for the logging policy, such as an estimate of it.

        Returns:
            A new `Log`.

        Example:
            >>> import jax.numpy as jnp
            >>> import dcips_jax as dc
            >>> log = dc.Log(rewards=jnp.ones(2), weights=jnp.ones(2), actions=jnp.array([0, 1]))
            >>> log.with_policies(target=[0.25, 0.75], logging=[0.5, 0.5]).weights.tolist()
            [0.5, 1.5]
        """
        log = self
        if target is not None:
            log = dataclasses.replace(log, target_policy=_as_policy("target", target, self))
        if logging is not None:
            log = dataclasses.replace(log, logging_policy=_as_policy("logging", logging, self))

        for name in ("actions", "logging_policy", "target_policy"):
            if not is_present(getattr(log, name)):
                raise InputError(f"with_policies makes the weights from log.{name}, which this log lacks.")
        ratios = policy_ratios(checked(log, "The log with these policies"))
        if numerics.is_known(ratios) and not np.isfinite(ratios).all():
            raise InputError("The logging policy gives a logged action no probability, so its weight is not finite.")
        return dataclasses.replace(log, weights=ratios)


def _as_policy(name: str, given: ArrayLike, log: Log) -> Array:
    policy = jnp.asarray(given)
    policy = policy.astype(jnp.result_type(policy, float))
    rounds = jnp.shape(log.weights)
    if policy.ndim == 0 or policy.shape[:-1] not in (rounds, rounds[1:], ()):
        raise InputError(f"{name} has shape {policy.shape}; give the weights' shape {rounds} and an axis of actions.")

    if numerics.is_known(policy):
        table = np.asarray(policy)
        if not (table.min() >= 0 and table.sum(-1).max() <= 1 + _ROUNDED_SUM):
            raise InputError(f"{name} must hold the probability of every action: at least 0, and summing to 1.")
    return jnp.broadcast_to(policy, (*rounds, policy.shape[-1]))


def checked(log: object, source: str) -> Log:
    """The log in JAX arrays, once its shapes are seen to agree. `source` is what messages call it."""
    if not isinstance(log, Log):
        raise InputError(f"{source} is a {type(log).__name__}; it must be a dc.Log, such as sample_log returns.")

    arrays = {}
    for name in ("rewards", "weights", "actions", *TABLES):
        if is_present(getattr(log, name)):
            arrays[name] = jnp.asarray(getattr(log, name))
    log = dataclasses.replace(log, contexts=jax.tree.map(jnp.asarray, log.contexts), **arrays)

    shape = jnp.shape(log.weights)
    if jnp.shape(log.rewards) != shape or len(shape) not in (1, 2) or 0 in shape:
        raise InputError(f"{source} has rewards shaped {jnp.shape(log.rewards)} and weights {shape}; give (rounds,).")

    for name in ("contexts", "actions"):
        for array in jax.tree.leaves(getattr(log, name)):
            if array.shape[:1] != shape[:1]:
                raise InputError(f"{source} has {shape[0]:,} rounds, and {name} shaped {array.shape}; put them first.")
    if "actions" in arrays and not jnp.issubdtype(arrays["actions"].dtype, jnp.integer):
        raise InputError(f"{source} has actions of type {arrays['actions'].dtype}; give each one's index, an integer.")

    _check_tables(arrays, source)
    return log


def _check_tables(arrays: dict[str, Array], source: str) -> None:
    shapes = {name: arrays[name].shape for name in TABLES if name in arrays}
    if not shapes:
        return

    of_weights = arrays["weights"].shape
    if len(set(shapes.values())) > 1 or any(shape[:-1] != of_weights for shape in shapes.values()):
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"{source} has weights shaped {of_weights}, and {listed}; give each one more axis, of actions."
        )
    if "actions" in arrays and arrays["actions"].shape != of_weights:
        raise InputError(
            f"{source} has weights shaped {of_weights} and actions {arrays['actions'].shape}; give one each."
        )


def is_present(field: object) -> bool:
    """Whether a field holds any array."""
    return bool(jax.tree.leaves(field))


def require(log: Log, name: str) -> Array:
    """A field of the log, or a refusal that names it."""
    field = getattr(log, name)
    if not is_present(field):
        raise missing_field_error(name)
    return field


def missing_field_error(name: str) -> InputError:
    """The error for a function that needs a field which its log lacks."""
    remedy = "An environment gives it through sample_log."
    if name == "predicted_rewards":
        remedy = (
            "Prepare the log with fit_rewards, set model_quality on an environment that has expected_rewards, or give "
            "your own."
        )
    return InputError(f"The estimator reads log.{name}, which this log lacks. {remedy}")


def of_logged_actions(log: Log, name: str) -> Array:
    """A table's entry for each logged action. It is shaped like the weights."""
    table = require(log, name)
    actions = require(log, "actions")
    return jnp.take_along_axis(table, actions[..., None], axis=-1)[..., 0]


def has_policies(log: Log) -> bool:
    """Whether it has all that its weights can be made from."""
    return all(map(is_present, (log.actions, log.logging_policy, log.target_policy)))


def policy_ratios(log: Log) -> Array:
    """The weights that the log's policies give."""
    return of_logged_actions(log, "target_policy") / of_logged_actions(log, "logging_policy")


def weights_are_ratios(log: Log) -> Array:
    """Whether the weights are those that the log's policies give. A ratio that is not a number is passed over."""
    ratios = jnp.minimum(policy_ratios(log), MAX_WEIGHT)
    weights = jnp.minimum(log.weights, MAX_WEIGHT)
    return (jnp.isclose(weights, ratios, rtol=_ROUNDING, atol=_SMALL) | jnp.isnan(ratios)).all()


def predicted_for_target(log: Log) -> Array:
    """The reward model's mean over the target policy's actions. It is shaped like the weights.

    Any probability that the table leaves out, for actions that are never logged, is imputed at that mean too.
    """
    predicted = require(log, "predicted_rewards")
    target = require(log, "target_policy")
    return ratio((target * predicted).sum(-1), target.sum(-1))


def of_columns(rewards: Array, weights: Array) -> Log:
    """A log of arrays shaped (rounds, positions), in the shapes that users see: a bandit's have one axis."""
    if weights.shape[1] == 1:
        return Log(rewards[:, 0], weights[:, 0])
    return Log(rewards, weights)
