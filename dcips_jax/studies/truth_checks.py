"""What a study says when its true values cannot be relied on."""

import logging

import numpy as np
from jax.typing import ArrayLike

from dcips_jax.environments import Environment, streams
from dcips_jax.errors import InputError
from dcips_jax.studies.study_file import Setting
from dcips_jax.theory.integration import Batch, Means, could_be, is_near, target_value
from dcips_jax.theory.values import Truth, integrate, truth

_FAR = 0.01  # With declared true values, a mean weight this close to 1 does no harm worth a warning.
_VERY_FAR = 0.1  # Further off than this, they may be no weights at all.
_SMALL = 0.1  # The truth's standard error over an estimator's root MSE. At this, it adds about 1% to the MSE.
_ROUNDING = 1e-7

_logger = logging.getLogger(__name__)


def checked_truth(setting: Setting, compiled: Environment) -> Truth:
    """`truth`, once a user's own `sample` has been checked against what every log must satisfy."""
    if streams.has_own_sampler(setting.environment):
        batches = integrate(compiled)
        declared = streams.declared_values(setting.environment)
        _check_weights(_name(setting), batches, declared)
        if declared is not None:
            _check_declared(_name(setting), batches.means, declared)
    return truth(setting.environment, compiled)


def warn_of_rough_truth(setting: Setting, values: Truth, mse: ArrayLike) -> None:
    """Warn unless the true value's error is small beside the least error that was measured against it."""
    least_error = np.sqrt(np.min(mse, where=np.isfinite(mse), initial=np.inf))
    if values.target_value_se > max(_SMALL * least_error, _ROUNDING * abs(values.target_value)):
        _logger.warning(
            f"Warning: the true value of {_name(setting)} is integrated, with a standard error of "
            f"{values.target_value_se:.2g}. That is not small beside the least root MSE here, {least_error:.2g}, so "
            "bias, MSE and coverage may be off. Define true_values(), or use fewer rounds."
        )


def _check_weights(name: str, batches: Batch, declared: tuple[float, float] | None) -> None:
    """Weights have mean 1 at every position."""
    if could_be(1, batches.means.weight).all():
        return
    by_position = batches.means.weight.mean(0)
    mean_weight = by_position[np.abs(by_position - 1).argmax()]
    gap = abs(mean_weight - 1)

    order_is_confirmed = declared is not None and could_be(float(declared[1]), batches.means.reward.sum(1))
    if gap > _VERY_FAR and _rewards_look_like_weights(batches) and not order_is_confirmed:
        raise InputError(
            f"The sample of {name} seems to return (weights, rewards): its first array has mean 1, as weights do, and "
            f"its second has mean {mean_weight:.3g}. Return (rewards, weights). If the order is right, have "
            "true_values() confirm the rewards' mean."
        )
    if declared is not None and gap <= _FAR:
        return

    message = (
        f"Warning: the weights of {name} have mean {mean_weight:.6g}, not 1. A weight is the target's propensity over "
        "the logging policy's, for an action that the logging policy drew. For actions that are never logged, set "
        "unlogged_share."
    )
    if len(by_position) > 1:
        message += " Pad a short list with reward 0 and weight 1."
    if declared is None:
        message += " The true value is taken to be the mean of reward x weight."
    _logger.warning(message)


def _check_declared(name: str, means: Means, declared: tuple[float, float]) -> None:
    """The draws bear out the declared values. They can show the target's only if the weights have mean 1."""
    target, logging_value = map(float, declared)
    drawn_logging = means.reward.sum(1)
    drawn_target, target_error = target_value(means)
    if not could_be(logging_value, drawn_logging):
        mismatch = f"a logging value of {logging_value:.6g}, but its draws give {drawn_logging.mean():.6g}"
    elif could_be(1, means.weight).all() and not is_near(target, drawn_target, target_error):
        mismatch = f"a target value of {target:.6g}, but its draws give {drawn_target:.6g}"
    else:
        return
    _logger.warning(
        f"Warning: true_values() of {name} gives {mismatch}. It must return (target value, logging value), in that "
        "order. If both are right, rounds that are too rare to be drawn carry the difference."
    )


def _rewards_look_like_weights(batches: Batch) -> bool:
    varied_and_positive = 0 <= batches.least_reward.min() < batches.greatest_reward.max()
    return bool(varied_and_positive and could_be(1, batches.means.reward).all())


def _name(setting: Setting) -> str:
    kind = type(setting.environment).__name__
    labels = [str(value) if name == "scenario" else f"{name}={value}" for name, value in setting.labels.items()]
    return f"{kind} ({', '.join(labels)})" if labels else kind
