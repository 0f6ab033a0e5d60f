"""What a study says when its true values cannot be relied on."""

import jax
import numpy as np
from jax.typing import ArrayLike

from dcips_jax.backend import pool
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError, warn
from dcips_jax.studies.montecarlo import slips
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.theory.integral import USUAL_ROUNDS, integrate, truth
from dcips_jax.theory.integration import Means, Replicate, could_be, is_near, target_value
from dcips_jax.theory.pieces import Integral
from dcips_jax.theory.values import VALUE_ROUNDING, Truth

_HARMLESS_GAP = 0.01  # With declared true values, a mean weight this close to 1 does no harm worth a warning.
_GROSS_GAP = 0.1  # With a mean further from 1 than this, they may be no weights at all.
_SMALL_SHARE = 0.1  # The truth's standard error over an estimator's root MSE. At this, it adds about 1% to the MSE.


def checked_truth(setting: Setting, sampler: Sampler, rounds: float = USUAL_ROUNDS) -> Truth:
    """The setting's true values, from its `checked_integral`."""
    return truth(checked_integral(setting, sampler, rounds), sampler.flaws, setting.declared_values)


def checked_integral(setting: Setting, sampler: Sampler, rounds: float) -> Integral:
    """The integral for a study of so many rounds, once a user's own draws have been checked."""
    simulator = sampler.simulator
    is_declared = setting.declared_values is not None
    integral, can_be_checked = pool.side_by_side(
        lambda: integrate(simulator, rounds, is_declared),
        lambda: simulator.has_own_draws() and slips.check_draws(setting, sampler),
    )
    refuse_if_not_finite(setting, integral.replicates)

    # The other checks are for a user's draws, and their errors count on those being independent.
    if not can_be_checked:
        return integral

    if not seems_sound(integral.replicates, setting.declared_values):
        # Rare rounds may explain it, and a small sample lacks those.
        integral = integrate(simulator, np.inf, is_declared)
        refuse_if_not_finite(setting, integral.replicates)
        _check_weights(_name(setting), integral.replicates, setting.declared_values)
        if setting.declared_values is not None:
            _check_declared_values(_name(setting), integral.replicates.means, setting.declared_values)

    if integral.are_tables_wrong:
        setting.adapter.warn_once(
            setting.environment,
            "tables-contradicted",
            f"the rounds of {_name(setting)} do not bear out its tables. Its actions must be drawn from "
            "logging_policy, and its rewards must have the mean expected_rewards. Estimators that read those tables "
            "see another problem.",
        )
    return integral


def refuse_if_not_finite(setting: Setting, replicates: Replicate) -> None:
    is_finite = all(np.isfinite(column).all() for column in jax.tree.leaves(replicates))
    if not is_finite or replicates.least_weight.min() < 0:
        raise InputError(
            f"{type(setting.environment).__name__}.sample returned NaN, an infinite value or a negative weight. It "
            "must return (rewards, weights), in that order, with both finite and the weights at least zero."
        )


def seems_sound(replicates: Replicate, declared: tuple[float, float] | None) -> bool:
    if not _has_mean_one(replicates.means.weight):
        return False
    return declared is None or _mismatch(replicates.means, declared) is None


def warn_of_rough_truth(setting: Setting, values: Truth, mse: ArrayLike) -> None:
    """Warn unless the true value's error is small beside the least error that was measured against it."""
    least_mse = np.min(mse, where=np.isfinite(mse), initial=np.inf)
    least_error = np.sqrt(least_mse)

    tolerance = max(_SMALL_SHARE * least_error, VALUE_ROUNDING * abs(values.target_value))
    if values.target_value_se > tolerance:
        remedy = "Use" if is_built_in(setting.environment) else "Define true_values(), or use"
        warn(
            "rough-truth",
            f"the true value of {_name(setting)} is integrated, with a standard error of "
            f"{values.target_value_se:.2g}. That is not small beside the least root MSE here, {least_error:.2g}, so "
            f"bias, MSE and coverage may be off. {remedy} fewer rounds.",
        )


def _check_weights(name: str, replicates: Replicate, declared: tuple[float, float] | None) -> None:
    """Check that the weights have mean 1 at every position."""
    if _has_mean_one(replicates.means.weight):
        return

    mean_weights = replicates.means.weight.mean(0)  # (positions,)
    worst_position = np.abs(mean_weights - 1).argmax()
    mean_weight = mean_weights[worst_position]
    gap = abs(mean_weight - 1)

    if gap > _GROSS_GAP and _seems_swapped(replicates, declared):
        raise InputError(
            f"The sample of {name} seems to return (weights, rewards): its first array has mean 1, as weights do, and "
            f"its second has mean {mean_weight:.3g}. Return (rewards, weights). If the order is right, have "
            "true_values() confirm the rewards' mean."
        )
    if declared is not None and gap <= _HARMLESS_GAP:
        return

    text = (
        f"the weights of {name} have mean {mean_weight:.6g}, not 1. A weight is the target's propensity over "
        "the logging policy's, for an action that the logging policy drew. For actions that are never logged, set "
        "unlogged_share."
    )
    if len(mean_weights) > 1:
        text += " Pad a short list with reward 0 and weight 1."
    if declared is None:
        text += " The true value is taken to be the mean of reward x weight."
    warn("sampled-mean-weight", text)


def _seems_swapped(replicates: Replicate, declared: tuple[float, float] | None) -> bool:
    """Whether the rewards look like weights, and no declared logging value confirms that they are the rewards."""
    if declared is not None:
        _, declared_logging = declared
        if could_be(float(declared_logging), replicates.means.reward.sum(1)):
            return False

    least_reward = replicates.least_reward.min()
    rewards_vary = least_reward < replicates.greatest_reward.max()
    return bool(least_reward >= 0 and rewards_vary and _has_mean_one(replicates.means.reward))


def _mismatch(means: Means, declared: tuple[float, float]) -> str | None:
    """How the draws differ from the declared values. They show the target's only if the weights have mean 1."""
    declared_target, declared_logging = map(float, declared)
    drawn_logging = means.reward.sum(1)  # (replicates,)
    drawn_target, target_error = target_value(means)

    if not could_be(declared_logging, drawn_logging):
        return f"a logging value of {declared_logging:.6g}, but its draws give {drawn_logging.mean():.6g}"
    if _has_mean_one(means.weight) and not is_near(declared_target, drawn_target, target_error):
        return f"a target value of {declared_target:.6g}, but its draws give {drawn_target:.6g}"
    return None


def _check_declared_values(name: str, means: Means, declared: tuple[float, float]) -> None:
    mismatch = _mismatch(means, declared)
    if mismatch is None:
        return

    warn(
        "declared-values",
        f"true_values() of {name} gives {mismatch}. It must return (target value, logging value), in that "
        "order, and a subclass that changes the draws must define it again. If both are right, "
        "rounds that are too rare to be drawn carry the difference.",
    )


def _has_mean_one(replicate_means: AnyArray) -> bool:
    """Whether means shaped (replicates, positions) could have the expectation 1 at every position."""
    return bool(could_be(1, replicate_means).all())


def _name(setting: Setting) -> str:
    """The environment's class, and what tells the setting from the study's others."""
    kind = type(setting.environment).__name__
    if not setting.labels:
        return kind

    entries = []
    for key, value in setting.labels.items():
        if key == "scenario":
            entries.append(str(value))
        else:
            entries.append(f"{key}={value}")
    return f"{kind} ({', '.join(entries)})"
