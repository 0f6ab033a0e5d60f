"""One set of parameters for several settings.

Each setting contributes its log ratio, log(MSE / the MSE of IPS). The objective is the mean of those, or the worst.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from dcips_jax.backend import batching, compiling, numerics
from dcips_jax.backend.arrays import AnyArray, PyTree
from dcips_jax.fingerprints import Pinned
from dcips_jax.optimization.descent import Bounds, Trajectory, descend, pinned
from dcips_jax.optimization.objective import LOG_LIMIT, TINY_MSE, Problem, scan_points

OBJECTIVES = ("mean", "worst")

# L-BFGS follows the flat ridge where two settings tie for worst, along which Adam crawls. Its steps are kept short,
# and it backs off until one is downhill.
LBFGS = optax.chain(
    optax.scale_by_lbfgs(),
    optax.clip_by_global_norm(0.5),
    optax.scale(-1),
    optax.scale_by_backtracking_linesearch(30, decrease_factor=0.5, increase_factor=np.inf),
)

_FIRST_TEMPERATURE = 0.1
_LAST_TEMPERATURE = 3e-4
_ANNEALED_ROUNDS = 100  # Over the squared temperature, this goes from 10^4 rounds to more than any log has.
_STAGES = 4
_SCAN = scan_points(24)
_NEIGHBOURS = 0.01 * np.array([(1, 0), (0, 1), (1, 1), (1, -1)])  # In log U and log L.
_SLACK = 1e-3  # In log MSE.

# A step of the loop over stored logs can hold this many times the rounds of a step that has to draw them.
_STORED_ROUNDS_FACTOR = 8

#: From `(data, point, temperature)` to each setting's log ratio. A temperature of None asks for the hard estimator.
Ratios = Callable[[PyTree, Array, Array | None], Array]


class Descent(NamedTuple):
    """Where `minimise` went."""

    point: np.ndarray  # (parameters,): the last one.
    points: np.ndarray  # (steps, parameters): before each step.
    losses: np.ndarray  # (steps,): at those points.


def combine(log_ratios: AnyArray, objective: str, temperature: Array | float | None = None) -> Array:
    """The log of the objective, from (settings,). With a temperature, the largest ratio is a soft maximum."""
    if objective == "mean":
        return log_ratios.mean()  # type: ignore[return-value, unused-ignore]  # NumPy stays NumPy, so that a survey compiles nothing.
    if temperature is None:
        return log_ratios.max()
    return temperature * jax.nn.logsumexp(log_ratios / temperature)


def minimise(
    ratios: Pinned,
    data: PyTree,
    start: np.ndarray,
    bounds: Bounds,
    steps: int,
    objective: str,
    optimizer: optax.GradientTransformation | None,
) -> Descent:
    """Descend on the objective while the temperature falls.

    Args:
        ratios: A pinned function of the type `Ratios`, whose result is shaped (settings,).
        data: The arrays that it reads.
        start: The first point, shaped (parameters,).
        bounds: Where the point must stay.
        steps: The number of steps.
        objective: One of `OBJECTIVES`.
        optimizer: What takes the steps, or None for Adam.
    """
    chosen = _adam(steps) if optimizer is None else pinned(optimizer)
    schedules = _stages(steps) if optimizer is LBFGS else _cooling(steps)[None]
    stages = jax.device_get(_minimise(ratios, data, start, bounds, schedules, chosen, objective=objective))

    # Stages are equally long, so together they may have a few steps more than were asked.
    return Descent(
        point=stages.end[-1],
        points=stages.points.reshape(-1, len(start))[:steps],
        losses=stages.losses.ravel()[:steps],
    )


def _cooling(steps: int) -> np.ndarray:
    """The last quarter is at the last temperature, so that the optimiser ends on a loss that stands still."""
    settling_steps = steps // 4
    falling = np.geomspace(_FIRST_TEMPERATURE, _LAST_TEMPERATURE, steps - settling_steps)
    return np.pad(falling, (0, settling_steps), "edge")


def _stages(steps: int) -> np.ndarray:
    """A few runs at one temperature each. L-BFGS would take a falling temperature for curvature, and stall."""
    temperatures = np.geomspace(_FIRST_TEMPERATURE, _LAST_TEMPERATURE, _STAGES)
    return np.repeat(temperatures[:, None], math.ceil(steps / _STAGES), axis=1)


def _adam(steps: int) -> Pinned:
    """Adam makes one pass over the logs for each step, where a line search would make several."""
    half = steps // 2
    rate = optax.exponential_decay(init_value=0.1, transition_steps=half + 1, decay_rate=0.01, transition_begin=half)
    return Pinned(optax.adam(rate, b2=0.95), key=f"adam for {steps}")


@functools.partial(compiling.jit, static=("objective",), draws=True, sums=True)
def _minimise(
    ratios: Pinned, data: PyTree, start: Array, bounds: Bounds, schedules: Array, optimizer: Pinned, objective: str
) -> Trajectory:
    """One run of the optimiser, from a fresh state, for each row of `schedules`. Their trajectories are stacked."""

    def loss(point: Array, temperature: Array) -> Array:
        return combine(ratios.value(data, point, temperature), objective, temperature)

    def run_stage(point: Array, schedule: Array) -> tuple[Array, Trajectory]:
        trajectory = descend(loss, point, schedule, optimizer.value, bounds)
        return trajectory.end, trajectory

    _, stages = lax.scan(run_stage, start, schedules)
    return stages


def widened(problem: Problem, temperature: Array | float = _FIRST_TEMPERATURE) -> Problem:
    """On a very long log the MSE is a valley too thin to follow, so the log grows to its length as the clip hardens."""
    xp = numerics.namespace(problem, temperature)
    return problem._replace(rounds=xp.minimum(problem.rounds, _ANNEALED_ROUNDS / temperature**2))


def clip_ratios(problems: Problem, point: Array, temperature: Array | None) -> Array:
    """The log ratio of each of the stacked problems, at (log U, log L). Without a temperature, the clip is hard."""

    def log_ratio(problem: Problem) -> Array:
        upper, lower = jnp.exp(point)
        clipped = problem.hard(upper, lower) if temperature is None else problem.soft(upper, lower, temperature, "log")
        unclipped = problem.profile.knots
        return problem.loss(clipped, "mse") - problem.loss(unclipped, "mse")

    return jax.vmap(log_ratio)(problems)


def widened_clip_ratios(problems: Problem, point: Array, temperature: Array) -> Array:
    return clip_ratios(widened(problems, temperature), point, temperature)


def _hard_clip_loss(problems: Problem, point: Array, objective: str) -> Array:
    return combine(clip_ratios(problems, point, temperature=None), objective)


@functools.partial(compiling.jit, static=("objective",))
def best_of_scan(problems: Problem, objective: str) -> tuple[Array, Array]:
    """A start for the clip: the best (log U, log L) of a coarse grid, and its loss."""

    def loss(log_upper: Array, log_lower: Array) -> Array:
        return _hard_clip_loss(problems, jnp.stack([log_upper, log_lower]), objective)

    def losses_at(log_upper: Array) -> Array:
        return jax.vmap(loss, in_axes=(None, 0))(log_upper, jnp.asarray(_SCAN))

    losses = lax.map(losses_at, _SCAN)
    best = jnp.stack(jnp.unravel_index(losses.argmin(), losses.shape))
    return jnp.asarray(_SCAN)[best], losses.min()


@functools.partial(compiling.jit, static=("objective",))
def clip_has_converged(problems: Problem, point: Array, scanned_loss: Array, objective: str) -> Array:
    """Whether the hard clip is no better nearby, nor in the scan: the loss is flat where nothing is clipped."""

    def loss_at(offset: Array) -> Array:
        return _hard_clip_loss(problems, jnp.clip(point + offset, 0, LOG_LIMIT), objective)

    offsets = np.vstack([np.zeros(2), _NEIGHBOURS, -_NEIGHBOURS])
    losses = lax.map(loss_at, offsets)
    best = jnp.minimum(jnp.nanmin(losses), scanned_loss)
    return losses[0] <= best + _SLACK


class TrainingSet(NamedTuple):
    """Simulated logs of one setting. Stacked along a new first axis, it holds several settings of one shape."""

    logs: PyTree  # Each array is shaped (repetitions, rounds, ...).
    values: AnyArray  # (repetitions,): each log's true value.


def stacked_by_shape(settings: Sequence[TrainingSet]) -> list[TrainingSet]:
    """Groups of the settings whose logs have one shape, so that each group is traced once."""
    by_shape = collections.defaultdict(list)
    for setting in settings:
        arrays, structure = jax.tree.flatten(setting)
        by_shape[structure, *((array.shape, array.dtype) for array in arrays)].append(setting)

    def stack(*leaves: AnyArray) -> Array:
        return jnp.asarray(numerics.namespace(leaves).stack(leaves))

    return [jax.tree.map(stack, *group) for group in by_shape.values()]


def simulated_ratios(estimates: Callable[[PyTree], Array], groups: list[TrainingSet]) -> Array:
    """Each setting's log ratio, on logs drawn beforehand."""
    return log_ratios_of(simulated_mses(estimates, groups))


def log_ratios_of(mses: Array) -> Array:
    """From each setting's MSE and that of IPS, shaped (settings, 2)."""
    log_mse, log_ips_mse = jnp.log(mses + TINY_MSE).T
    return log_mse - log_ips_mse


def simulated_mses(estimates: Callable[[PyTree], Array], groups: list[TrainingSet]) -> Array:
    """Each setting's two MSEs, shaped (settings, 2). `estimates` gives a log's estimate and its IPS, as (2,)."""

    def mses(setting: TrainingSet) -> Array:
        @jax.checkpoint
        def square_errors(repetition: Array) -> Array:
            log = jax.tree.map(lambda array: array[repetition], setting.logs)
            return (estimates(log) - setting.values[repetition]) ** 2

        largest = max(jax.tree.leaves(setting.logs), key=jnp.size)
        cost_in_rounds = largest[0].size // _STORED_ROUNDS_FACTOR + 1
        return batching.map_in_batches(square_errors, len(largest), cost_in_rounds).mean(0)

    return jnp.concatenate([lax.map(mses, group) for group in groups])
