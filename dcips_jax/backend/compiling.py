"""`jax.jit`, with the compiler options that pay on a CPU, and a bound on the compiled code that is kept."""

import contextlib
import contextvars
import functools
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend import hardware, internals, memory, numerics

T = TypeVar("T")

KEPT_PROGRAMS = 96  # Each holds up to 250 memory maps, and XLA aborts the process at Linux's limit of 65,530.

# A draw of `jax.random` has short rows if its last axis has one of these lengths, and it is at least this large.
_SHORT_ROWS = range(3, 33)
_LARGE_DRAW = 256

_ALLOWANCE: contextvars.ContextVar[int | None] = contextvars.ContextVar("allowance", default=None)
_LOOKING_UP = threading.Lock()  # Two threads would otherwise each make the program that neither finds.


class Option(NamedTuple):
    name: str
    value: str | int | bool


WIDE_VECTORS = Option("xla_cpu_prefer_vector_width", 512)  # XLA stops at 256 bits unless asked.
OLDER_EMITTERS = Option("xla_cpu_use_fusion_emitters", False)  # Up to jax 0.10. Quick to compile, slow to draw.

# XLA would store a sum's terms first, and hand them to a library or add them up in a tree. With these two it takes
# each sum in one loop with its terms.
NO_LIBRARY_SUMS = Option("xla_cpu_experimental_ynn_fusion_type", "")
NO_TREE_SUMS = Option("xla_disable_hlo_passes", "tree_reduction_rewriter")

# This saves a fifth of the time to compile, and slows some draws by as much. Where a draw has short rows, which LLVM
# otherwise unrolls, it saves up to nine tenths.
LIGHT_OPTIMISATION = Option("xla_backend_optimization_level", 1)
NO_OPTIMISATION = Option("xla_backend_optimization_level", 0)


def materialise(arrays: T) -> T:
    """Have a CPU compute `arrays` once, and not again inside each of their users.

    Its compiler fuses straight through `lax.optimization_barrier` in some releases. It never does through a branch,
    which takes longer to compile.
    """
    if not hardware.on_cpu():
        return arrays
    if barriers_hold():
        return lax.optimization_barrier(arrays)
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda: arrays, lambda: jax.tree.map(jnp.zeros_like, arrays))


@functools.cache
def barriers_hold() -> bool:
    """Whether this release compiles, for a CPU, what is before a barrier apart from what is after it."""

    def across_barrier(values: Array) -> Array:
        return lax.optimization_barrier(values + values) * values

    with hardware.on_host():  # It is also asked for the digests of an accelerator's code.
        text = jax.jit(across_barrier).lower(jax.ShapeDtypeStruct((8,), jnp.float32)).compile().as_text()
    return text is not None and text.count(" fusion(") == 2


def quick_max(values: Array) -> Array:
    """The maximum along the last axis of float64 values, with that axis kept. It has no gradient, and takes no NaN.

    A CPU's compiler vectorises a maximum of integers, and not one of floats, which is ten times as slow.
    """

    def flip_negatives(bits: Array) -> Array:
        """With this, a float's bits have the order of its value. It is its own inverse."""
        return jnp.where(bits < 0, bits ^ jnp.iinfo(jnp.int64).max, bits)

    ordered = flip_negatives(lax.bitcast_convert_type(values, jnp.int64))
    return lax.bitcast_convert_type(flip_negatives(ordered.max(-1, keepdims=True)), jnp.float64)


