"""Telling values, and users' code, apart: for compilation caches and for run folders."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from dcips_jax import hardware

_LISTED_ENTRIES = 100  # A longer array is named by its checksum.


def identify(value: Any) -> Any:
    """JSON that names a parameter, or an estimator, in any process."""
    if isinstance(value, functools.partial):
        return identify([value.func, value.args, value.keywords])
    if isinstance(value, Mapping):
        return {str(key): identify(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        return array.tolist() if array.size <= _LISTED_ENTRIES else f"sha256:{checksum(array.tobytes())}"
    if isinstance(value, list | tuple):
        return [identify(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", None) or re.sub(" at 0x[0-9a-fA-F]+", "", repr(value))


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pinned:
    """A value that enters compiled code as a constant, and equals whatever has the same `digest`."""

    value: Any = dataclasses.field(compare=False)
    digest: str


def behaviour(function: Callable[..., Any], *arguments: Any) -> str:
    """A digest of what `function` computes now, with every global and closure value that it reads.

    `jax.jit` knows a function by identity alone, so it would keep serving code compiled for earlier values.
    """
    with hardware.fixed_numerics():
        traced = jax.jit(lambda *arguments: function(*arguments)).trace(*arguments)
        return checksum(traced.lower().as_text().encode())
