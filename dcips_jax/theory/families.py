"""The integrals of built-in environments, alone or a family at a time.

A family's simulators have one form, and differ only in their parameters. One program integrates them all, a piece at a
time, and draws each piece's contexts once. A member leaves once it is as exact as its study needs, so its integral is
the same in any family.
"""

import functools
import threading
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from dcips_jax.backend import compiling, hardware, numerics, pool, threefry
from dcips_jax.backend.arrays import AnyArray, Packed
from dcips_jax.environments import sobol, stacks, streams
from dcips_jax.environments.flaws import NO_FLAWS
from dcips_jax.environments.simulator import Population, Simulator
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.fingerprints import pin_by_content
from dcips_jax.theory import integration, pieces
from dcips_jax.theory.integration import Replicate
from dcips_jax.theory.outline import Outline, thinned
from dcips_jax.theory.pieces import Integral
from dcips_jax.theory.values import REPLICATES, VALUE_ROUNDING, Sample

_PIECE_SIZE = streams.POPULATION_SIZE // sobol.PARTS  # Weights.
_LEAST_PIECES = 4  # In a replicate.
_LEAST_VALUE_CONTEXTS = 64
_ERROR_SHARE = 0.25  # Of the study's own error, to which it then adds 3%.
_BYTES_PER_SLOT = 2**17  # What a call returns for each member.

_KEPT_INTEGRALS = 4096  # Each takes a few kilobytes.
_kept: dict[Hashable, Integral] = {}
_keeping = threading.Lock()


class Member(NamedTuple):
    simulator: Simulator
    rounds: float = np.inf  # Of its study, in all. The default takes the largest sample.
    is_declared: bool = False  # Whether its true values are known, so that only its tail is wanted.


class _Piece(NamedTuple):
    """What is kept of one piece of each replicate. The replicates are the first axis."""

    replicates: Replicate
    values: AnyArray | None  # `Simulator.values`, if there are any.
    tail: Population  # Thinned.


def integrate_family(family: Sequence[Member]) -> list[Integral]:
    """Each member's integral. The latest ones are remembered."""
    keys = list(map(_key, family))
    found = {key: _kept.get(key) for key in keys}

    missing = {key: member for key, member in zip(keys, family, strict=True) if found[key] is None}
    with numerics.fixed_numerics():
        integrals = dict(zip(missing, _integrate(list(missing.values())), strict=True))

    with _keeping:
        _kept.update(integrals)
        for oldest in list(_kept)[:-_KEPT_INTEGRALS]:
            del _kept[oldest]
    return [found[key] or integrals[key] for key in keys]


def _key(member: Member) -> Hashable:
    return pin_by_content(member.simulator).key, member.rounds, member.is_declared, hardware.devices()[0]


def _integrate(family: list[Member]) -> list[Integral]:
    if all(member.simulator.has_exact_population() for member in family):
        return [_exact_integral(member.simulator) for member in family]
    if all(member.rounds == np.inf for member in family):
        return [_largest_integral(member.simulator) for member in family]

    slots = stacks.count_slots(_as_sampler(family[0]), stacks.MOST_SLOTS, _BYTES_PER_SLOT)
    integrals = []
    for start in range(0, len(family), slots):
        integrals += _sampled_integrals(family[start : start + slots], slots)
    return integrals


def _largest_integral(simulator: Simulator) -> Integral:
    """Each of its replicates is one large piece, which is the quickest for a lone simulator."""
    sample = Sample(simulator=simulator, flaws=NO_FLAWS, key=pieces.KEY)
    reduced = sample.map(lambda population: pieces.replicate_and_outline(population, tail=population))
    replicates, outlines = zip(*reduced, strict=True)
    values = pieces.sample_values(simulator, pieces.KEY, sobol.PARTS * _value_contexts(simulator))
    return Integral(replicates=pieces.stack(replicates), outline=pieces.mean_outline(outlines), values=values)


