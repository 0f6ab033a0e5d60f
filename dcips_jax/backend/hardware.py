"""Loop forms and batch sizes for the back end in use. None of them changes a random draw.

A CPU wants small steps that stay in its cache. An accelerator pays a launch for every step, so it wants
few steps, each as large as its memory allows.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

ACCELERATOR_BUDGET = 2**30  # Bytes in the largest array of a step.
CPU_BUDGET = 2**26
CPU_STEP_ROUNDS = 5000

_WIDE_VECTORS = "xla_cpu_prefer_vector_width", 512  # XLA stops at 256 bits unless asked.
_OLDER_EMITTERS = "xla_cpu_use_fusion_emitters", False  # They compile twice as fast, but draw four times as slowly.
# Each sum in one loop with its terms. XLA would store the terms first, and hand them to a library.
_FUSED_SUMS = (
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    ("xla_disable_hlo_passes", "tree_reduction_rewriter"),
    ("xla_cpu_enable_fast_min_max", True),  # Vectorises maxima, which may then skip a NaN.
)

# JAX keeps these for each thread, so work that is handed to a pool has to take them along.
_THREAD_SETTINGS = (
    jax.debug_infs,
    jax.debug_nans,
    jax.default_device,
    jax.default_matmul_precision,
    jax.enable_x64,
    jax.log_compiles,
    jax.numpy_dtype_promotion,
    jax.numpy_rank_promotion,
    jax.threefry_partitionable,
)


def devices() -> tuple[Any, ...]:
    """The devices that work is spread over: all local ones, unless `jax.default_device` names one."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def on_cpu() -> bool:
    return devices()[0].platform == "cpu"


def budget() -> int:
    return CPU_BUDGET if on_cpu() else ACCELERATOR_BUDGET


def threads() -> int:
    """How many calls to keep in flight. Two keep an accelerator busy while the host adds up."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return -(-cores // len(devices())) if on_cpu() else 2


def batch_size(function: Callable[..., Any], arguments: tuple[Any, ...], rounds: int) -> int:
    """How many calls of `function`, each on `rounds` rounds, to run side by side."""
    fitting = budget() // largest_array(jax.make_jaxpr(function)(*arguments).jaxpr)
    return max(min(fitting, CPU_STEP_ROUNDS // rounds) if on_cpu() else fitting, 1)


def largest_array(program: Any) -> int:
    """The bytes of the largest array that a jaxpr makes, as if the compiler fused nothing."""
    made = (output.aval for equation in program.eqns for output in equation.outvars)
    sizes = [array.size * array.dtype.itemsize for array in made if hasattr(array, "dtype")]
    return max([1, *sizes, *map(largest_array, jax.extend.core.subjaxprs(program))])


def map_in_batches(function: Callable[[Array], T], count: int, rounds: int) -> T:
    """`function(i)` for each i below `count`, stacked. Each call works on about `rounds` rounds."""
    function = jax.jit(function)
    steps = -(-count // batch_size(function, (jnp.int32(0),), rounds))
    if steps == 1:
        return jax.vmap(function)(jnp.arange(count, dtype=jnp.int32))
    lanes = -(-count // steps)
    indices = jnp.minimum(jnp.arange(steps * lanes, dtype=jnp.int32), count - 1).reshape(steps, lanes)
    stacked = lax.map(jax.vmap(function), indices)
    return jax.tree.map(lambda leaf: leaf.reshape(steps * lanes, *leaf.shape[2:])[:count], stacked)


def materialise(arrays: T) -> T:
    """Have a CPU compute `arrays` once, and not again inside each of their users.

    Its compiler fuses straight through `lax.optimization_barrier` in some releases, but never through a branch.
    """
    if not on_cpu():
        return arrays
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda: arrays, lambda: jax.tree.map(jnp.zeros_like, arrays))


def exact_dot(left: Any, right: Any) -> Array:
    """A matrix product at full precision. Accelerators round float32 factors to 10 bits unless asked."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def jit(
    function: Callable[..., T], static: tuple[str, ...] = (), draws: bool = False, sums: bool = False
) -> Callable[..., T]:
    """`jax.jit`, with compiler options for a CPU wherever it is the outermost one.

    `draws` marks a function that samples logs, where running fast matters more than compiling fast.
    `sums` marks one that takes many float64 sums of a block that has no NaN.
    """
    plain = jax.jit(function, static_argnames=static)

    @functools.cache
    def tuned() -> Callable[..., T]:
        options = filter(_is_known, [_WIDE_VECTORS, *[_OLDER_EMITTERS] * (not draws), *_FUSED_SUMS * sums])
        return jax.jit(function, static_argnames=static, compiler_options=dict(options))

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> T:
        return (tuned() if namespace(arguments) is np and on_cpu() else plain)(*arguments, **named)

    return call


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between releases."""
    try:
        _nothing().compile(dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def _nothing() -> Any:
    return jax.jit(lambda: None).lower()


@contextlib.contextmanager
def fixed_numerics() -> Iterator[None]:
    """Float64 sums, and random bits that do not depend on the user's configuration."""
    with jax.enable_x64(), jax.threefry_partitionable(True), jax.default_matmul_precision("highest"):
        yield


def with_this_threads_settings(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, to be run by another thread under the JAX contexts that are open in this one."""
    settings: list[tuple[Any, Any]] = [(context, context.value) for context in _THREAD_SETTINGS]
    settings.append((jax.disable_jit, jax.config.jax_disable_jit))  # type: ignore[attr-defined, unused-ignore]

    def run(*arguments: Any) -> T:
        with contextlib.ExitStack() as stack:
            for context, value in settings:
                stack.enter_context(context(value))
            return function(*arguments)

    return run


def map_on_threads(function: Callable[[Any], T], items: Iterable[Any]) -> Iterator[T]:
    """`map`, working a few items ahead on a pool."""
    run, pending, count = with_this_threads_settings(function), [], threads()
    pool = ThreadPoolExecutor(count)
    try:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > count:
                yield pending.pop(0).result()
        while pending:
            yield pending.pop(0).result()
    finally:
        pool.shutdown(cancel_futures=True)


def namespace(*values: Any) -> Any:
    """NumPy for known values, which then keep float64 and compile nothing; `jax.numpy` if any is traced."""
    return jnp if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)) else np
