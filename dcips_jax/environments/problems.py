"""The many problems of one environment: how each is drawn, and how their samplers become one."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax
import numpy as np

from dcips_jax.backend import arrays, numerics, threefry
from dcips_jax.environments import draws
from dcips_jax.environments.base import Environment, options_of
from dcips_jax.environments.built_in import is_built_in
from dcips_jax.environments.own import OwnSimulator
from dcips_jax.environments.streams import ProblemStack, Sampler
from dcips_jax.errors import InputError
from dcips_jax.fingerprints import as_numpy

MAX_PROBLEMS = 10**5
MAX_NUMBERS = 2**28  # In all the arrays that differ between the problems of a setting.

_PROBLEM_KEY = 2**32 - 1  # It is folded into a stream's key, and is beyond any repetition's number.


def problems_of(environment: Environment, numbers: range, stream_key: np.ndarray) -> Iterator[Environment]:
    """Problem i depends on the stream and i alone, unless the environment holds a list of them."""
    if environment.held_problems() is not None:
        yield from map(environment.held_problem, numbers)
        return

    key = threefry.fold_in_numpy(stream_key, _PROBLEM_KEY)
    for index in numbers:
        with numerics.fixed_numerics():
            problem = environment.draw_problem(draws.as_key(threefry.fold_in_numpy(key, index)))
        yield problem if is_built_in(environment) else _with_options_of(environment, problem)


def _with_options_of(environment: Environment, problem: object) -> Environment:
    """What a user's `draw_problem` returned. It takes its class's length and flaws, where it has none of its own."""
    name = f"{type(environment).__name__}.draw_problem"
    if not isinstance(problem, Environment):
        raise InputError(f"{name} returns a {type(problem).__name__}; it must return one problem, as an environment.")

    shared = {"rounds", *options_of(type(environment))} & {"rounds", *options_of(type(problem))}
    changes = {}
    for option in shared:
        default = getattr(Environment, option)
        if getattr(problem, option) == default and getattr(environment, option) != default:
            changes[option] = getattr(environment, option)
    if changes:
        problem = dataclasses.replace(problem, **changes)

    if problem.rounds != environment.rounds:
        raise InputError(
            f"{name} returns a problem of {problem.rounds:,} rounds, and its class has {environment.rounds:,}. Give "
            "both the same `rounds`."
        )
    return problem


def with_program_of(first: Sampler, other: Sampler, count: int) -> Sampler:
    """Another problem's sampler, with the first's program. It is refused if that cannot be, or `count` are too many."""
    if isinstance(first.simulator, OwnSimulator) and isinstance(other.simulator, OwnSimulator):
        template = first.simulator.template
        if template.digest is not None and template.digest == other.simulator.template.digest:
            other = dataclasses.replace(other, simulator=dataclasses.replace(other.simulator, template=template))

    if other.form() != first.form():
        raise InputError(
            f"The problems of {first.kind_name} cannot share one compiled program. They may differ only in floats and "
            "in arrays of one shape, which the draws must read with jax.numpy, and not in Python or NumPy. Use an "
            "integer seed only in __post_init__."
        )

    size = sum(np.size(leaves[0]) for leaves in _differing_leaves([first, other]).values())
    if count * size > MAX_NUMBERS:
        raise InputError(
            f"{count:,} problems of {size:,} numbers each are past the limit of {MAX_NUMBERS:,}; use at most "
            f"{MAX_NUMBERS // size:,} problems, or smaller ones."
        )
    return other


def joined(samplers: Sequence[Sampler]) -> Sampler:
    """One sampler whose log i is of problem i mod the number of problems. What all of them share is held once."""
    differing = {place: arrays.stack(*leaves) for place, leaves in _differing_leaves(samplers).items()}
    return dataclasses.replace(samplers[0], problems=ProblemStack(differing=differing, count=len(samplers)))


def _differing_leaves(samplers: Sequence[Sampler]) -> dict[int, tuple[arrays.AnyArray, ...]]:
    by_problem = [jax.tree.leaves(sampler.problem) for sampler in samplers]
    differing = {}
    for place, leaves in enumerate(zip(*by_problem, strict=True)):
        first = leaves[0]
        if not all(leaf is first or np.array_equal(as_numpy(leaf), as_numpy(first)) for leaf in leaves):
            differing[place] = leaves
    return differing
