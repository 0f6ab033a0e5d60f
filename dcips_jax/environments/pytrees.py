"""How an environment's fields divide into pytree leaves and static structure.

An environment is flattened in one of two ways:

- A new one is judged by its values: floats and arrays are leaves.
- One that JAX has rebuilt remembers where its leaves are, since transformations put placeholders there.
"""

import dataclasses
import functools
import threading
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.tree_util import GetAttrKey

from dcips_jax.backend.internals import is_traced
from dcips_jax.environments.nesting import Outline, Slot, put_together, take_apart

T = TypeVar("T")

#: The metadata of a field that is never traced.
STATIC = {"static": True}

_LEAF_PATHS = "_leaf_paths"  # The attribute that marks a rebuilt environment.

# Every call of compiled code flattens these, so they skip the search for nested arrays.
_PLAIN_TYPES = frozenset([type(None), bool, int, float, str])

_REGISTERING = threading.Lock()


class Instance(Protocol):
    """An instance of a dataclass. This file needs to know no more of an environment."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]


AnyInstance = TypeVar("AnyInstance", bound=Instance)


def static(default: T, repr: bool = True) -> T:
    """A field that is never traced, though it may hold a float or an array."""
    return dataclasses.field(default=default, repr=repr, metadata=STATIC)


def is_static(field: dataclasses.Field | None) -> bool:
    return field is not None and bool(field.metadata.get("static"))


def register(kind: type) -> None:
    """Have JAX flatten the class our way, unless its author has registered it already."""
    with _REGISTERING:
        if not jax.tree_util.is_tree_node(kind):
            jax.tree_util.register_pytree_with_keys(kind, _flatten, functools.partial(_unflatten, kind))


def attributes_of(environment: Instance) -> dict[str, object]:
    """All that the environment holds, by name."""
    attributes = dict(vars(environment))
    attributes.pop(_LEAF_PATHS, None)

    # The state of an instance with `__slots__` is a pair, whose second entry holds them.
    state = object.__getstate__(environment)
    if isinstance(state, tuple):
        attributes |= state[1]
    return attributes


def rebuild(kind: type[T], attributes: Mapping[str, object], leaf_paths: Iterable[str]) -> T:
    """An environment of these attributes. `__init__` is not run: its checks would refuse tracers, and gradients."""
    environment = object.__new__(kind)
    for name, value in attributes.items():
        object.__setattr__(environment, name, value)
    vars(environment)[_LEAF_PATHS] = frozenset(leaf_paths)
    return environment


def copy_of(environment: AnyInstance) -> AnyInstance:
    """A copy whose caches are its own. It has no leaves, so its methods can branch on its fields under any `jit`."""
    return rebuild(type(environment), attributes_of(environment), leaf_paths=())


class Structure(NamedTuple):
    """All of an environment but its leaves."""

    plain: tuple[tuple[str, object], ...]  # The static attributes that need no outline, by name.
    outlines: tuple[tuple[str, Outline], ...]  # Of the others.
    leaf_paths: tuple[str, ...]


def _flatten(environment: Instance) -> tuple[list[tuple[GetAttrKey, object]], Structure]:
    known_paths = vars(environment).get(_LEAF_PATHS)
    plain = []
    outlines: list[tuple[str, Outline]] = []
    leaves: dict[str, object] = {}

    for name, value in sorted(attributes_of(environment).items()):
        if isinstance(getattr(type(environment), name, None), functools.cached_property):
            continue

        field = environment.__dataclass_fields__.get(name)
        is_leaf = _is_leaf(value, field) if known_paths is None else name in known_paths
        if is_leaf:
            outlines.append((name, Slot(name)))
            leaves[name] = np.array(value) if _is_vector(value) else value
        elif type(value) in _PLAIN_TYPES:
            plain.append((name, value))
        else:
            outline, nested_leaves = _split(name, value, field, known_paths)
            outlines.append((name, outline))
            leaves |= nested_leaves

    keyed_leaves = [(GetAttrKey(path), leaf) for path, leaf in leaves.items()]
    structure = Structure(plain=tuple(plain), outlines=tuple(outlines), leaf_paths=tuple(leaves))
    return keyed_leaves, structure


def _unflatten(kind: type, structure: Structure, leaves: Iterable[object]) -> Instance:
    attributes = dict(structure.plain)
    by_path = dict(zip(structure.leaf_paths, leaves, strict=True))
    for name, outline in structure.outlines:
        attributes[name] = put_together(outline, by_path)
    return rebuild(kind, attributes, structure.leaf_paths)


def _is_leaf(value: object, field: dataclasses.Field | None) -> bool:
    """Whether an attribute of a new environment is traced as a whole."""
    if value is None or is_static(field):
        return False
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf"  # Booleans, integers and floats.
    if isinstance(value, float | np.floating | jax.Array) or _is_vector(value):
        return True
    return is_whole_float(value, field)


def is_whole_float(value: object, field: dataclasses.Field | None) -> bool:
    """Whether a field of floats was given an int."""
    return field is not None and field.type in (float, "float") and isinstance(value, int)


def _split(
    name: str, value: object, field: dataclasses.Field | None, known_paths: frozenset[str] | None
) -> tuple[Outline, dict[str, object]]:
    """An attribute's outline, and the leaves within it."""
    if known_paths is not None:
        return take_apart(value, name, is_leaf=lambda path, _: path in known_paths)

    if not is_static(field):
        # A class may read nested numbers and NumPy arrays in Python, and so a container of counts or masks too.
        outline, arrays = take_apart(value, name, is_leaf=lambda _, child: isinstance(child, jax.Array))
        if not arrays or any(_is_parameter(array) for array in arrays.values()):
            return outline, arrays

    return take_apart(value, name, is_leaf=lambda *_: False)


def _is_parameter(array: object) -> bool:
    if is_traced(array):
        return True
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, np.inexact)


def _is_vector(value: object) -> bool:
    """Whether it is a plain tuple or list of floats. A named tuple is not."""
    if type(value) is not tuple and type(value) is not list:
        return False
    return len(value) > 0 and all(isinstance(entry, float) for entry in value)
