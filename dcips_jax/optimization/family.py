"""One set of parameters for a family of settings. Each setting contributes its log MSE relative to IPS."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from dcips_jax.backend import batching, compiling
from dcips_jax.backend.identity import Pinned
from dcips_jax.optimization.descent import descend, pinned
from dcips_jax.optimization.objective import LOG_LIMIT, Problem

OBJECTIVES = ("mean", "worst")
# L-BFGS follows the flat ridge where two settings tie for worst, along which Adam crawls. Its steps are kept short,
# and it backs off until one is downhill.
LBFGS = optax.chain(
    optax.scale_by_lbfgs(),
    optax.clip_by_global_norm(0.5),
    optax.scale(-1),
    optax.scale_by_backtracking_linesearch(30, decrease_factor=0.5, increase_factor=np.inf),
)
_TEMPERATURES = 0.1, 3e-4  # The first and the last.
_STAGES = 4
_SCAN = np.expm1(np.linspace(0, np.log1p(LOG_LIMIT), 24))
_NEIGHBOURS = 0.01 * np.array([(1, 0), (0, 1), (1, 1), (1, -1)])  # In log U and log L.
_SLACK = 1e-3  # In log MSE.

#: `(data, point, temperature)` to each setting's log ratio. A temperature of None asks for the hard estimator.
Ratios = Callable[[Any, Array, Array | None], Array]


class Descent(NamedTuple):
    point: np.ndarray
    points: np.ndarray  # Before each step.
    losses: np.ndarray


def combine(log_ratios: Array | np.ndarray, objective: str, temperature: Array | float | None = None) -> Array:
    """The log of the objective. With a temperature, the largest ratio is a soft maximum."""
    if objective == "mean":
        return log_ratios.mean()
    return log_ratios.max() if temperature is None else temperature * jax.nn.logsumexp(log_ratios / temperature)


def minimise(
    ratios: Pinned, data: Any, start: np.ndarray, bounds: tuple[Any, Any], steps: int, objective: str, optimizer: Any
) -> Descent:
    chosen = _adam(steps) if optimizer is None else pinned(optimizer)
    schedules = _stages(steps) if optimizer is LBFGS else _cooling(steps)[None]
    point, (points, losses) = jax.device_get(
        _minimise(ratios, data, start, bounds, schedules, chosen, objective=objective)
    )
    return Descent(point, points.reshape(-1, len(start))[:steps], losses.ravel()[:steps])


def _cooling(steps: int) -> np.ndarray:
    """The last quarter is at the last temperature, so that the optimiser ends on a loss that stands still."""
    settling = steps // 4
    return np.pad(np.geomspace(*_TEMPERATURES, steps - settling), (0, settling), "edge")


def _stages(steps: int) -> np.ndarray:
    """A few runs at one temperature each. L-BFGS would take a falling temperature for curvature, and stall."""
    temperatures = np.geomspace(*_TEMPERATURES, _STAGES)
    return np.repeat(temperatures[:, None], math.ceil(steps / _STAGES), axis=1)


def _adam(steps: int) -> Pinned:
    """One pass over the logs for each step, where a line search would take several."""
    rate = optax.exponential_decay(0.1, steps // 2 + 1, 0.01, transition_begin=steps // 2)
    return Pinned(optax.adam(rate, b2=0.95), f"adam for {steps}")


@functools.partial(compiling.jit, static=("objective",), draws=True)
def _minimise(
    ratios: Pinned, data: Any, start: Array, bounds: Any, schedules: Array, optimizer: Pinned, objective: str
) -> tuple[Array, tuple[Array, Array]]:
    """One run of the optimiser, from a fresh state, for each row of `schedules`."""

    def loss(point: Array, temperature: Array | None) -> Array:
        return combine(ratios.value(data, point, temperature), objective, temperature)

    def run(point: Array, schedule: Array) -> tuple[Array, tuple[Array, Array]]:
        end, points, losses = descend(loss, point, schedule, optimizer.value, bounds)
        return end, (points, losses)

    return lax.scan(run, start, schedules)


def clip_ratios(problems: Problem, point: Array, temperature: Array | None) -> Array:
    """For stacked problems, at the point (log U, log L)."""

    def log_ratio(problem: Problem) -> Array:
        upper, lower = jnp.exp(point)
        clipped = problem.hard(upper, lower) if temperature is None else problem.soft(upper, lower, temperature, "log")
        return problem.loss(clipped, "mse") - problem.loss(problem.sample.knots, "mse")

    return jax.vmap(log_ratio)(problems)


@functools.partial(compiling.jit, static=("objective",))
def best_of_scan(problems: Problem, objective: str) -> tuple[Array, Array]:
    """A start for the clip: the best point of a coarse grid, and its loss."""

    def row(log_upper: Array) -> Array:
        return jax.vmap(lambda x: combine(clip_ratios(problems, jnp.stack([log_upper, x]), None), objective))(_SCAN)

    losses = lax.map(row, _SCAN)
    return jnp.asarray(_SCAN)[jnp.stack(jnp.unravel_index(losses.argmin(), losses.shape))], losses.min()


@functools.partial(compiling.jit, static=("objective",))
def clip_has_converged(problems: Problem, point: Array, scanned_loss: Array, objective: str) -> Array:
    """Whether the hard clip is no better nearby, nor in the scan: the loss is flat where nothing is clipped."""

    def loss(offset: Array) -> Array:
        return combine(clip_ratios(problems, jnp.clip(point + offset, 0, LOG_LIMIT), None), objective)

    losses = lax.map(loss, np.vstack([np.zeros(2), _NEIGHBOURS, -_NEIGHBOURS]))
    return losses[0] <= jnp.minimum(jnp.nanmin(losses), scanned_loss) + _SLACK


class TrainingSet(NamedTuple):
    """Simulated logs of several settings that have one shape."""

    rewards: Any  # (settings, repetitions, rounds), and then positions if there are several.
    weights: Any
    values: Any  # Each setting's true value.


def simulated_ratios(
    estimator: Callable[..., Array], groups: list[TrainingSet], point: Array, temperature: Array | None
) -> Array:
    """For `estimator(rewards, weights, point, temperature)` on logs that were drawn beforehand."""

    def log_ratio(setting: TrainingSet) -> Array:
        @jax.checkpoint
        def square_errors(index: Array) -> Array:
            rewards, weights = setting.rewards[index], setting.weights[index]
            ips = (rewards * weights).sum() / len(rewards)
            return (jnp.stack([estimator(rewards, weights, point, temperature), ips]) - setting.values) ** 2

        errors = batching.map_in_batches(square_errors, len(setting.rewards), setting.rewards[0].size // 8 + 1)
        own, ips = jnp.log(errors.mean(0) + 1e-300)
        return own - ips

    return jnp.concatenate([lax.map(log_ratio, group) for group in groups])
