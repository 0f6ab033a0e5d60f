"""Look for better parameters at every scale, by the loss's values alone.

A gradient knows nothing of a parameter's scale, and vanishes on a plateau. So a survey chooses where a descent
starts, and another judges where it ends.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dcips_jax.backend import pool
from dcips_jax.optimization.family import combine

_GAIN = 1e-4  # In log MSE. A smaller one is not worth a move.
_REACH = 4  # Decades on either side of a value that are searched closely.
_DECADES = 10.0 ** np.arange(-12, 13)  # Searched whatever the value is.
_NEAR_STEPS = 10.0 ** np.arange(-5, 0, 0.5)  # This and the next two are in the parameters' logarithms.
_NEWTON_STEPS = 2.0 ** np.arange(-6, 2)
_DIFFERENCE = 1e-3  # The step of finite differences.
_JOINT_TRIALS = 200
_RIDGE_TEMPERATURE = 3e-3  # Rounds the ridge where two settings tie for worst, so that it has a curvature.


@dataclasses.dataclass(frozen=True)
class Landscape:
    log_ratios: Callable[[np.ndarray], np.ndarray]  # From (parameters,) to each setting's log MSE over that of IPS.
    objective: str
    low: np.ndarray
    high: np.ndarray

    def losses(self, points: Iterable[np.ndarray], temperature: float | None = None) -> np.ndarray:
        """The log of the objective at each point, or inf where it is not a number."""
        ratios = pool.map_on_threads(self.log_ratios, points)
        losses = np.array([combine(each, self.objective, temperature) for each in ratios])
        return np.where(np.isnan(losses), np.inf, losses)

    def better_than(self, point: np.ndarray, candidates: Iterable[np.ndarray]) -> np.ndarray | None:
        """The first candidate that is about as good as the best one, unless `point` is that too."""
        within_bounds = [np.clip(candidate, self.low, self.high) for candidate in candidates]
        points = np.array(list(dict.fromkeys(map(tuple, [point, *within_bounds]))))
        losses = self.losses(points)
        if losses[0] <= losses.min() + _GAIN:
            return None
        return points[np.argmax(losses <= losses.min() + _GAIN / 2)]


class Refined(NamedTuple):
    path: np.ndarray  # (moves + 1, parameters)
    converged: bool


def best_decades(landscape: Landscape, start: np.ndarray) -> np.ndarray:
    """The start, with each parameter in turn multiplied by the power of ten that suits it best."""
    point = start
    for axis in range(len(start)):
        candidates = _with_each(point, axis, _rescaled(point[axis], per_decade=1))
        if (better := landscape.better_than(point, candidates)) is not None:
            point = better
    return point


def refine(landscape: Landscape, point: np.ndarray, most_moves: int) -> Refined:
    """Move to a better point while there is one. Converged means that none was found, near or far."""
    path = [point]
    while True:
        better = landscape.better_than(path[-1], _near(landscape, path[-1]))
        if better is None:
            better = landscape.better_than(path[-1], _far(path[-1]))
        if better is None or len(path) > most_moves:
            is_finite = bool(np.isfinite(landscape.losses(path[-1:])[0]))
            return Refined(np.array(path), converged=better is None and is_finite)
        path.append(better)


def _near(landscape: Landscape, point: np.ndarray) -> Iterator[np.ndarray]:
    """Points along each axis, along the valleys that cross the axes, and towards Newton's minimum."""
    directions = list(np.eye(len(point)))
    slope, curvature = _derivatives(landscape, point)
    if np.isfinite(curvature).all():
        bends, principal = np.linalg.eigh(curvature)
        if len(point) > 1:
            directions.extend(principal.T)
        newton = -principal @ (principal.T @ slope / np.maximum(np.abs(bends), 1e-9))
        newton /= max(np.abs(newton).max(), 1)
        for length in _NEWTON_STEPS:
            yield _moved(point, length * newton)

    for length, direction, sign in itertools.product(_NEAR_STEPS, directions, (1, -1)):
        yield _moved(point, sign * length * direction)


def _moved(point: np.ndarray, step: np.ndarray) -> np.ndarray:
    """A step in the logarithms, in which a valley such as a b = 1 is straight. From zero it is a plain step."""
    return np.where(point != 0, point * np.exp(step), step)


def _far(point: np.ndarray) -> Iterator[np.ndarray]:
    """Points at every scale of one parameter, then of all at once, and last those with a sign changed."""
    for axis, value in enumerate(point):
        yield from _with_each(point, axis, [*_rescaled(value, per_decade=4), 0])
    if len(point) > 1:
        exponents = np.random.RandomState(0).uniform(-1, 1, (_JOINT_TRIALS, len(point))) * _REACH
        yield from point * 10**exponents
    for axis, value in enumerate(point):
        yield from _with_each(point, axis, _rescaled(-value, per_decade=2))


def _rescaled(value: float, per_decade: int) -> np.ndarray:
    """Numbers of the value's sign and of every size, the nearest first. Zero has both signs."""
    if value == 0:
        return np.concatenate([_rescaled(1, per_decade), _rescaled(-1, per_decade)])
    close = np.linspace(-_REACH, _REACH, 2 * _REACH * per_decade + 1)
    distant = np.log10(_DECADES / abs(value))
    exponents = np.concatenate([close, distant[np.abs(distant) > _REACH]])
    return value * 10 ** exponents[np.argsort(np.abs(exponents), kind="stable")]


def _with_each(point: np.ndarray, axis: int, values: Iterable[float]) -> Iterator[np.ndarray]:
    for value in values:
        yield np.where(np.arange(len(point)) == axis, value, point)


def _derivatives(landscape: Landscape, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The objective's gradient and Hessian in the parameters' logarithms, by central differences, up to a factor.

    They are those of the MSE itself, which is nearly quadratic where its logarithm is a narrow funnel. A parameter
    at one of its bounds gets zeros.
    """
    count = len(point)
    ends = np.array([_moved(point, np.full(count, sign * _DIFFERENCE)) for sign in (1, -1)])
    is_free = ((landscape.low <= ends) & (ends <= landscape.high)).all(0)
    moves = np.diag(_DIFFERENCE * is_free)

    rows, columns = np.triu_indices(count)
    signs = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]) / 2
    corners = [_moved(point, pair @ moves[[i, j]]) for i, j in zip(rows, columns, strict=True) for pair in signs]
    losses = landscape.losses(corners, _RIDGE_TEMPERATURE).reshape(-1, 4)
    with np.errstate(all="ignore"):
        both_up, first_up, second_up, both_down = np.exp(losses - losses.min()).T
        curvature = np.zeros((count, count))
        curvature[rows, columns] = (both_up - first_up - second_up + both_down) / _DIFFERENCE**2
        curvature[columns, rows] = curvature[rows, columns]
        slope = (both_up - both_down)[rows == columns] / (2 * _DIFFERENCE)
    return slope, curvature
