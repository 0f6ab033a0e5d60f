"""What a study says when its true values cannot be relied on."""

import logging

import numpy as np
from jax.typing import ArrayLike

from dcips_jax.environments import Environment, streams
from dcips_jax.errors import InputError
from dcips_jax.studies.study_file import Setting
from dcips_jax.theory.integration import Batch, could_be
from dcips_jax.theory.values import Truth, integrate, truth

_FAR = 0.01  # With declared true values, a mean weight this close to 1 does no harm worth a warning.
_SMALL = 0.1  # The truth's standard error over an estimator's root MSE. At this, it adds about 1% to the MSE.
_ROUNDING = 1e-7

_logger = logging.getLogger(__name__)


def checked_truth(setting: Setting, compiled: Environment) -> Truth:
    """`truth`, once a user's own `sample` has been checked against what every log must satisfy."""
    if streams.has_own_sampler(setting.environment):
        _check_sampler(setting, integrate(compiled))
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


def _check_sampler(setting: Setting, batches: Batch) -> None:
    means, name = batches.means, _name(setting)
    mean_reward = means.reward.sum(1).mean()
    mean_weights = means.weight.mean(0)
    mean_weight = mean_weights[np.abs(mean_weights - 1).argmax()]
    weights_fit = could_be(1, means.weight).all()

    declared = streams.declared_values(setting.environment)
    rewards_fit = declared is not None and could_be(float(declared[1]), means.reward.sum(1))
    if not weights_fit and not rewards_fit and _rewards_look_like_weights(batches):
        raise InputError(
            f"The sample of {name} seems to return (weights, rewards): its first array has mean 1, as weights do, and "
            f"its second has mean {mean_weight:.3g}. Return (rewards, weights). If the order is right, define "
            "true_values()."
        )

    if not weights_fit and (declared is None or abs(mean_weight - 1) > _FAR):
        consequence = "" if declared else " The true value is taken to be the mean of reward x weight."
        _logger.warning(
            f"Warning: the weights of {name} have mean {mean_weight:.6g}, not 1. A weight is the target's propensity "
            "over the logging policy's, for an action that the logging policy drew. For actions that are never "
            f"logged, set unlogged_share.{consequence}"
        )
    if declared is not None and not rewards_fit:
        _logger.warning(
            f"Warning: true_values() of {name} gives a logging value of {float(declared[1]):.6g}, but its rewards have "
            f"mean {mean_reward:.6g}. It must return (target value, logging value), in that order."
        )


def _rewards_look_like_weights(batches: Batch) -> bool:
    varied_and_positive = 0 <= batches.least_reward.min() < batches.greatest_reward.max()
    return bool(varied_and_positive and could_be(1, batches.means.reward).all())


def _name(setting: Setting) -> str:
    kind = type(setting.environment).__name__
    labels = [str(value) if name == "scenario" else f"{name}={value}" for name, value in setting.labels.items()]
    return f"{kind} ({', '.join(labels)})" if labels else kind
