"""Plant each rare round in a log, and see how far an estimator jumps. That serves any estimator, with no formula."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from dcips_jax.backend import batching, compiling, hardware, numerics
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments.simulator import Draw
from dcips_jax.environments.streams import Sampler
from dcips_jax.errors import InputError, warn
from dcips_jax.estimators.whole_log import Log, of_logged_actions
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.kernels import log_forms
from dcips_jax.theory.rare_rounds import RareRounds

_KINDS_AT_ONCE = 16


def plant(log: Draw, rare: RareRounds) -> Draw:
    """The log, with the rounds of one kind in its first rows. `rare` has no axis of kinds. NumPy stays NumPy."""
    xp = numerics.namespace(log, rare)
    rows = xp.arange(len(log.rewards))
    first_end = rare.copies[0]
    is_second = (first_end <= rows) & (rows < first_end + rare.copies[1])

    log = _with_round(log, rare.rewards[0], rare.weights[0], is_planted=rows < first_end)
    return _with_round(log, rare.rewards[1], rare.weights[1], is_planted=is_second)


def _with_round(log: Draw, rewards: Array, weights: Array, is_planted: Array) -> Draw:
    """All that is not its reward or its weight, such as its context, comes from the round of the nearest reward."""
    xp = numerics.namespace(log, rewards)
    model = xp.abs(log.rewards - rewards[None]).sum(1).argmin()

    def put(column: Array, entry: Array) -> Array:
        is_replaced = is_planted.reshape(-1, *[1] * (column.ndim - 1))
        return xp.where(is_replaced, entry[None].astype(column.dtype), column)

    alone = log_forms.map_rounds(lambda column: column[model], log)
    alone = alone._replace(rewards=rewards, weights=weights)
    if alone.present is not None:
        alone = alone._replace(present=xp.ones_like(alone.present))
    if alone.whole is not None:
        alone = alone._replace(whole=_with_weights(alone.whole, alone.weights))
    return log_forms.map_rounds(put, log, alone)


def _with_weights(one_round: Log, weights: Array) -> Log:
    """Give the policies this ratio. The logger's propensity falls only once the target's has reached 1."""
    if one_round.actions is None or one_round.logging_policy is None or one_round.target_policy is None:
        return one_round

    weights = weights.reshape(one_round.weights.shape)
    logging = jnp.minimum(of_logged_actions(one_round, "logging_policy"), 1 / weights)
    is_logged = jax.nn.one_hot(one_round.actions, one_round.logging_policy.shape[-1], dtype=bool)

    def with_propensity(policy: Array, propensity: Array) -> Array:
        others = jnp.where(is_logged, 0, policy)
        others *= ratio(1 - propensity, others.sum(-1))[..., None]
        return jnp.where(is_logged, propensity[..., None], others)

    return dataclasses.replace(
        one_round,
        logging_policy=with_propensity(one_round.logging_policy, logging),
        target_policy=with_propensity(one_round.target_policy, logging * weights),
    )


def jumps(estimates_of: Callable[[RareRounds], AnyArray], rare: RareRounds, at_once: int) -> np.ndarray:
    """How far each kind of round moves each estimate, shaped (kinds, estimates).

    `estimates_of` plants each of `at_once` kinds in the same log. One of no copies leaves that log as it is.
    """
    count = len(rare.rates) + 1
    padding = batching.divide_up(count, at_once) * at_once - count
    padded = jax.tree.map(lambda column: np.pad(column, [(1, padding)] + [(0, 0)] * (column.ndim - 1)), rare)

    tables = []
    with numerics.fixed_numerics():
        for start in range(0, count, at_once):
            some = RareRounds._make(column[start : start + at_once] for column in padded)
            tables.append(np.asarray(estimates_of(some), float))

    estimates = np.concatenate(tables)
    with np.errstate(invalid="ignore"):
        return estimates[1:count] - estimates[0]


def jumps_on_first_log(function: Partial, sampler: Sampler, rare: RareRounds) -> np.ndarray:
    """The `jumps` of a function from a log to a vector of estimates."""
    return jumps(functools.partial(_on_first_log, function, sampler), rare, _KINDS_AT_ONCE)


@functools.partial(compiling.jit, draws=True)
def _on_first_log(function: Partial, sampler: Sampler, rare: RareRounds) -> Array:
    log = sampler.log(jnp.int32(0))

    def with_kind(kind: Array) -> Array:
        return function(plant(log, RareRounds._make(column[kind] for column in rare)))

    # Even one at a time, the function runs under `vmap`, as in the study, which a callback may count on.
    kinds = len(rare.rates)
    at_once = 1 if hardware.on_cpu() else min(batching.batch_size(with_kind, (0,), sampler.rounds), kinds)
    return jax.lax.map(with_kind, jnp.arange(kinds), batch_size=at_once)


@contextlib.contextmanager
def warning_on_failure() -> Iterator[None]:
    """An estimator may call back to Python, and raise there on a planted log. The study itself must still run."""
    try:
        yield
    except InputError:
        raise
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX gives a callback's error as either.
        cause = str(error).strip().splitlines()[-1]
        warn("unjudged", f"`reliable` is null in one setting, where an estimator failed on a rare round: {cause}")
