"""The simulated logs that a tuning passes over. They hold only what the estimator reads."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import pruning
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import TUNING_STREAM
from dcips_jax.errors import InputError
from dcips_jax.kernels import log_forms, loops
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.job import Fixed
from dcips_jax.kernels.problems import LogTruths
from dcips_jax.optimization.multi_setting import TrainingSet
from dcips_jax.studies.montecarlo import samplers
from dcips_jax.studies.montecarlo.sources import Source
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.studies.spec.study import Study
from dcips_jax.theory.integral import integrate, rounds_of_study, truth

MAX_TRAINING_WEIGHTS = 2**27  # In all the logs that are held at once.


def beside_ips(estimate: Callable[[Draw], Array], pruned: Draw) -> Array:
    """A log's estimate, and its IPS."""
    log = pruning.restore(pruned)
    ips = (log.rewards * log.weights).sum() / len(log.rewards)

    # In float32, squares of large weights would overflow, and the gradient would be NaN.
    return jnp.stack([estimate(log_forms.widened(log)), ips])


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainingLogs:
    """One setting's endless supply, from a stream that no comparison uses."""

    source: Source
    is_read: tuple[bool, ...]  # Of each leaf of a log.
    weights_per_log: int  # Two numbers of a whole log count as a weight and its reward.

    @classmethod
    def of(cls, study: Study, setting: Setting, estimator: Estimator, reading: Callable[[Draw], Array]) -> Self:
        """`reading` is what will be computed on each log."""
        source = Source.of(study, [estimator], setting, TUNING_STREAM)
        sampler = source.sampler
        samplers.check_sampler([estimator], sampler)

        weights = sampler.rounds * sampler.shape().weights.shape[1]
        return cls(
            source=source,
            is_read=pruning.leaves_read(reading, log_forms.blank_log(sampler)),
            weights_per_log=max(weights, samplers.numbers_read(reading, sampler) // 2),
        )

    def truths(self, log_count: int) -> Fixed:
        """For so many logs. A lone problem is left unchecked here, since the comparison that judges checks it."""
        if self.source.problems:
            return self.source.truths(log_count).fixed

        sampler = self.source.sampler
        declared = self.source.setting.declared_values
        integral = integrate(sampler.simulator, rounds_of_study(log_count, sampler.rounds), declared is not None)
        return truth(integral, sampler.flaws, declared).as_fixed()

    def draw(self, truths: Fixed, start: int, count: int) -> TrainingSet:
        logs = loops.pruned_logs(self.source.sampler, np.int32(start), count=count, is_read=self.is_read)
        logs = logs._replace(propensities=None, rounding=None, actions=None)  # They would keep equal shapes apart.
        return TrainingSet(logs=logs, values=LogTruths.of(truths, start, count).target_value)


def check_held(supplies: Sequence[TrainingLogs], log_counts: Sequence[int], remedy: str) -> None:
    held = sum(count * supply.weights_per_log for supply, count in zip(supplies, log_counts, strict=True))
    if held > MAX_TRAINING_WEIGHTS:
        raise InputError(
            f"Tuning would hold {held:,} weights and the limit is {MAX_TRAINING_WEIGHTS:,}; use {remedy}, rounds or "
            "settings."
        )
