"""Run a JAX function of a few numbers without compiling it.

XLA spends milliseconds on each of the hundreds of tiny kernels in such a function. JAX still traces it, and
differentiates within it, but the resulting program is then run an operation at a time by NumPy.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import Literal

from dcips_jax.backend import compiling

T = TypeVar("T")


def small(function: Callable[..., T]) -> Callable[..., T]:
    """NumPy in, NumPy out. Given any JAX array or tracer, it is `compiling.jit(function)`."""
    compiled = compiling.jit(function)

    @functools.lru_cache(maxsize=256)
    def trace(structure: Any, types: tuple[Any, ...], x64: bool) -> tuple[Any, Any]:
        shapes = structure.unflatten(jax.ShapeDtypeStruct(*each) for each in types)
        # Without inner jits the program is flat, and quicker to trace.
        program, result = jax.make_jaxpr(jax.disable_jit()(function), return_shape=True)(*shapes)
        return _interpreter(program), jax.tree.structure(result)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.Array) for leaf in leaves):
            return compiled(*arguments)
        arrays = list(map(np.asarray, leaves))
        run, result = trace(structure, tuple((x.shape, x.dtype) for x in arrays), jax.enable_x64.value)
        with np.errstate(all="ignore"):
            return result.unflatten(run(*arrays))

    return call


def _interpreter(program: Any) -> Callable[..., list[Any]]:
    """A closed jaxpr as a function of NumPy arrays. Operations whose results are never used are left out."""
    jaxpr, steps = program.jaxpr, []
    needed, constants = set[Any](), dict(zip(jaxpr.constvars, map(np.asarray, program.consts), strict=True))

    def names(atoms: Sequence[Any]) -> list[Any]:
        constants.update({id(x): np.asarray(x.val, x.aval.dtype) for x in atoms if _is_literal(x)})
        found = [id(x) if _is_literal(x) else x for x in atoms]
        needed.update(found)
        return found

    results = names(jaxpr.outvars)
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            steps.append((_operation(equation), names(equation.invars), equation))

    def run(*arguments: Any) -> list[Any]:
        values = constants | dict(zip(jaxpr.invars, arguments, strict=True))
        for operation, inputs, equation in reversed(steps):
            found = operation(*[values[name] for name in inputs])
            found = found if equation.primitive.multiple_results else [found]
            for output, value in zip(equation.outvars, found, strict=True):
                values[output] = np.asarray(value, output.aval.dtype)
        return [values[name] for name in results]

    return run


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def _operation(equation: Any) -> Callable[..., Any]:
    """One that NumPy is not told about here is left to JAX, which compiles it alone."""
    name = equation.primitive.name
    if name == "jit":
        return _interpreter(equation.params["jaxpr"])
    return _PLAIN.get(name) or functools.partial(_WITH_PARAMETERS.get(name, equation.primitive.bind), **equation.params)


def _dynamic_slice(x: Any, *starts: Any, slice_sizes: Sequence[int]) -> np.ndarray:
    starts = np.clip(starts, 0, np.subtract(x.shape, slice_sizes))
    return x[tuple(map(slice, starts, np.add(starts, slice_sizes)))]


def _broadcast(x: Any, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.full(shape, x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]))


def _dot(left: Any, right: Any, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    contracted, (batched, _) = dimension_numbers
    if batched:
        return np.asarray(jax.lax.dot_general(left, right, dimension_numbers))
    return np.tensordot(left, right, contracted)


def _cholesky(matrix: Any) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan


def _reduction(operation: Any) -> Callable[..., Any]:
    return lambda x, *, axes, **_: operation(x, tuple(axes))


_PLAIN: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "cholesky": _cholesky,
    "convert_element_type": np.asarray,
    "div": np.divide,
    "eq": np.equal,
    "exp": np.exp,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "sign": np.sign,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": np.asarray,
    "sub": np.subtract,
}
_WITH_PARAMETERS: dict[str, Callable[..., Any]] = {
    "argmax": lambda x, *, axes, **_: x.argmax(*axes),
    "argmin": lambda x, *, axes, **_: x.argmin(*axes),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "integer_pow": lambda x, *, y: x**y,
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
    "reduce_max": _reduction(np.maximum.reduce),
    "reduce_min": _reduction(np.minimum.reduce),
    "reduce_or": _reduction(np.any),
    "reduce_prod": _reduction(np.multiply.reduce),
    "reduce_sum": _reduction(np.add.reduce),
    "reshape": lambda x, *, new_sizes, dimensions, **_: (x.transpose(dimensions) if dimensions else x).reshape(
        new_sizes
    ),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": lambda x, *, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "squeeze": lambda x, *, dimensions: x.squeeze(dimensions),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: np.moveaxis(x, axis, 0),
}
