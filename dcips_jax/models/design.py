"""What both kinds of model share: a log's features, its folds, and the checks of their arguments."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import numerics
from dcips_jax.errors import InputError, check_integer, check_number
from dcips_jax.estimators import whole_log
from dcips_jax.estimators.whole_log import TABLES, Log, is_present

MAX_FOLDS = 20
_MAX_PENALTY = 1e30


def checked(log: Log, name: str, folds: int, penalty: Array | float) -> Log:
    """The log that the function of this name was given, once all its arguments are seen to be sound."""
    log = whole_log.checked(log, f"The log given to {name}")
    if not is_present(log.actions) or not any(is_present(getattr(log, table)) for table in TABLES):
        raise InputError(
            f"{name} needs log.actions, and a table such as log.target_policy that tells how many actions there are. "
            "An environment gives them through sample_log."
        )

    check_integer("folds", folds, 1, MAX_FOLDS)
    if numerics.is_known(penalty):
        check_number("penalty", np.asarray(penalty).tolist(), 0, _MAX_PENALTY)

    contexts = jax.tree.leaves(log.contexts)
    if numerics.is_known(contexts) and not all(np.isfinite(array).all() for array in contexts):
        raise InputError(f"The log given to {name} has missing or infinite contexts; fill them.")
    if numerics.is_known(log.actions):
        actions = np.asarray(log.actions)
        if actions.min() < 0 or actions.max() >= action_count(log):
            raise InputError(f"The log given to {name} has actions outside 0 to {action_count(log) - 1}.")
    return log


def action_count(log: Log) -> int:
    return _first_table(log).shape[-1]


def table_type(log: Log) -> np.dtype:
    """The type for a new table of the log."""
    return jnp.result_type(_first_table(log), jnp.float32)


def _first_table(log: Log) -> Array:
    return next(getattr(log, name) for name in TABLES if is_present(getattr(log, name)))


def design_matrix(log: Log) -> Array:
    """The features and a last column of ones, shaped (rounds, columns), in float64 if that is on.

    The features are centred, and turned onto their principal axes. That changes no penalty and no prediction, but it
    keeps large and correlated ones from rounding each other away.
    """
    rounds = len(log.weights)
    ones = jnp.ones((rounds, 1))
    columns = [array.reshape(rounds, -1) for array in jax.tree.leaves(log.contexts) if not is_index(array)]
    if not columns:
        return ones

    features = jnp.concatenate([column.astype(float) for column in columns], axis=1)
    features -= features.mean(0, keepdims=True)
    fixed = lax.stop_gradient(features)
    _, axes = jnp.linalg.eigh(numerics.exact_dot(fixed.T, fixed))
    return jnp.concatenate([numerics.exact_dot(features, axes), ones], axis=1)


def is_index(contexts: Array) -> bool:
    """Whether a context is one integer, whose size means nothing."""
    return contexts.ndim == 1 and jnp.issubdtype(contexts.dtype, jnp.integer)


def column_penalties(design: Array, penalty: Array | float) -> Array:
    """The penalty on each column's coefficient. The intercept is free."""
    return jnp.full(design.shape[1], penalty, design.dtype).at[-1].set(0)


def fold_slices(rounds: int, folds: int) -> list[slice]:
    """Consecutive runs of rounds, as scikit-learn's `KFold` makes them. Such runs keep a user's rounds together."""
    size, longer = divmod(rounds, folds)
    starts = [fold * size + min(fold, longer) for fold in range(folds + 1)]
    return [slice(start, stop) for start, stop in itertools.pairwise(starts)]


def training_masks(rounds: int, folds: int) -> Array:
    """Which rounds each fold's model is fitted to, shaped (folds, rounds). A lone fold's model has them all."""
    if folds == 1:
        return jnp.ones((1, rounds), bool)
    index = jnp.arange(rounds)
    return jnp.stack([(index < fold.start) | (index >= fold.stop) for fold in fold_slices(rounds, folds)])


def by_position(function: Callable[..., Array], *columns: Array) -> Array:
    """A table from columns shaped (rounds,). Those of a log of lists give one table for each position."""
    if columns[0].ndim == 1:
        return function(*columns)
    return jax.vmap(function, in_axes=1, out_axes=1)(*columns)
