"""The only code that uses JAX's internals, which any release of JAX may move or change.

No import of them may fail. A question about a program is answered with None if they are not what they were, and
each caller then takes a slower way that gives the same results.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr, Jaxpr

# This import adds to the settings by which `jit` looks up code, so whatever was compiled before it would compile again.
with contextlib.suppress(ImportError):
    import jax.extend.core

T = TypeVar("T")

_TRACER = getattr(getattr(jax, "core", None), "Tracer", None)


def is_traced(value: object) -> bool:
    if _TRACER is None:
        return any(kind.__name__ == "Tracer" for kind in type(value).__mro__)
    return isinstance(value, _TRACER)


def _or_none(question: Callable[["ClosedJaxpr"], T]) -> Callable[["ClosedJaxpr"], T | None]:
    @functools.wraps(question)
    def ask(program: "ClosedJaxpr") -> T | None:
        try:
            return question(program)
        except (ImportError, AttributeError, TypeError, KeyError, NotImplementedError):
            return None

    return ask


@_or_none
def inputs_read(program: "ClosedJaxpr") -> list[bool]:
    """For each of a program's inputs, whether its values reach the result."""
    from jax.interpreters.partial_eval import dce_jaxpr

    _, is_read = dce_jaxpr(program.jaxpr, used_outputs=True)
    return is_read


@_or_none
def largest_array(program: "ClosedJaxpr") -> int:
    """The bytes of the largest array that a program needs, as if the compiler fused nothing."""
    from jax.core import ShapedArray
    from jax.interpreters.partial_eval import dce_jaxpr

    needed, _ = dce_jaxpr(program.jaxpr, used_outputs=True)
    types = [output.aval for part in _nested(needed) for equation in part.eqns for output in equation.outvars]
    return max([1, *(each.size * each.dtype.itemsize for each in types if isinstance(each, ShapedArray))])


@_or_none
def constants(program: "ClosedJaxpr") -> list[jax.typing.ArrayLike]:
    """The arrays that a program holds, at any depth. Its lowered text may leave their values out."""
    return _constants(program)


def _constants(program: "ClosedJaxpr") -> list[jax.typing.ArrayLike]:
    from jax.extend.core import Literal

    found = list(program.consts)
    for part in _nested(program.jaxpr):
        operands = itertools.chain(*(equation.invars for equation in part.eqns), part.outvars)
        found += [operand.val for operand in operands if isinstance(operand, Literal)]
        for parameter in jax.tree.leaves([equation.params for equation in part.eqns]):
            found += getattr(parameter, "consts", ())
    return found


class OpenProgram(NamedTuple):
    """A program whose outermost constants have become its first arguments."""

    run: Callable[..., list[jax.Array]]
    values: list[jax.typing.ArrayLike]  # Of those constants.
    text: str  # With `inner_values`, it tells what `run` computes.
    inner_values: list[jax.typing.ArrayLike]  # The constants that it still holds, such as those in a loop's body.


@_or_none
def opened(program: "ClosedJaxpr") -> OpenProgram:
    """Programs that differ only in their outermost constants can then share their compiled code."""
    from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

    closed = program.jaxpr
    variables = list(closed.constvars)
    values = list(program.consts)

    def as_variable(operand: Var | Literal) -> Var:
        if isinstance(operand, Var):
            return operand
        variables.append(Var(operand.aval))
        values.append(np.asarray(operand.val, operand.aval.dtype))  # type: ignore[attr-defined, unused-ignore]
        return variables[-1]

    equations = [equation.replace(invars=list(map(as_variable, equation.invars))) for equation in closed.eqns]
    outputs = list(map(as_variable, closed.outvars))
    inputs = [*variables, *closed.invars]
    details = closed.debug_info._replace(arg_names=None)
    found = ClosedJaxpr(Jaxpr([], inputs, outputs, equations, closed.effects, details), [])
    return OpenProgram(run=jaxpr_as_fun(found), values=values, text=str(found), inner_values=_constants(found))


class RandomBits(NamedTuple):
    """One draw of `jax.random`."""

    keys: tuple[int, ...]  # The shape of its keys, which is that of any `vmap` over them.
    shape: tuple[int, ...]  # Of the draw from each key.
    width: int  # In bits.


@_or_none
def random_bits(program: "ClosedJaxpr") -> list[RandomBits]:
    """The draws of `jax.random` that reach a program's result."""
    from jax.interpreters.partial_eval import dce_jaxpr

    needed, _ = dce_jaxpr(program.jaxpr, used_outputs=True)
    found = []
    for part in _nested(needed):
        for equation in part.eqns:
            if equation.primitive.name == "random_bits":
                keys = getattr(equation.invars[0].aval, "shape", ())
                found.append(RandomBits(keys=keys, shape=equation.params["shape"], width=equation.params["bit_width"]))
    return found


@_or_none
def calls_back(program: "ClosedJaxpr") -> bool:
    """Whether a program calls Python while it runs."""
    return any("callback" in equation.primitive.name for part in _nested(program.jaxpr) for equation in part.eqns)


@_or_none
def in_numpy(program: "ClosedJaxpr") -> Callable[..., list[np.ndarray]]:
    """The program as a function of NumPy arrays. It is None too if NumPy lacks one of its operations."""
    from dcips_jax.backend.internals.programs import as_program

    return as_program(program)


def _nested(program: "Jaxpr") -> Iterator["Jaxpr"]:
    from jax.extend.core import subjaxprs

    yield program
    for inner in subjaxprs(program):
        yield from _nested(inner)
