"""Parameters that hold arrays, such as a network's layers: which leaves are trained, and within what bounds."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend.arrays import PyTree
from dcips_jax.errors import InputError, check_choice
from dcips_jax.studies.tuning.spaces import is_between, is_single_number


def holds_arrays(start: object) -> bool:
    return isinstance(start, Mapping) and not all(map(is_single_number, start.values()))


@dataclasses.dataclass(frozen=True)
class Trainable:
    """Its arrays of floats are trained. Any other leaf, such as an activation function, stays as it is."""

    start: dict[str, PyTree]
    bounds: dict[str, tuple[float, float]]  # For every entry of some parameters.

    @classmethod
    def of(cls, start: Mapping[str, PyTree], bounds: object) -> Self:
        parameters = {str(name): _with_arrays(value) for name, value in start.items()}
        for name, value in parameters.items():
            leaves = [leaf for leaf in jax.tree.leaves(value) if _is_trained(leaf)]
            if not any(leaf.size for leaf in leaves):
                raise InputError(f"The start of {name} is {start[name]!r}; give a number, or arrays of floats.")
            if not all(np.isfinite(np.asarray(leaf, float)).all() for leaf in leaves):
                raise InputError(f"The start of {name} holds NaN or inf; give finite numbers.")

        if not isinstance(bounds, Mapping):
            raise InputError(f'bounds is {bounds!r}; give a dict of (low, high) by parameter, as in {{"v": (0, 1)}}.')
        for name, ends in bounds.items():
            value = parameters[check_choice("parameter in bounds:", name, parameters)]
            if not all(is_between(np.asarray(leaf), ends) for leaf in filter(_is_trained, jax.tree.leaves(value))):
                raise InputError(f"The bounds of {name} are {ends!r}; give two numbers, with its start between them.")
        return cls(start=parameters, bounds=dict(bounds))

    @property
    def single_numbers(self) -> list[str]:
        return [name for name, value in self.start.items() if is_single_number(value)]

    def arrays(self) -> dict[str, PyTree]:
        """What an optimiser moves: the trained leaves in float64, with None in the place of the others."""
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float) if _is_trained(leaf) else None, self.start)

    def parameters(self, arrays: dict[str, PyTree]) -> dict[str, PyTree]:
        """What the estimator is given: the start, with these arrays in the types of its own."""
        return jax.tree.map(lambda leaf, array: leaf if array is None else array.astype(leaf.dtype), self.start, arrays)

    def within_bounds(self, arrays: dict[str, PyTree]) -> dict[str, PyTree]:
        clipped = dict(arrays)
        for name, (low, high) in self.bounds.items():
            clipped[name] = jax.tree.map(jax.tree_util.Partial(jnp.clip, min=low, max=high), arrays[name])
        return clipped

    def answer(self, arrays: dict[str, PyTree]) -> dict[str, PyTree]:
        """The parameters as the user gets them: single numbers as floats, and JAX arrays that suit their settings."""
        parameters = self.parameters(jax.device_get(arrays))
        answer = {}
        for name in self.start:
            if name in self.single_numbers:
                answer[name] = float(parameters[name])
            else:
                answer[name] = jax.tree.map(_for_jax, parameters[name])
        return answer


def _for_jax(leaf: object) -> object:
    return jnp.asarray(np.asarray(leaf)) if _is_trained(leaf) else leaf


def _is_trained(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray) and jnp.issubdtype(leaf.dtype, jnp.floating)


def _with_arrays(value: PyTree) -> PyTree:
    """A value that is all plain numbers, as arrays. Beside arrays, a number is an option, such as a dropout rate."""
    if is_single_number(value):
        return np.asarray(value, float)
    if not all(isinstance(leaf, numbers.Real) for leaf in jax.tree.leaves(value)):
        return value
    return jax.tree.map(lambda node: np.asarray(node, float), value, is_leaf=_is_like_array)


def _is_like_array(node: object) -> bool:
    if type(node) not in (list, tuple):
        return False
    try:
        np.asarray(node, float)
    except (TypeError, ValueError):  # It holds dicts, or lists of several lengths.
        return False
    return True
