"""How an environment's fields divide into pytree leaves and static structure."""

import copy
import dataclasses
import functools
import threading
from typing import Any

import jax
import numpy as np

from dcips_jax.identity import Pinned, identify

PINNED = "_pinned"  # An environment that holds this attribute enters compiled code whole, as a constant.
TABLES = "_stored_tables"
_LEAF_NAMES = "_leaf_names"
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


def as_constant(pinned: Pinned) -> Any:
    """A copy of the pinned environment that enters compiled code whole. None of its fields is traced."""
    constant = copy.copy(pinned.value)
    object.__setattr__(constant, "__class__", register(type(pinned.value)))
    vars(constant)[PINNED] = dataclasses.replace(pinned, value=None)
    return constant


def _flatten(environment: Any) -> tuple[list[tuple[Any, Any]], Any]:
    state = vars(environment)
    if PINNED in state:
        return [], dataclasses.replace(state[PINNED], value=environment)
    values = {
        name: value
        for name, value in state.items()
        if name != _LEAF_NAMES and not isinstance(getattr(type(environment), name, None), functools.cached_property)
    }
    # Transformations put placeholders in the leaves, so a rebuilt environment remembers which they are.
    names = state.get(_LEAF_NAMES) or tuple(name for name in sorted(values) if _is_leaf(environment, name))
    leaves = [(jax.tree_util.GetAttrKey(name), _as_leaf(values.pop(name))) for name in names]
    return leaves, (names, tuple((name, _hashable(values[name])) for name in sorted(values)))


def _unflatten(kind: type, structure: Any, leaves: Any) -> Any:
    if isinstance(structure, Pinned):
        return structure.value
    names, constants = structure
    environment: Any = object.__new__(kind)
    vars(environment).update({name: value.value if isinstance(value, Pinned) else value for name, value in constants})
    vars(environment).update(zip(names, leaves, strict=True), **{_LEAF_NAMES: names})
    return environment


def _is_leaf(environment: Any, name: str) -> bool:
    value, field = getattr(environment, name), environment.__dataclass_fields__.get(name)
    if field is not None and field.metadata.get("static"):
        return False
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf"
    declared_float = field is not None and field.type in (float, "float") and isinstance(value, int)
    return name == TABLES or declared_float or isinstance(value, float | np.floating | jax.Array) or _is_vector(value)


def _is_vector(value: Any) -> bool:
    return type(value) in (tuple, list) and bool(value) and all(isinstance(entry, float) for entry in value)


def _as_leaf(value: Any) -> Any:
    return np.array(value) if _is_vector(value) else value


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return Pinned(value, repr((np.shape(value) if isinstance(value, np.ndarray) else None, identify(value))))
    return value