def jit(
    function: Callable[..., T],
    static: tuple[str, ...] = (),
    draws: bool = False,
    sums: bool = False,
    own_code: bool = False,
    options: tuple[Option, ...] = (),
) -> Callable[..., T]:
    """`jax.jit`, with compiler options for a CPU wherever it is the outermost one.

    `draws` marks a function that samples logs, where running fast matters more than compiling fast.
    `sums` marks one that takes many float64 sums of a block.
    `own_code` marks one that may run a user's code, as any that draws may. There is no end to the programs of such
    functions, so only the `KEPT_PROGRAMS` that were used last are kept.
    """
    wanted = [WIDE_VECTORS, *options]
    if not draws:
        wanted.append(OLDER_EMITTERS)
    if sums:
        wanted += [NO_LIBRARY_SUMS, NO_TREE_SUMS]
    plain = jax.jit(function, static_argnames=static)

    @functools.cache
    def with_options() -> Callable[..., T]:
        return jax.jit(function, static_argnames=static, compiler_options=_supported(wanted))

    @functools.wraps(function)
    def call(*arguments: object, **named: object) -> T:
        if not numerics.is_known(arguments):
            return plain(*arguments, **named)
        if draws or own_code:
            leaves, structure = jax.tree.flatten((arguments, named))
            types = [(getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves]
            variant = (structure, *types, *(named.get(name) for name in static), hardware.form())
            with _LOOKING_UP:
                program = _kept_program(function, static, tuple(wanted), variant)
            return program(*arguments, **named)
        if hardware.on_cpu():
            return with_options()(*arguments, **named)
        return plain(*arguments, **named)

    return call


@contextlib.contextmanager
def allowing(size: int | None) -> Iterator[None]:
    """Within this, a program that draws raises `MemoryError` before it runs, if it would take more bytes than this."""
    token = _ALLOWANCE.set(size)
    try:
        yield
    finally:
        _ALLOWANCE.reset(token)


class _Program(Generic[T]):
    """A function, compiled for one kind of arguments. JAX frees that code once nothing refers to this."""

    def __init__(self, function: Callable[..., T], static: tuple[str, ...], wanted: tuple[Option, ...]) -> None:
        @functools.wraps(function)
        def own_copy(*arguments: object, **named: object) -> T:
            return function(*arguments, **named)

        self._jit = functools.partial(jax.jit, own_copy, static_argnames=static)
        self._wanted = wanted
        self._compiled: jax.stages.Wrapped | None = None
        self._calls_back = False
        self._needed_bytes: int | None = None
        self._preparing = threading.Lock()

    def __call__(self, *arguments: object, **named: object) -> T:
        with self._preparing:
            if self._compiled is None:
                self._compiled = self._prepare(self._jit().trace(*arguments, **named))
            if (allowance := _ALLOWANCE.get()) is not None:
                self._check_need(allowance, arguments, named)

        if not self._calls_back:
            return self._compiled(*arguments, **named)
        with numerics.precision_on_all_threads():
            return jax.block_until_ready(self._compiled(*arguments, **named))

    def _check_need(self, allowance: int, arguments: tuple[object, ...], named: dict[str, object]) -> None:
        """The call itself finds the code that this compiles."""
        assert self._compiled is not None
        if self._needed_bytes is None:
            analysis = self._compiled.lower(*arguments, **named).compile().memory_analysis()
            self._needed_bytes = analysis.temp_size_in_bytes + analysis.output_size_in_bytes if analysis else 0
        if self._needed_bytes > allowance:
            raise MemoryError(f"A call would need {self._needed_bytes:,} bytes, and may take {allowance:,}.")

    def _prepare(self, traced: jax.stages.Traced) -> jax.stages.Wrapped:
        wanted = self._wanted
        if any(map(_has_short_rows, internals.random_bits(traced.jaxpr) or ())):
            wanted = (LIGHT_OPTIMISATION, *wanted)
        self._calls_back = internals.calls_back(traced.jaxpr) is not False
        return self._jit(compiler_options=_supported(wanted) if hardware.on_cpu() else None)


@functools.lru_cache(maxsize=KEPT_PROGRAMS)
def _kept_program(
    function: Callable[..., T], static: tuple[str, ...], wanted: tuple[Option, ...], variant: Hashable
) -> _Program[T]:
    memory.return_freed_memory()  # That of the earlier compilations, and of any program that has made room.
    return _Program(function, static, wanted)


def _has_short_rows(draw: internals.RandomBits) -> bool:
    return len(draw.shape) > 1 and draw.shape[-1] in _SHORT_ROWS and math.prod(draw.shape) >= _LARGE_DRAW


def _supported(options: Iterable[Option]) -> dict[str, str | int | bool]:
    """Of two options with one name, the later counts."""
    return {option.name: option.value for option in options if is_supported(option)}


@functools.cache
def is_supported(option: Option) -> bool:
    """XLA's options come and go between releases."""
    try:
        _empty_program().compile({option.name: option.value})  # type: ignore[dict-item, unused-ignore]
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _empty_program() -> jax.stages.Lowered:
    return jax.jit(lambda: None).lower()
