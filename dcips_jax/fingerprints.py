"""Telling values, and users' code, apart: for compilation caches and for run folders.

`jax.jit` knows a function by identity alone, so it would keep serving code that was compiled for earlier values of
a global or a closure. A user's code is therefore traced anew for each study, and known by the program that results.
"""

import contextlib
import dataclasses
import functools
import hashlib
import re
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from dcips_jax.backend import hardware, internals, numerics

_LISTED_ENTRIES = 100  # A longer array is named by its checksum.
_COPIED_BYTES = 1024  # Compiled code holds its own copy of an array up to this size, and may share a larger one.

# A program's text names the routines that it calls, and does not show what they do. These are JAX's own.
_CALLED = re.compile(r'custom_call @"?([\w.]+)')
_JAX_ROUTINES = ("lapack_", "blas_", "mhlo.", "stablehlo.", "ApproxTopK", "Sharding")

_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")  # In a default repr. It differs between processes.

_TRACE_ID = jax.make_user_context()

#: What `json` reads and writes. Its shape depends on what it describes.
Json = Any

#: By name, a digest of each piece of code. It is None where no digest can tell what the code computes.
Digests = dict[str, str | None]


class SelfDescribing:
    """A function that is made from arguments, which tell it apart better than a name does."""

    def described(self) -> Json:
        raise NotImplementedError


def identify(value: object) -> Json:
    """JSON that names a parameter, or an estimator, in any process."""
    if isinstance(value, SelfDescribing):
        return value.described()
    if isinstance(value, functools.partial):
        return identify([value.func, value.args, value.keywords])
    if isinstance(value, Mapping):
        return {str(key): identify(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = as_numpy(value)
        if array.size <= _LISTED_ENTRIES:
            return array.tolist()
        return f"sha256:{checksum(array.tobytes())}"
    if isinstance(value, list | tuple):
        return [identify(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", None) or _ADDRESS.sub("", repr(value))


def as_numpy(array: jax.typing.ArrayLike | np.generic) -> np.ndarray:
    """An array's content. That of a random key is its words."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return np.asarray(jax.random.key_data(array))
    return np.asarray(array)


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def array_checksum(array: jax.typing.ArrayLike) -> str:
    """A checksum of an array's type, shape and values."""
    content = as_numpy(array)
    return checksum(f"{content.dtype}{content.shape}".encode() + content.tobytes())


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pinned:
    """A value that enters compiled code as a constant. Values of equal `key` share that code."""

    value: Any = dataclasses.field(compare=False)
    key: Hashable
    digest: str | None = dataclasses.field(default=None, compare=False)  # Of what it computes, if that is known.


def pin(value: object, function: Callable[..., object], *arguments: object, call_id: str | None = None) -> Pinned:
    """Pin `value` by what `function(*arguments)`, which uses it, computes at this moment.

    The digest covers the program and every array that it reads. It is of the CPU's form, and so the same on any device.
    A program that calls back into Python, or into foreign code, has none. Where there is any doubt that compiled code
    would stay right, it is shared only by pins of this very value with this `call_id`.
    """
    with numerics.fixed_numerics():
        with hardware.in_cpu_form():
            traced = jax.jit(lambda *arguments: function(*arguments)).trace(*arguments)
            text = _text_for_cpu(traced)
        # Code may have a branch for each platform, and the CPU's text shows only its own.
        text_here = "" if hardware.on_cpu() else traced.lower().as_text()
    constants = internals.constants(traced.jaxpr)
    is_read = internals.inputs_read(traced.jaxpr)  # The text leaves out the other arguments, and does not say which.
    private_key = (call_id or unique_id(), id(value))

    if text is None or constants is None or is_read is None or any(isinstance(each, jax.Ref) for each in constants):
        return Pinned(value, private_key)

    digest = checksum("".join([text, str(is_read), *map(array_checksum, constants)]).encode())
    if any(map(_may_change_after_compiling, constants)):
        return Pinned(value, private_key, digest)
    return Pinned(value, (digest, checksum(text_here.encode())), digest)


def _text_for_cpu(traced: jax.stages.Traced) -> str | None:
    """The program as a CPU would run it, or None if that does not show all that it does."""
    try:
        text = traced.lower(lowering_platforms=("cpu",)).as_text()
    except (NotImplementedError, ValueError, RuntimeError):
        if hardware.is_cpu(hardware.devices()[0]):
            raise
        return None  # It has a kernel, or a callback, that only this device can run.

    calls_out = any(not name.startswith(_JAX_ROUTINES) for name in _CALLED.findall(text))
    return None if calls_out else text


def pin_by_form(tree: object) -> Pinned:
    """Pin a pytree by all that compiled code knows of it: its structure, and the types of its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    with numerics.fixed_numerics():
        return Pinned(tree, key=(structure, *map(jax.typeof, leaves)))


def pin_by_content(tree: object) -> Pinned:
    """Pin a pytree by its form and the values of its arrays."""
    return Pinned(tree, key=(pin_by_form(tree).key, *map(array_checksum, jax.tree.leaves(tree))))


def unique_id() -> str:
    """A name that no other call, in any process, has."""
    return uuid.uuid4().hex


def joint_digest(digests: Iterable[str | None]) -> str | None:
    """One digest for several, in any order. It is unknown if any of them is."""
    distinct = set(digests)
    if None in distinct:
        return None
    return checksum(",".join(sorted(map(str, distinct))).encode())


@contextlib.contextmanager
def traced_afresh(trace_id: str | None = None) -> Iterator[None]:
    """Within this, JAX forgets its earlier traces, so that a user's `jit` or `scan` reads today's globals.

    It remembers those of the same `trace_id`, and never frees any. So a study gives each piece of code one id.
    """
    with _TRACE_ID(trace_id or unique_id()):
        yield


def _may_change_after_compiling(constant: jax.typing.ArrayLike) -> bool:
    """A NumPy array can be written to in place, and compiled code that shares it would follow."""
    return not isinstance(constant, jax.Array) and np.asarray(constant).nbytes > _COPIED_BYTES
