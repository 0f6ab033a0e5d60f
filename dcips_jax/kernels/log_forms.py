"""One simulated log, in the forms that estimators take."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.environments.simulator import Draw, Expected
from dcips_jax.environments.streams import Sampler
from dcips_jax.estimators import whole_log
from dcips_jax.estimators.whole_log import Log
from dcips_jax.inference.blocks import Columns
from dcips_jax.inference.dense import DenseBlocks

T = TypeVar("T")


def columns_of(log: Draw) -> Columns:
    """The arrays that the built-in estimators read, with the reward model's predictions if there is one."""
    columns = Columns(rewards=log.rewards, weights=log.weights)
    if log.expected is None:
        return columns
    return columns._replace(predicted=log.expected.logged, predicted_target=log.expected.target)


def draw_of(columns: Columns) -> Draw:
    """The inverse of `columns_of`."""
    log = Draw(rewards=columns.rewards, weights=columns.weights)
    if columns.predicted is None or columns.predicted_target is None:
        return log
    return log._replace(expected=Expected(logged=columns.predicted, target=columns.predicted_target, uniform=None))


def blocks_of(log: Draw) -> DenseBlocks:
    """A log in full precision, in the form that the estimators made of means take."""
    return DenseBlocks(columns=widened(columns_of(log)), present=log.present, units=log.units)


def as_users_see(log: Draw) -> Log:
    """The log that a function takes. Its rewards and weights have one axis for a bandit, and two for lists."""
    plain = whole_log.of_columns(log.rewards, log.weights)
    if log.whole is None:
        return plain

    shape = log.whole.weights.shape
    return dataclasses.replace(log.whole, rewards=log.rewards.reshape(shape), weights=log.weights.reshape(shape))


def widened(arrays: T) -> T:
    """Put the floating arrays of a pytree in float64, if that is switched on, as it is in every study."""

    def widen(array: Array) -> Array:
        return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(widen, arrays)


def blank_log(sampler: Sampler) -> Draw:
    """A log of all its rounds that has shapes and types but no values, for tracing."""

    def lengthen(block: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((sampler.rounds, *block.shape[1:]), block.dtype)

    blank = jax.tree.map(lengthen, sampler.shape())
    if sampler.has_keys:
        return blank._replace(key=jax.ShapeDtypeStruct((2,), jnp.uint32))
    return blank


def map_rounds(function: Callable[..., Array], log: Draw, *others: Draw) -> Draw:
    """`jax.tree.map` over the arrays that have an entry for each round. The users and the key stay as they are."""
    columns = [each._replace(units=None, key=None) for each in (log, *others)]
    return jax.tree.map(function, *columns)._replace(units=log.units, key=log.key)
