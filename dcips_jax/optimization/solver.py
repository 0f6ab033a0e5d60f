"""One annealed, bounded optax run for each U, all in one compiled call."""

import dataclasses
import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from dcips_jax.backend import compiling
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.fingerprints import Pinned
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.optimization.descent import RPROP, descend, pinned, within
from dcips_jax.optimization.objective import LOG_LIMIT, Problem, scan_points

_SCAN = scan_points(48)
_TOLERANCE = 2e-3  # In log U and log L.
_VALLEY_REACH = 5  # Along the valley of constant bias, neighbours are this many times further away.

# A loss that is lower by no more than this is no better.
_BIAS_SLACK = 1e-16
_MSE_SLACK = 1e-6
_FLOOR_SLACK = 1e-3  # The share of that slack which a floor must gain in order to be kept.


class SearchStatus(enum.IntEnum):
    """How a search ended."""

    OK = 0
    AT_BOUND = 1  # A constant is at an end of its range, or no floor is best.
    NO_ROOT = 2  # No L gives a bias of zero.
    NOT_CONVERGED = 3
    IMPRECISE = 4  # The population is known too roughly for so long a log. Only fresh draws can show that.


#: The name of each status in a table, by its number.
STATUSES = tuple(status.name.lower() for status in SearchStatus)


class Solution(NamedTuple):
    """What the searches found. Each array has a first axis with one entry for each search."""

    upper: AnyArray
    lower: AnyArray
    status: AnyArray  # The number of a `SearchStatus`.
    path: Array  # (searches, steps, 3): U, L and the loss before each step.


def temperatures(steps: int, first: float, last: float) -> np.ndarray:
    """A geometric fall over the first half of the steps, then constant."""
    falling = np.geomspace(first, last, max(steps // 2, 1))
    constant = np.full(steps - len(falling), last)
    return np.concatenate([falling, constant])


def solve(
    problem: Problem,
    upper: ArrayLike,
    lower: ArrayLike,
    schedule: ArrayLike,
    objective: str,
    variant: str,
    optimizer: optax.GradientTransformation | None,
) -> Solution:
    """Search from each pair of `upper` and `lower`, both (searches,), with one step for each temperature.

    Only the objective "joint" moves U. A NaN in `lower` starts at the best value of a coarse scan.
    """
    chosen = pinned(RPROP if optimizer is None else optimizer)
    return _solve(problem, upper, lower, schedule, chosen, objective=objective, variant=variant)


@functools.partial(compiling.jit, static=("objective", "variant"), own_code=True)
def _solve(
    problem: Problem, upper: Array, lower: Array, schedule: Array, optimizer: Pinned, objective: str, variant: str
) -> Solution:
    def solve_one(upper: Array, lower: Array) -> Solution:
        search = _ClipSearch(problem=problem, objective=objective, variant=variant, upper=upper)
        end, points, losses = descend(search.soft_loss, search.start(lower), schedule, optimizer.value, (0, LOG_LIMIT))

        uppers, lowers = jax.vmap(search.constants)(points)
        return search.judge(end, path=jnp.column_stack([uppers, lowers, losses]))

    return jax.vmap(solve_one)(upper, lower)


@dataclasses.dataclass(frozen=True, eq=False)
class _ClipSearch:
    """The search for one U. Its point is (log U, log L) if the objective is "joint", and otherwise (log L,)."""

    problem: Problem
    objective: str
    variant: str
    upper: Array  # Where U stays, or starts.

    @property
    def is_joint(self) -> bool:
        return self.objective == "joint"

    @property
    def slack(self) -> float:
        return _BIAS_SLACK if self.objective == "bias" else _MSE_SLACK

    def constants(self, point: Array) -> tuple[Array, Array]:
        """U and L at a point."""
        values = jnp.exp(within(point, 0, LOG_LIMIT))
        upper = values[0] if self.is_joint else self.upper
        return upper, values[-1]

    def start(self, lower: Array) -> Array:
        best_scanned = jnp.asarray(_SCAN)[self.scanned_losses(self.upper).argmin()]
        log_lower = jnp.where(jnp.isnan(lower), best_scanned, jnp.log(lower))

        coordinates = [jnp.log(self.upper), log_lower] if self.is_joint else [log_lower]
        return jnp.clip(jnp.stack(coordinates), 0, LOG_LIMIT)

    def soft_loss(self, point: Array, temperature: Array) -> Array:
        problem = self.problem
        if self.is_joint:
            # At large n the MSE is a thin valley along zero bias. Annealing n with the temperature widens it.
            problem = problem._replace(rounds=jnp.minimum(problem.rounds, temperature**-2))

        upper, lower = self.constants(point)
        return problem.loss(problem.soft(upper, lower, temperature, self.variant), self.objective)

    def hard_loss(self, upper: Array, lower: Array) -> Array:
        return self.problem.loss(self.problem.hard(upper, lower), self.objective)

    def hard_bias(self, upper: Array, lower: Array) -> Array:
        return self.problem.bias(self.problem.hard(upper, lower))

    def scanned_losses(self, upper: Array) -> Array:
        """The hard clip's loss for each L of the scan."""
        return jax.vmap(self.hard_loss, in_axes=(None, 0))(upper, jnp.exp(_SCAN))

    def judge(self, point: Array, path: Array) -> Solution:
        """The search has converged if, for the hard clip, no near neighbour and no L of the scan does better."""
        upper, lower = self.constants(point)
        reached = self.hard_loss(upper, lower)
        best_other = jnp.minimum(self._nearby_losses(point).min(), self.scanned_losses(upper).min())
        has_converged = reached <= best_other + self.slack

        without_floor = self.hard_loss(upper, jnp.asarray(jnp.inf))
        needs_no_floor = without_floor <= reached + self.slack * _FLOOR_SLACK

        if self.objective == "bias":
            status = jnp.where(self._has_root(), SearchStatus.OK.value, SearchStatus.NO_ROOT.value)
        else:
            is_at_bound = needs_no_floor | ((point == 0) | (point == LOG_LIMIT)).any()
            status = jnp.where(is_at_bound, SearchStatus.AT_BOUND.value, SearchStatus.OK.value)

        return Solution(
            upper=upper,
            lower=jnp.where(needs_no_floor, jnp.inf, lower),
            status=jnp.where(has_converged, status, SearchStatus.NOT_CONVERGED.value),
            path=path,
        )

    def _nearby_losses(self, point: Array) -> Array:
        """The hard clip's loss a short way along each axis, and along the valley, in both senses."""
        directions = jnp.eye(len(point))
        if self.is_joint:
            directions = jnp.vstack([directions, _VALLEY_REACH * self._valley(point)])
        offsets = jnp.vstack([directions, -directions]) * 2 * _TOLERANCE

        def loss_at(offset: Array) -> Array:
            return self.hard_loss(*self.constants(point + offset))

        return jax.vmap(loss_at)(offsets)

    def _valley(self, point: Array) -> Array:
        """The direction, of length 1, in which the bias stays the same. It is zero where the bias is flat."""
        slope = jax.grad(lambda point: self.hard_bias(*self.constants(point)))(point)
        swapped = slope[::-1]
        return ratio(swapped * jnp.array([1, -1]), jnp.linalg.norm(swapped))

    def _has_root(self) -> Array:
        """Whether the bias changes its sign between L = 1 and no floor."""
        lowers = jnp.append(jnp.exp(_SCAN), jnp.inf)
        biases = jax.vmap(self.hard_bias, in_axes=(None, 0))(self.upper, lowers)
        return (biases.min() <= 0) & (biases.max() >= 0)
