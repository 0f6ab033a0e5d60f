"""The logs that a study draws for its estimators, checked against what those need."""

import dataclasses
from collections.abc import Callable, Collection, Sequence

import numpy as np

from dcips_jax.backend import numerics, pruning
from dcips_jax.backend.arrays import PyTree
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import LOG_STREAM, Sampler
from dcips_jax.errors import InputError
from dcips_jax.fingerprints import Pinned
from dcips_jax.kernels import log_forms, loops
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.studies.spec.settings import Setting
from dcips_jax.studies.spec.study import Study

MAX_NUMBERS_READ = 2**27  # Of one whole log.


def need_whole_logs(study: Study, estimators: Collection[Estimator]) -> bool:
    return study.preparation is not None or any(estimator.needs_whole_log for estimator in estimators)


def sampler_for(study: Study, estimators: Collection[Estimator], setting: Setting, stream: int = LOG_STREAM) -> Sampler:
    """The sampler of the logs that the estimators see, in a setting of one problem."""
    sampler = setting.sampler(study.seed, stream, whole=need_whole_logs(study, estimators))
    return with_keys_for(estimators, prepared(study, sampler))


def with_keys_for(estimators: Collection[Estimator], sampler: Sampler) -> Sampler:
    """Logs have keys only if an estimator asks for one, so that the digests of all other code stay as they are."""
    return dataclasses.replace(sampler, has_keys=any(each.signature.asks_for_key for each in estimators))


def prepared(study: Study, sampler: Sampler) -> Sampler:
    if study.preparation is None:
        return sampler
    return study.preparation.attach(sampler, study.call_id)


def check_sampler(estimators: Collection[Estimator], sampler: Sampler, held_at_once: bool = True) -> None:
    """Refuse logs that are too large or do not suit the estimators."""
    loops.check_size(sampler, whole=held_at_once)
    for estimator in estimators:
        estimator.check_suited(sampler.shape, sampler.kind_name)


def held_numbers(functions: Sequence[Callable[[Draw], PyTree]], sampler: Sampler) -> int:
    """How many numbers of a log are held at once: its weights, or the most that a function or a preparation reads."""
    counts = [sampler.rounds * sampler.shape().weights.shape[1]]
    counts += [numbers_read(function, sampler) for function in functions]
    if sampler.preparation is not None:
        counts.append(numbers_read(_columns_after(sampler.preparation), sampler.unprepared()))
    return max(counts)


def _columns_after(preparation: Pinned) -> Callable[[Draw], PyTree]:
    return lambda log: log_forms.columns_of(preparation.value(log))


def numbers_read(function: Callable[[Draw], PyTree], sampler: Sampler) -> int:
    """How many numbers of each log the function reads, or 0 if the logs are not whole. Too many are refused."""
    if not sampler.whole:
        return 0

    blank = log_forms.blank_log(sampler)
    with numerics.fixed_numerics():
        count = pruning.count_read(blank, pruning.leaves_read(function, blank))
    if count > MAX_NUMBERS_READ:
        most_rounds = MAX_NUMBERS_READ * sampler.rounds // count
        raise InputError(
            f"The study reads {count:,} numbers of each log, and the limit is {MAX_NUMBERS_READ:,}; use at most "
            f"{most_rounds:,} rounds, or fewer actions."
        )
    return count


def first_logs(function: Callable[[Draw], PyTree], sampler: Sampler, count: int) -> Draw:
    """The first `count` logs, stacked, and pruned to what the function reads. `pruning.restore` gives one back."""
    blank = log_forms.blank_log(sampler)
    return loops.pruned_logs(sampler, np.int32(0), count=count, is_read=pruning.leaves_read(function, blank))
