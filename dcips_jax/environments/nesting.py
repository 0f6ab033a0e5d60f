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

from dcips_jax.identity import Pinned, array_checksum, checksum


class Slot(NamedTuple):
    """The place of a leaf."""

    path: str  # As Python would spell it, such as `layers[0]['bias']`.


class Ordered(NamedTuple):
    """The form of a dict or of a plain record. JAX would sort a dict's keys, and does not look into a record."""

    kind: type
    names: tuple[Any, ...]

    def unflatten(self, values: Sequence[object]) -> object:
        named = dict(zip(self.names, values, strict=True))
        if self.kind is dict:
            return named
        record = self.kind.__new__(self.kind)  # type: ignore[call-overload]
        for name, value in named.items():
            object.__setattr__(record, name, value)
        return record


class Container(NamedTuple):
    form: Ordered | jax.tree_util.PyTreeDef
    children: tuple["Outline", ...]


Outline = Slot | Container | Pinned
IsLeaf = Callable[[str, object], bool]


def take_apart(
    value: object, path: str, is_leaf: IsLeaf, within: tuple[int, ...] = ()
) -> tuple[Outline, dict[str, Any]]:
    """The outline of `value`, and its leaves by path. `within` holds the ids of the containers around it."""
    if is_leaf(path, value):
        return Slot(path), {path: value}
    if id(value) in within:
        return Pinned(value, key=id(value)), {}
    opened = _open(value)
    if opened is None:
        return Pinned(value, key=_key_of(value)), {}

    form, children = opened
    outlines = []
    leaves: dict[str, Any] = {}
    for step, child in children:
        outline, inner_leaves = take_apart(child, path + step, is_leaf, (*within, id(value)))
        outlines.append(outline)
        leaves |= inner_leaves

    container = Container(form, tuple(outlines))
    if not leaves and isinstance(form, Ordered) and _is_hashable(value):
        return Pinned(value, key=value), {}  # A record that knows when it equals another.
    if not leaves and not within:
        return Pinned(value, key=container), {}  # A field without arrays stays the very object that it was.
    return container, leaves


def put_together(outline: Outline, leaves: Mapping[str, object]) -> object:
    if isinstance(outline, Slot):
        return leaves[outline.path]
    if isinstance(outline, Pinned):
        return outline.value
    return outline.form.unflatten([put_together(child, leaves) for child in outline.children])


def _open(value: object) -> tuple[Ordered | jax.tree_util.PyTreeDef, list[tuple[str, object]]] | None:
    """A container's form, and each child with its step of the path. None for anything else."""
    if type(value) is dict:
        return Ordered(dict, tuple(value)), [(f"[{name!r}]", child) for name, child in value.items()]

    if jax.tree_util.is_tree_node(type(value)):
        children, form = jax.tree.flatten_with_path(value, is_leaf=lambda child: child is not value)
        return form, [(jax.tree_util.keystr(step), child) for step, child in children]

    if isinstance(value, types.SimpleNamespace):
        names = tuple(vars(value))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = tuple(getattr(value, "__dict__", None) or [field.name for field in dataclasses.fields(value)])
    else:
        return None
    return Ordered(type(value), names), [(f".{name}", getattr(value, name)) for name in names]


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
