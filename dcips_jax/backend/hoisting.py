"""Take out of a loop the work that every turn would repeat. XLA leaves it in."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.extend.core import Literal, Var

from dcips_jax.backend.arrays import PyTree

T = TypeVar("T")


def hoist(function: Callable[[PyTree], T], example: PyTree) -> tuple[Callable[[PyTree], T], T]:
    """Do now all of the function's work that does not depend on its argument.

    An inner loop counts as one piece of work, and so does an inner `jit` unless it is inline.

    Returns:
        A function that does the rest, for any argument of the example's shapes, and the shapes of its result.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(example)
    program = traced.jaxpr

    varying = set(program.invars)
    early = []
    late = []
    for equation in program.eqns:
        if equation.effects or varying.intersection(_variables(equation.invars)):
            varying.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)

    late_operands = [operand for equation in late for operand in equation.invars]
    read_later = _variables([*late_operands, *program.outvars])
    shared = [variable for variable in read_later if variable not in varying]

    unnamed = program.debug_info.with_unknown_names()
    first_part = program.replace(eqns=early, outvars=shared, debug_info=unnamed)
    second_part = program.replace(eqns=late, constvars=[], invars=[*shared, *program.invars], debug_info=unnamed)
    shared_values = jax.core.eval_jaxpr(first_part, traced.consts, *jax.tree.leaves(example))

    def finish(argument: PyTree) -> T:
        leaves = jax.core.eval_jaxpr(second_part, [], *shared_values, *jax.tree.leaves(argument))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return finish, shapes


def _variables(operands: Sequence[Var | Literal]) -> list[Var]:
    """The operands that are no literals, each once."""
    return list(dict.fromkeys(operand for operand in operands if isinstance(operand, Var)))
