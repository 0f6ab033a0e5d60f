"""How an environment's fields divide into pytree leaves and static structure."""

import copy
import dataclasses
import functools
import threading
from typing import Any, NamedTuple

import jax
import numpy as np

from dcips_jax.environments.nesting import Outline, put_together, take_apart
from dcips_jax.identity import Pinned

PINNED = "_pinned"  # An environment that holds this attribute enters compiled code whole, as a constant.
TABLES = "_stored_tables"
_LEAF_PATHS = "_leaf_paths"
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


class Structure(NamedTuple):
    """All of an environment but its leaves."""

    outlines: tuple[tuple[str, Outline], ...]  # Of each attribute, by name.
    leaf_paths: tuple[str, ...]


def _flatten(environment: Any) -> tuple[list[tuple[Any, Any]], Structure | Pinned]:
    state = vars(environment)
    if PINNED in state:
        return [], dataclasses.replace(state[PINNED], value=environment)

    outlines = []
    leaves: dict[str, Any] = {}
    for name in sorted(state):
        is_cache = isinstance(getattr(type(environment), name, None), functools.cached_property)
        if name == _LEAF_PATHS or is_cache:
            continue
        outline, found = take_apart(state[name], name, functools.partial(_is_leaf, environment, name))
        outlines.append((name, outline))
        leaves |= found

    keyed = [(jax.tree_util.GetAttrKey(path), _as_leaf(leaf)) for path, leaf in leaves.items()]
    return keyed, Structure(tuple(outlines), tuple(leaves))


def _unflatten(kind: type, structure: Structure | Pinned, leaves: Any) -> Any:
    if isinstance(structure, Pinned):
        return structure.value
    by_path = dict(zip(structure.leaf_paths, leaves, strict=True))
    environment: Any = object.__new__(kind)
    for name, outline in structure.outlines:
        vars(environment)[name] = put_together(outline, by_path)
    # Transformations put placeholders in the leaves, so a rebuilt environment remembers where they are.
    vars(environment)[_LEAF_PATHS] = frozenset(structure.leaf_paths)
    return environment


def _is_leaf(environment: Any, name: str, path: str, value: object) -> bool:
    """Whether `value`, found at `path` within the attribute `name`, is traced."""
    if _LEAF_PATHS in vars(environment):
        return path in vars(environment)[_LEAF_PATHS]
    field = environment.__dataclass_fields__.get(name)
    if field is not None and field.metadata.get("static"):
        return False
    if isinstance(value, jax.Array):
        return True
    if path != name:
        return False  # A class may read a nested number, or a nested NumPy array, in Python.
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf"
    declared_float = field is not None and field.type in (float, "float") and isinstance(value, int)
    return name == TABLES or declared_float or isinstance(value, float | np.floating) or _is_vector(value)


def _is_vector(value: Any) -> bool:
    return type(value) in (tuple, list) and bool(value) and all(isinstance(entry, float) for entry in value)


def _as_leaf(value: Any) -> Any:
    return np.array(value) if _is_vector(value) else value
