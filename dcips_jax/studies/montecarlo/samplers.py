"""The logs that a study draws for its estimators, checked against what those need."""

from collections.abc import Callable, Collection, Sequence

import jax
import numpy as np

from dcips_jax.backend import numerics, pruning
from dcips_jax.backend.arrays import PyTree
from dcips_jax.environments import Environment, draws
from dcips_jax.environments.base import defining_class, own_log
from dcips_jax.environments.own import Method, OwnSimulator
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import BLOCK, LOG_STREAM, Sampler, stream_key
from dcips_jax.errors import InputError, warn
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.estimators.whole_log import Log, of_logged_actions
from dcips_jax.fingerprints import traced_afresh
from dcips_jax.kernels import log_forms, loops
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.studies.spec.settings import Setting

MAX_NUMBERS_READ = 2**27  # Of one whole log.

_ROUNDING = 1e-3  # Relative, between two ways to compute one weight in float32.
_SMALL = 1e-6


def need_whole_logs(estimators: Collection[Estimator]) -> bool:
    return any(estimator.needs_whole_log for estimator in estimators)


def sampler_for(estimators: Collection[Estimator], setting: Setting, seed: int, stream: int = LOG_STREAM) -> Sampler:
    """The sampler of a seed's logs, which are whole if an estimator needs that."""
    return setting.sampler(seed, stream, whole=need_whole_logs(estimators))


def check_sampler(estimators: Collection[Estimator], sampler: Sampler, held_at_once: bool = True) -> None:
    """Refuse logs that are too large or do not suit the estimators, and check a user's `sample_log` against itself."""
    loops.check_size(sampler, whole=held_at_once)
    for estimator in estimators:
        estimator.check_suited(sampler.shape, sampler.kind_name)

    if isinstance(sampler.simulator, OwnSimulator) and sampler.simulator.method is Method.SAMPLE_LOG:
        with sampler.simulator.opened() as environment:
            _check_own_log(environment, rounds=min(sampler.rounds, BLOCK))


def held_numbers(functions: Sequence[Callable[[Draw], PyTree]], sampler: Sampler) -> int:
    """How many numbers of a log are held at once: its weights, or the most that one of these functions reads."""
    weights = sampler.rounds * sampler.shape().weights.shape[1]
    return max([weights, *(numbers_read(function, sampler) for function in functions)])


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
            f"The estimator reads {count:,} numbers of each log, and the limit is {MAX_NUMBERS_READ:,}; use at most "
            f"{most_rounds:,} rounds, or fewer actions."
        )
    return count


def first_logs(function: Callable[[Draw], PyTree], sampler: Sampler, count: int) -> Draw:
    """The first `count` logs, stacked, and pruned to what the function reads. `pruning.restore` gives one back."""
    blank = log_forms.blank_log(sampler)
    return loops.first_logs(sampler, count=count, is_read=pruning.leaves_read(function, blank))


def _check_own_log(environment: Environment, rounds: int) -> None:
    name = type(environment).__name__
    key = draws.as_key(stream_key(0, LOG_STREAM))

    def draw(key: jax.Array) -> tuple[tuple[jax.Array, jax.Array], Log, jax.Array | None]:
        log = own_log(environment, key, rounds)
        return environment.sample(key, rounds), Log(log.rewards, log.weights), _ratios(log)

    with numerics.fixed_numerics(), traced_afresh():
        (rewards, weights), log, ratios = jax.device_get(jax.jit(draw)(key))

    defines_both = defining_class(environment, "sample") is defining_class(environment, "sample_log")
    if defines_both and not (_agree(rewards, log.rewards) and _agree(weights, log.weights)):
        raise InputError(f"{name}.sample and sample_log give different rounds for one key. Define sample_log alone.")
    if ratios is not None and not _agree(np.minimum(ratios, MAX_WEIGHT), np.minimum(log.weights, MAX_WEIGHT)):
        warn(
            "weights-not-ratio",
            f"the weights of {name}.sample_log are not target_policy / logging_policy at its actions, so estimators "
            "that read the policies see another problem than those that read the weights.",
        )


def _ratios(log: Log) -> jax.Array | None:
    """The weights that the log's policies give, if it has them."""
    if log.actions is None or log.logging_policy is None or log.target_policy is None:
        return None
    return of_logged_actions(log, "target_policy") / of_logged_actions(log, "logging_policy")


def _agree(first: PyTree, second: PyTree) -> bool:
    if np.shape(first) != np.shape(second):
        return False
    return np.allclose(first, second, rtol=_ROUNDING, atol=_SMALL, equal_nan=True)