def _value_contexts(simulator: Simulator) -> int:
    """In a piece of `Simulator.values`. They are fewer where each has many actions."""
    return max(pieces.rounds_for(_PIECE_SIZE, simulator.action_count() or 1), _LEAST_VALUE_CONTEXTS)


def _exact_integral(simulator: Simulator) -> Integral:
    """It is taken in NumPy, so that no new shape of table compiles. All its replicates are the same."""
    population = jax.device_get(simulator).exact_population().in_columns()
    replicates = pieces.stack([integration.as_replicate(population)] * REPLICATES)
    return Integral(replicates=replicates, outline=Outline.of_replicate(population))


def _sampled_integrals(family: list[Member], slots: int) -> list[Integral]:
    """Double the pieces of the members that need more."""
    drawn: list[list[_Piece]] = [[] for _ in family]
    integrals: dict[int, Integral] = {}
    parts = range(_LEAST_PIECES)

    while going := [index for index in range(len(family)) if index not in integrals]:
        stack = Stack.of([_as_sampler(family[index]) for index in going], slots)
        for by_slot in pool.map_on_threads(functools.partial(_pieces_of_each, stack), parts):
            for index, piece in zip(going, by_slot, strict=True):
                drawn[index].append(piece)

        for index in going:
            integral = _integral_if_enough(family[index], drawn[index])
            if integral is not None:
                integrals[index] = integral
        parts = range(parts.stop, 2 * parts.stop)
    return [integrals[index] for index in range(len(family))]


def _integral_if_enough(member: Member, drawn: list[_Piece]) -> Integral | None:
    count = len(drawn)
    if count < pieces.least_pieces(member.rounds, _PIECE_SIZE):
        return None

    stacked = pieces.stack(drawn)
    replicates = pieces.pooled(stacked.replicates)
    values = None if stacked.values is None else stacked.values.mean(0)
    tail = Population._make(column.reshape(-1, *column.shape[3:]) for column in stacked.tail)

    if count < sobol.PARTS and not member.is_declared:
        study_error = integration.study_error(replicates.means, integration.reward_deviation(tail), member.rounds)
        for value, error in integration.policy_values(replicates.means, values):
            # A sample that has met no reward at all has an error of 0, and is not enough.
            if error >= max(_ERROR_SHARE * study_error, VALUE_ROUNDING * abs(value)):
                return None

    outline = Outline.of_rounds(tail).scaled(mass=1 / (count * REPLICATES))
    return Integral(replicates=replicates, outline=outline, values=values, pieces=count)


def _as_sampler(member: Member) -> Sampler:
    return Sampler(simulator=member.simulator, key=pieces.KEY, rounds=1)


def _pieces_of_each(stack: Stack, part: int) -> list[_Piece]:
    keys = threefry.fold_in_numpy(pieces.KEY, np.arange(REPLICATES)).T
    with numerics.fixed_numerics():
        leaves, structure = jax.tree.flatten(_draw_pieces(stack, keys, part).unpack())
    return [jax.tree.unflatten(structure, [leaf[:, slot] for leaf in leaves]) for slot in range(stack.count)]


@functools.partial(compiling.jit, draws=True, sums=True, options=(compiling.LIGHT_OPTIMISATION,))
def _draw_pieces(stack: Stack, keys: Array, part: Array) -> Packed:
    """A `_Piece` whose leaves are shaped (replicates, slots, ...). As one array, it is quicker to compile."""

    def of_setting(key: Array, sampler: Sampler) -> Packed:
        simulator = sampler.simulator
        population = compiling.materialise(streams.population(simulator, NO_FLAWS, key, _PIECE_SIZE, part))
        piece = _Piece(
            replicates=integration.as_replicate(population),
            values=simulator.values(key, _value_contexts(simulator), part),
            tail=thinned(population),
        )
        return Packed.of(piece)

    def of_replicate(key: Array) -> Packed:
        return stack.map(functools.partial(of_setting, key))

    if hardware.on_cpu():
        return lax.map(of_replicate, keys)
    return jax.vmap(of_replicate)(keys)
