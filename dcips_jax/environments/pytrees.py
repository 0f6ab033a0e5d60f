"""How an environment's fields divide into pytree leaves and static structure."""

import copy
import dataclasses
import functools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from dcips_jax.backend.identity import Pinned
from dcips_jax.environments.nesting import Outline, Slot, put_together, take_apart

PINNED = "_pinned"  # An environment that holds this attribute enters compiled code whole, as a constant.
TABLES = "_stored_tables"
_LEAF_PATHS = "_leaf_paths"
_PLAIN_TYPES = frozenset([type(None), bool, int, float, str])  # Every call of compiled code flattens these.
_FLATTENED: dict[type, type] = {}
_REGISTERING = threading.RLock()


def static(default: Any, **options: Any) -> Any:
    """A field that is never traced, though it may hold a float or an array."""
    return dataclasses.field(default=default, metadata={"static": True}, **options)


def register(kind: type) -> type:
    """A class that is flattened our way: `kind`, or a subclass if its author has registered it already."""
    with _REGISTERING:
        if kind not in _FLATTENED:
            try:
                jax.tree_util.register_pytree_with_keys(kind, _flatten, functools.partial(_unflatten, kind))
                _FLATTENED[kind] = kind
            except ValueError:
                twin: Any = type(kind.__name__, (kind,), {"__module__": kind.__module__})
                twin.kind_name = vars(kind)["kind_name"]
                _FLATTENED[kind] = register(twin)
        return _FLATTENED[kind]


def constant_copy(pinned: Pinned) -> Any:
    """A copy of the pinned environment that enters compiled code whole. None of its fields is traced."""
    constant = copy.copy(pinned.value)
    object.__setattr__(constant, "__class__", register(type(pinned.value)))
    vars(constant)[PINNED] = dataclasses.replace(pinned, value=None)
    return constant


class Structure(NamedTuple):
    """All of an environment but its leaves."""

    plain: tuple[tuple[str, object], ...]  # The static attributes that need no outline, by name.
    outlines: tuple[tuple[str, Outline], ...]  # Of the others.
    leaf_paths: tuple[str, ...]


def _flatten(environment: Any) -> tuple[list[tuple[Any, Any]], Structure | Pinned]:
    state = vars(environment)
    if PINNED in state:
        return [], dataclasses.replace(state[PINNED], value=environment)

    fields = environment.__dataclass_fields__
    plain = []
    outlines: list[tuple[str, Outline]] = []
    leaves: dict[str, Any] = {}
    for name, value in sorted(state.items()):
        is_cache = isinstance(getattr(type(environment), name, None), functools.cached_property)
        if name == _LEAF_PATHS or is_cache:
            continue
        field = fields.get(name)
        if _is_leaf(state, name, field):
            outlines.append((name, Slot(name)))
            leaves[name] = _as_leaf(value)
        elif type(value) in _PLAIN_TYPES:
            plain.append((name, value))
        else:
            outline, nested_leaves = _split(state, name, field)
            outlines.append((name, outline))
            leaves |= nested_leaves

    keyed = [(jax.tree_util.GetAttrKey(path), leaf) for path, leaf in leaves.items()]
    return keyed, Structure(tuple(plain), tuple(outlines), tuple(leaves))


def _unflatten(kind: type, structure: Structure | Pinned, leaves: Any) -> Any:
    if isinstance(structure, Pinned):
        return structure.value
    by_path = dict(zip(structure.leaf_paths, leaves, strict=True))
    environment: Any = object.__new__(kind)
    vars(environment).update(structure.plain)
    for name, outline in structure.outlines:
        vars(environment)[name] = put_together(outline, by_path)
    # Transformations put placeholders in the leaves, so a rebuilt environment remembers where they are.
    vars(environment)[_LEAF_PATHS] = frozenset(structure.leaf_paths)
    return environment


def _is_leaf(state: dict[str, Any], name: str, field: dataclasses.Field | None) -> bool:
    """Whether an attribute is traced as a whole."""
    if _LEAF_PATHS in state:
        return name in state[_LEAF_PATHS]
    value = state[name]
    if value is None or _is_static(field):
        return False
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf"
    declared_float = field is not None and field.type in (float, "float") and isinstance(value, int)
    return name == TABLES or declared_float or isinstance(value, float | np.floating | jax.Array) or _is_vector(value)


def _split(state: dict[str, Any], name: str, field: dataclasses.Field | None) -> tuple[Outline, dict[str, Any]]:
    """An attribute's outline, and the leaves within it."""
    if _LEAF_PATHS in state:
        return take_apart(state[name], name, lambda path, _: path in state[_LEAF_PATHS])

    if not _is_static(field):
        # A class may read nested numbers and NumPy arrays in Python, and so a container of counts or masks too.
        outline, arrays = take_apart(state[name], name, lambda _, part: isinstance(part, jax.Array))
        if not arrays or any(map(_is_parameter, arrays.values())):
            return outline, arrays
    return take_apart(state[name], name, lambda *_: False)


def _is_static(field: dataclasses.Field | None) -> bool:
    return field is not None and bool(field.metadata.get("static"))


def _is_parameter(array: jax.Array) -> bool:
    return isinstance(array, jax.core.Tracer) or jax.dtypes.issubdtype(array.dtype, np.inexact)


def _is_vector(value: Any) -> bool:
    return type(value) in (tuple, list) and bool(value) and all(isinstance(entry, float) for entry in value)


def _as_leaf(value: Any) -> Any:
    return np.array(value) if _is_vector(value) else value
