"""The simulated logs that a tuning passes over. They hold only what the estimator reads."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend import batching, pruning
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import TUNING_STREAM, Sampler
from dcips_jax.errors import InputError
from dcips_jax.kernels import log_forms, loops
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.job import Fixed
from dcips_jax.kernels.problems import LogTruths
from dcips_jax.optimization.multi_setting import TrainingSet
from dcips_jax.studies.montecarlo import samplers
from dcips_jax.studies.montecarlo.sources import Source, first_problem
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


class Supply(NamedTuple):
    """Endless logs of one setting, or of some of its problems."""

    sampler: Sampler
    truths: Fixed
    is_read: tuple[bool, ...]  # Of each leaf of a log.

    def draw(self, start: int, count: int) -> TrainingSet:
        logs = loops.pruned_logs(self.sampler, np.int32(start), count=count, is_read=self.is_read)
        logs = logs._replace(propensities=None, rounding=None, actions=None)  # They would keep equal shapes apart.
        return TrainingSet(logs=logs, values=LogTruths.of(self.truths, start, count).target_value)


@dataclasses.dataclass(frozen=True, kw_only=True)
class TrainingLogs:
    """One setting's logs and problems, from a stream that no comparison uses."""

    study: Study
    setting: Setting
    estimator: Estimator
    sampler: Sampler  # Of its first problem.
    is_read: tuple[bool, ...]
    weights_per_log: int  # Two numbers of a whole log count as a weight and its reward.

    @classmethod
    def of(cls, study: Study, setting: Setting, estimator: Estimator, reading: Callable[[Draw], Array]) -> Self:
        """`reading` is what will be computed on each log."""
        sampler = samplers.sampler_for(study, [estimator], first_problem(study, setting), TUNING_STREAM)
        samplers.check_sampler([estimator], sampler)

        weights = sampler.rounds * sampler.shape().weights.shape[1]
        return cls(
            study=study,
            setting=setting,
            estimator=estimator,
            sampler=sampler,
            is_read=pruning.leaves_read(reading, log_forms.blank_log(sampler)),
            weights_per_log=max(weights, samplers.numbers_read(reading, sampler) // 2),
        )

    def all_at_once(self, log_count: int) -> TrainingSet:
        problems = self.study.problem_count(self.setting)
        if problems is None:
            return self._of_lone_problem(log_count).draw(0, log_count)
        return self._of_problems(range(min(problems, log_count)), log_count).draw(0, log_count)

    def minibatches(self, steps: int, size: int, problems: int | None, most_held: int) -> Iterator[TrainingSet]:
        """Fresh logs for each step. The first so many `problems` come in waves, so that few are held at once."""
        if problems is None:
            supply = self._of_lone_problem(steps * size)
            yield from (supply.draw(step * size, size) for step in range(steps))
            return

        problems = min(problems, steps * size)
        waves = min(batching.divide_up(problems, most_held), steps)
        for numbers, wave_steps in zip(_divided(problems, waves), _divided(steps, waves), strict=True):
            supply = self._of_problems(numbers, steps * size)
            yield from (supply.draw(step * size, size) for step in wave_steps)

    def _of_lone_problem(self, log_count: int) -> Supply:
        """It is left unchecked here, since the comparison that judges the answer checks it."""
        sampler = self.sampler
        declared = self.setting.declared_values
        integral = integrate(sampler.simulator, rounds_of_study(log_count, sampler.rounds), declared is not None)
        return Supply(sampler, truths=truth(integral, sampler.flaws, declared).as_fixed(), is_read=self.is_read)

    def _of_problems(self, numbers: range, log_count: int) -> Supply:
        setting = dataclasses.replace(self.setting, adapter=self.setting.adapter.without_environments())
        source = Source.of_problems(self.study, setting, numbers, self.sampler.whole, TUNING_STREAM)
        sampler = samplers.with_keys_for([self.estimator], source.sampler)
        return Supply(sampler, truths=source.truths(log_count).fixed, is_read=self.is_read)


def _divided(count: int, parts: int) -> list[range]:
    """The numbers below `count`, in nearly equal ranges."""
    return [range(count * part // parts, count * (part + 1) // parts) for part in range(parts)]


def check_held(settings: Sequence[TrainingLogs], log_counts: Sequence[int], remedy: str) -> None:
    held = sum(count * each.weights_per_log for each, count in zip(settings, log_counts, strict=True))
    if held > MAX_TRAINING_WEIGHTS:
        raise InputError(f"Tuning would hold {held:,} weights and the limit is {MAX_TRAINING_WEIGHTS:,}; use {remedy}.")
