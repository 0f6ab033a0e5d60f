"""A user's environment, split into the floats and arrays that compiled code may take as arguments, and the rest."""

import dataclasses
from collections.abc import Collection, Hashable
from typing import NamedTuple, Self

import jax
import numpy as np

from dcips_jax.environments import nesting, pytrees
from dcips_jax.environments.base import Environment
from dcips_jax.environments.nesting import Container, Outline, Slot
from dcips_jax.fingerprints import array_checksum

_KNOWN_BY_VALUE = (type(None), bool, int, float, str, bytes)


class Split(NamedTuple):
    environment: Environment
    outlines: dict[str, Outline]  # Of each attribute that holds parameters.
    by_attribute: dict[str, dict[str, object]]  # Its parameters, by their paths.

    @classmethod
    def of(cls, environment: Environment, paths: Collection[str] | None = None) -> Self:
        """Its parameters are all its floats and arrays, at any depth, or else those at `paths`."""
        outlines = {}
        by_attribute = {}
        for name, value in sorted(pytrees.attributes_of(environment).items()):
            outline, leaves = _take_apart(name, value, environment.__dataclass_fields__.get(name), paths)
            if leaves:
                outlines[name] = outline
                by_attribute[name] = leaves
        return cls(environment=environment, outlines=outlines, by_attribute=by_attribute)

    @property
    def parameters(self) -> dict[str, object]:
        return {path: leaf for leaves in self.by_attribute.values() for path, leaf in leaves.items()}

    def without(self, names: Collection[str]) -> Self:
        """With these attributes left as they are."""
        return self._replace(
            outlines={name: outline for name, outline in self.outlines.items() if name not in names},
            by_attribute={name: leaves for name, leaves in self.by_attribute.items() if name not in names},
        )

    def identity(self) -> Hashable:
        """Equal for two environments only if they differ in nothing but the values of their parameters.

        It holds the ids of objects, so it means something only while the environment is alive.
        """
        entries: list[object] = [type(self.environment)]
        for name, value in sorted(pytrees.attributes_of(self.environment).items()):
            entries.append((name, _of_outline(self.outlines[name]) if name in self.outlines else _of_value(value)))
        entries += map(jax.typeof, self.parameters.values())
        return tuple(entries)

    def differs_from(self, other: Self, name: str) -> bool:
        """Whether an attribute's parameters have other values there."""
        pairs = zip(self.by_attribute[name].values(), other.by_attribute[name].values(), strict=True)
        return any(array_checksum(ours) != array_checksum(theirs) for ours, theirs in pairs)  # type: ignore[arg-type]


def _take_apart(
    name: str, value: object, field: dataclasses.Field | None, paths: Collection[str] | None
) -> tuple[Outline, dict[str, object]]:
    def is_parameter(path: str, child: object) -> bool:
        if paths is not None:
            return path in paths
        if pytrees.is_static(field):
            return False
        return _is_float_or_array(child) or (path == name and pytrees.is_whole_float(child, field))

    return nesting.take_apart(value, name, is_parameter)


def _is_float_or_array(value: object) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind in "biuf" and value.dtype.isnative and value.dtype != np.longdouble
    return type(value) in (float, np.float16, np.float32, np.float64) or isinstance(value, jax.Array)


def _of_outline(outline: Outline) -> Hashable:
    if isinstance(outline, Slot):
        return outline
    if isinstance(outline, Container):
        return (outline.form, *map(_of_outline, outline.children))
    return _of_value(outline.value)


def _of_value(value: object) -> Hashable:
    """An object's own `==` may overlook what it holds, so any but the plainest is known by its id."""
    if type(value) in _KNOWN_BY_VALUE or isinstance(value, np.number):
        return f"{type(value).__name__} {value!r}"
    if type(value) is tuple or type(value) is list:
        return (type(value), *map(_of_value, value))
    return id(value)
