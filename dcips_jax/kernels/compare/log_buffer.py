"""A comparison's logs of any ordinary length, in a buffer of one shape.

The built-in estimators take seconds to compile. On a CPU, logs are therefore drawn apart, cut into blocks, and packed
into a buffer. One program, which a whole study compiles once, estimates from that.

The buffer is shaped (blocks, lanes, rounds of a block, positions). A log fills consecutive blocks of one lane. A group
is one log for each lane, side by side, and each group starts at the block where the one before it ended.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import arrays, batching, compiling, numerics
from dcips_jax.decision.verdict import Checks
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.fingerprints import Pinned
from dcips_jax.inference.blocks import Columns
from dcips_jax.inference.dense import BufferedBlocks
from dcips_jax.inference.student import Quantiles
from dcips_jax.kernels import log_forms, planting
from dcips_jax.kernels.compare.host_logs import MOST_ROUNDS, Rounds, draw_logs
from dcips_jax.kernels.compare.per_log import STATISTIC_OUTPUTS, Wanted, built_in_results
from dcips_jax.kernels.loops import FLOAT64_BYTES
from dcips_jax.theory.rare_rounds import RareRounds

_LANES = 16
_BLOCK_ROUNDS = 128
_BLOCKS = MOST_ROUNDS // (_LANES * _BLOCK_ROUNDS)
_MOST_POSITIONS = 8


def fits(sampler: Sampler, positions: int) -> bool:
    """Whether this sampler's logs suit the buffer."""
    is_ordinary = sampler.rounds <= _BLOCKS * _BLOCK_ROUNDS and positions <= _MOST_POSITIONS
    return is_ordinary and sampler.is_independent


def capacity(rounds: int) -> int:
    """How many logs the buffer holds."""
    blocks_per_log = batching.divide_up(rounds, _BLOCK_ROUNDS)
    groups = _BLOCKS // blocks_per_log
    return groups * _LANES


def size_in_bytes(positions: int) -> int:
    """The most that a buffer takes, with every column in float64."""
    return MOST_ROUNDS * positions * len(Columns._fields) * FLOAT64_BYTES


def on_buffered_logs(
    stack: Stack, functions: tuple[Pinned, ...], wanted: Wanted, quantiles: Quantiles, start: int, stop: int
) -> list[np.ndarray]:
    """Each sampler's rows, as `on_whole_logs` gives them."""
    by_sampler = []
    for logs in draw_logs(stack, functions, wanted, start, stop):
        built_in = _results(logs.rounds, logs.checks, wanted, quantiles)
        by_sampler.append(np.concatenate([logs.own, built_in], axis=1))
    return by_sampler


def built_in_jumps(
    stack: Stack, functions: tuple[Pinned, ...], wanted: Wanted, quantiles: Quantiles, rare: RareRounds
) -> np.ndarray:
    """The `planting.jumps` of the statistics, on the first log. It compiles nothing that the study does not."""
    with numerics.fixed_numerics():
        first = jax.tree.map(lambda array: array[0], draw_logs(stack, functions, wanted, 0, 1)[0])
    log = log_forms.draw_of(first.rounds.columns)._replace(present=first.rounds.present)

    def estimates_of(some: RareRounds) -> np.ndarray:
        kinds = map(RareRounds._make, zip(*some, strict=True))
        planted = [(Rounds.of(planting.plant(log, kind)), first.checks) for kind in kinds]
        rounds, checks = jax.tree.map(arrays.stack, *planted)
        results = _results(rounds, checks, wanted, quantiles)
        return results[:, len(STATISTIC_OUTPUTS) * np.arange(len(wanted.statistics))]

    return planting.jumps(estimates_of, rare, at_once=min(capacity(stack.first.rounds), len(rare.rates) + 1))


def _results(logs: Rounds, checks: Checks | None, wanted: Wanted, quantiles: Quantiles) -> np.ndarray:
    """The `built_in_results` of logs that are stacked along a first axis."""
    count, rounds, positions = logs.columns.weights.shape
    groups = batching.divide_up(count, _LANES)
    blocks_per_log = batching.divide_up(rounds, _BLOCK_ROUNDS)
    last_start = (blocks_per_log - 1) * _BLOCK_ROUNDS  # The first round of a log's last block.

    def pack(column: np.ndarray) -> np.ndarray:
        """`places` is a view of the buffer, shaped (groups, lanes, blocks of a log, rounds of a block, positions)."""
        if count % _LANES:  # The last group is filled up with copies.
            column = np.resize(column, (groups * _LANES, rounds, positions))
        by_group = column.reshape(groups, _LANES, rounds, positions)

        buffer = arrays.aligned(MOST_ROUNDS * positions, column.dtype).reshape(_BLOCKS, _LANES, -1, positions)
        places = buffer[: groups * blocks_per_log].reshape(groups, blocks_per_log, _LANES, -1, positions).swapaxes(1, 2)
        places[:, :, :-1] = by_group[:, :, :last_start].reshape(places[:, :, :-1].shape)
        places[:, :, -1] = 0
        places[:, :, -1, : rounds - last_start] = by_group[:, :, last_start:]
        return buffer

    checks_by_group = jax.tree.map(lambda check: np.resize(check, (_BLOCKS, _LANES)), checks)
    results = _estimate(jax.tree.map(pack, logs), checks_by_group, wanted, quantiles, rounds, groups)
    return np.asarray(results).reshape(_BLOCKS * _LANES, -1)[:count]


@functools.partial(compiling.jit, sums=True, options=(compiling.LIGHT_OPTIMISATION,))
def _estimate(
    buffer: Rounds, checks: Checks | None, wanted: Wanted, quantiles: Quantiles, rounds: Array, groups: Array
) -> Array:
    """The `built_in_results` of the buffer's first `groups` groups. They, and the checks, are (most groups, lanes)."""
    buffer, checks = log_forms.widened((buffer, checks))
    blocks_per_log = (rounds + _BLOCK_ROUNDS - 1) // _BLOCK_ROUNDS

    @jax.jit
    def estimate_group(group: Array) -> Array:
        first_block = group * blocks_per_log

        def estimate_log(lane: Rounds, by_group: Checks | None) -> Array:
            blocks = BufferedBlocks(columns=lane.columns, present=lane.present, first_block=first_block, rounds=rounds)
            return built_in_results(blocks, wanted, quantiles, jax.tree.map(lambda check: check[group], by_group))

        return jax.vmap(estimate_log, in_axes=1)(buffer, checks)

    def add_group(group: Array, results: Array) -> Array:
        return results.at[group].set(estimate_group(group))

    group_shape = estimate_group.eval_shape(groups).shape
    empty = jnp.zeros((_BLOCKS, *group_shape))
    return lax.fori_loop(0, groups, add_group, empty)
