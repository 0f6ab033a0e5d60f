"""Run a JAX function of a few numbers without compiling it.

XLA spends milliseconds on each of the hundreds of tiny kernels in such a function. JAX still traces it, and
differentiates within it, but the resulting program is then run an operation at a time by NumPy. A program with
a primitive or a parameter that `operations` does not know is compiled after all.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.tree_util import PyTreeDef

from dcips_jax.backend import compiling, operations
from dcips_jax.backend.operations import Operation, UnknownOperationError

T = TypeVar("T")

_Type = tuple[tuple[int, ...], np.dtype]  # An array's shape and dtype.


def small(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with NumPy in and NumPy out. Given any JAX array or tracer, it is `compiling.jit(function)`."""
    compiled = compiling.jit(function)

    @functools.wraps(function)
    def call(*arguments: object) -> T:
        leaves, structure = jax.tree.flatten(arguments)
        if any(isinstance(leaf, jax.Array) for leaf in leaves):
            return compiled(*arguments)

        arrays = [np.asarray(leaf) for leaf in leaves]
        types = tuple((array.shape, array.dtype) for array in arrays)
        traced = trace(function, structure, types, jax.enable_x64.value)
        if traced is None:
            return jax.device_get(compiled(*arguments))

        program, result_structure = traced
        with np.errstate(all="ignore"):
            return result_structure.unflatten(program(*arrays))

    return call


@functools.lru_cache(maxsize=2048)
def trace(
    function: Callable[..., object], structure: PyTreeDef, types: tuple[_Type, ...], x64: bool
) -> tuple["_Program", PyTreeDef] | None:
    """The function's program and the structure of its result, or None if NumPy cannot run it.

    `x64` is only part of the cache's key, since the program's types depend on that setting.
    """
    arguments = structure.unflatten(jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in types)
    flat_function = jax.disable_jit()(function)  # Without inner jits it is quicker to trace.
    jaxpr, result = jax.make_jaxpr(flat_function, return_shape=True)(*arguments)
    try:
        return _Program(jaxpr), jax.tree.structure(result)
    except UnknownOperationError:
        return None


class _Step(NamedTuple):
    operation: Operation
    inputs: list[Hashable]
    equation: JaxprEqn


class _Program:
    """A jaxpr as a function of NumPy arrays. Operations whose results are never used are left out."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        jaxpr = closed.jaxpr
        self._arguments = jaxpr.invars
        self._constants: dict[Hashable, np.ndarray] = {}
        for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
            self._constants[variable] = np.asarray(constant)

        self._results = self._names(jaxpr.outvars)
        self._steps: list[_Step] = []

        # From the results backwards, keep each equation that a later one needs.
        needed = set(self._results)
        for equation in reversed(jaxpr.eqns):
            if needed.intersection(equation.outvars):
                step = _Step(_operation(equation), self._names(equation.invars), equation)
                needed.update(step.inputs)
                self._steps.append(step)
        self._steps.reverse()

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        values = self._constants.copy()
        values.update(zip(self._arguments, arguments, strict=True))
        for operation, inputs, equation in self._steps:
            outputs = operation(*[values[name] for name in inputs])
            if not equation.primitive.multiple_results:
                outputs = [outputs]
            for variable, output in zip(equation.outvars, outputs, strict=True):
                values[variable] = np.asarray(output, variable.aval.dtype)  # type: ignore[attr-defined]
        return [values[name] for name in self._results]

    def _names(self, operands: Sequence[Var | Literal]) -> list[Hashable]:
        """A variable is its own name. A literal cannot be hashed, and becomes a constant under a new name."""
        names: list[Hashable] = []
        for operand in operands:
            if isinstance(operand, Literal):
                name = len(self._constants)
                self._constants[name] = np.asarray(operand.val, operand.aval.dtype)  # type: ignore[attr-defined]
                names.append(name)
            else:
                names.append(operand)
        return names


def _operation(equation: JaxprEqn) -> Operation:
    name = equation.primitive.name
    if name == "jit":  # Its other parameters say where and how to compile the inner program.
        return _Program(equation.params["jaxpr"])
    return operations.find(name, equation.params)
