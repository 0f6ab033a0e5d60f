"""The samplers of several settings as one argument of compiled code, which draws their random numbers once.

Settings of one shape differ only in their parameters, and see the same random numbers. A loop over them gives what
`vmap` would, but its length is traced, and its arrays stay small enough for the processor's cache. XLA moves the draws
out of that loop.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import arrays, compiling, hardware
from dcips_jax.environments.streams import Sampler

T = TypeVar("T")

MOST_SLOTS = 16  # With this many settings, drawing is already a small part of the work.
_MOST_PARAMETERS = 2**17  # Every step copies a setting's parameters. For more, that costs what sharing saves.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Stack:
    """Samplers of one seed and one shape. It has room for `slots` of them, so that fewer compile nothing new."""

    first: Sampler
    stacked: Sampler | None  # It has no key, and each leaf has a first axis of slots. None if there is one slot.
    count: int
    slots: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, samplers: Sequence[Sampler], slots: int = 1) -> Self:
        first = samplers[0]
        stacked = None
        if slots > 1:
            padded = [*samplers] + [first] * (slots - len(samplers))
            stacked = jax.tree.map(arrays.stack, *map(_without_key, padded))
        return cls(first=first, stacked=stacked, count=len(samplers), slots=slots)

    def map(self, function: Callable[[Sampler], T]) -> T:
        """`function` of each sampler, stacked along a new first axis of slots. An empty slot has zeros."""
        if self.slots == 1:
            return jax.tree.map(lambda leaf: leaf[None], function(self.first))

        @functools.partial(jax.jit, inline=True)  # It is traced once, for its shapes and for the loop.
        def of_setting(setting: Sampler) -> T:
            return function(dataclasses.replace(setting, key=self.first.key))

        def fill(slot: Array, results: T) -> T:
            # A loop that read its parameters from the stack would not be vectorised.
            setting = compiling.materialise(jax.tree.map(lambda leaf: leaf[slot], self.stacked))
            setting = jax.tree.map(arrays.as_weak_as, _without_key(self.first), setting)
            return jax.tree.map(lambda table, leaf: table.at[slot].set(leaf), results, of_setting(setting))

        shapes = of_setting.eval_shape(_without_key(self.first))
        empty = jax.tree.map(lambda leaf: jnp.zeros((self.slots, *leaf.shape), leaf.dtype), shapes)
        return lax.fori_loop(0, self.count, fill, empty)


def _without_key(sampler: Sampler) -> Sampler:
    return dataclasses.replace(sampler, key=None)  # type: ignore[arg-type]


def count_slots(sampler: Sampler, settings: int, bytes_each: int | None) -> int:
    """The slots for so many settings of this sampler's shape, if a call holds `bytes_each` for each of them.

    Where the budget allows, it is 1, 4 or 16, so that studies of similar sizes share their compiled code.
    """
    parameters = sum(np.size(leaf) for leaf in jax.tree.leaves(sampler))
    if bytes_each is None or parameters > _MOST_PARAMETERS:
        return 1

    slots = 1
    while slots < min(settings, MOST_SLOTS):
        slots *= 4
    while slots > 1 and slots * bytes_each > hardware.budget():
        slots //= 2
    return slots
