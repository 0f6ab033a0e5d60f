"""A field's value taken apart into the JAX arrays within it and a hashable outline, and put together again.

Everything but those arrays stays in the outline, where Python can read it under any transformation.
"""

import dataclasses
import pickle
import types
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from dcips_jax.backend.identity import Pinned, array_checksum, checksum


class Slot(NamedTuple):
    """The place of a leaf."""

    path: str  # As Python would spell it, such as `layers[0]['bias']`.


class Ordered(NamedTuple):
    """The form of a dict or of a plain object. JAX would sort a dict's keys, and does not look into an object."""

    kind: type
    names: tuple[Hashable, ...]

    def unflatten(self, values: Sequence[object]) -> object:
        rebuilt = self.kind.__new__(self.kind)  # type: ignore[call-overload]
        assign = dict.__setitem__ if isinstance(rebuilt, dict) else object.__setattr__
        for name, value in zip(self.names, values, strict=True):
            assign(rebuilt, name, value)  # type: ignore[arg-type]
        return rebuilt


class Container(NamedTuple):
    form: Ordered | jax.tree_util.PyTreeDef
    children: tuple["Outline", ...]


Outline = Slot | Container | Pinned
IsLeaf = Callable[[str, object], bool]


def take_apart(field: object, name: str, is_leaf: IsLeaf) -> tuple[Outline, dict[str, Any]]:
    """The outline of a field's value, and its leaves by path."""
    leaves: dict[str, Any] = {}
    # By id, each object that is being opened or that held no leaf. Objects may share parts, or hold themselves.
    closed: dict[int, Outline] = {}

    def outline_of(value: object, path: str) -> Outline:
        if is_leaf(path, value):
            leaves[path] = value
            return Slot(path)
        if id(value) in closed:
            return closed[id(value)]
        if (opened := _open(value)) is None:
            return Pinned(value, key=_key_of(value))

        form, children = opened
        closed[id(value)] = Pinned(value, key=id(value))
        leaves_before = len(leaves)
        container = Container(form, tuple(outline_of(child, path + step) for step, child in children))
        del closed[id(value)]
        if len(leaves) > leaves_before or not isinstance(form, Ordered):
            return container

        is_compared_by_parts = isinstance(value, dict) or (_is_record(value) and not _is_hashable(value))
        closed[id(value)] = Pinned(value, key=container if is_compared_by_parts else _key_of(value))
        return closed[id(value)]

    outline = outline_of(field, name)
    if not leaves:
        return Pinned(field, key=outline), {}  # It stays the very object that it was.
    return outline, leaves


def put_together(outline: Outline, leaves: Mapping[str, object]) -> object:
    if isinstance(outline, Slot):
        return leaves[outline.path]
    if isinstance(outline, Pinned):
        return outline.value
    return outline.form.unflatten([put_together(child, leaves) for child in outline.children])


def _open(value: object) -> tuple[Ordered | jax.tree_util.PyTreeDef, list[tuple[str, object]]] | None:
    """A container's form, and each child with its step of the path. None for anything else."""
    if type(value) is not dict and jax.tree_util.is_tree_node(type(value)):
        children, form = jax.tree.flatten_with_path(value, is_leaf=lambda child: child is not value)
        return form, [(jax.tree_util.keystr(step), child) for step, child in children]

    attributes = getattr(value, "__dict__", None)
    if isinstance(value, dict) and not attributes:
        return Ordered(type(value), tuple(value)), [(f"[{key!r}]", child) for key, child in value.items()]

    is_plain_object = type(value).__new__ is object.__new__ and not hasattr(value, "__slots__")
    if attributes is not None and (is_plain_object or _is_record(value)):
        names = tuple(attributes)
    elif _is_record(value):
        names = tuple(field.name for field in dataclasses.fields(value))  # type: ignore[arg-type]
    else:
        return None
    return Ordered(type(value), names), [(f".{name}", getattr(value, name)) for name in names]


def _is_record(value: object) -> bool:
    return isinstance(value, types.SimpleNamespace) or dataclasses.is_dataclass(type(value))


def _key_of(value: object) -> Hashable:
    """Equal for two values only if one can stand for the other."""
    if _is_hashable(value):
        return type(value), value
    if isinstance(value, jax.Array | np.ndarray) and value.dtype != object:
        return array_checksum(value)
    try:
        return checksum(pickle.dumps(value))
    except (pickle.PicklingError, TypeError, AttributeError):
        return id(value)


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
