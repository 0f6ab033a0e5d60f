"""A bandit that the user gives as tables, so that a policy from any library can be studied."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from dcips_jax.backend import numerics
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments.base import Environment
from dcips_jax.environments.tabular import (
    MAX_REWARD_NOISE,
    MAX_WIDE_ACTIONS,
    REWARDS,
    SUM_ROUNDING,
    FiniteProblem,
    TabularEnvironment,
    TabularSimulator,
    check_cells,
)
from dcips_jax.errors import InputError, check_choice, check_integer

_POLICIES = ("logging_policy", "target_policy")
_TABLES = (*_POLICIES, "expected_rewards")
_LARGEST_REWARD = 1e12


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tabular(TabularEnvironment, kind="tabular"):
    """A bandit of your own tables, which have a row for each context and a column for each action.

    A round draws one row, and the true values are exact means over the rows. A table with a further first axis holds
    many problems, for `sweep`, `compare` and `tune`, and one without it serves them all. The bandit also has the
    attributes of `Environment`.

    Attributes:
        logging_policy: The logging policy's probability of each action, shaped (rows, actions) or (problems, rows,
            actions). It may be shaped (actions,) if all rows are alike.
        target_policy: The same, for the target policy.
        expected_rewards: The expected reward of each action, likewise.
        contexts: Each row's features, for whole logs, shaped (rows, ...) or (problems, rows, ...). By default a
            context is its row's index.
        reward: "binary" for a reward of 1 with that probability, or "gaussian" for the expected reward plus normal
            noise.
        reward_noise: The standard deviation of that noise.
        each_row_once: Log each row once, in order, so that `rounds` is the number of rows.

    Example:
        >>> import dcips_jax as dc
        >>> table = dc.Tabular(logging_policy=[0.5, 0.5], target_policy=[0, 1], expected_rewards=[[0, 1], [1, 0.5]])
        >>> table.true_values()
        (0.75, 0.625)
    """

    rounds: int | None = None  # type: ignore[assignment]
    # A study file converts each value to its field's type, and leaves it as it is only for `Any`.
    logging_policy: Any = dataclasses.field(default=None, repr=False)
    target_policy: Any = dataclasses.field(default=None, repr=False)
    expected_rewards: Any = dataclasses.field(default=None, repr=False)
    contexts: Any = dataclasses.field(default=None, repr=False)
    reward: str = "binary"
    reward_noise: float = 1.0
    each_row_once: bool = False

    def __post_init__(self) -> None:
        given_rounds = self.rounds
        self._set(rounds=Environment.rounds if given_rounds is None else given_rounds)
        super().__post_init__()
        check_choice("reward", self.reward, REWARDS)
        self._check_number("reward_noise", 0, MAX_REWARD_NOISE)
        if not isinstance(self.each_row_once, bool | np.bool_):
            raise InputError(f"each_row_once is {self.each_row_once!r}; give true or false.")

        self._set(each_row_once=bool(self.each_row_once))
        self._set(**{name: _as_array(name, getattr(self, name), np.float64) for name in _TABLES})
        *_, rows, actions = self._shape
        check_integer("The number of actions", actions, 2, MAX_WIDE_ACTIONS)
        check_cells(rows, 1, actions)

        for name in _POLICIES:
            _check_policy(name, getattr(self, name))
        _check_rewards(self.expected_rewards, self.reward)
        if self.contexts is not None:
            self._set(contexts=_as_array("contexts", self.contexts, _context_type(self.contexts)))
            self._check_contexts()

        if self.each_row_once:
            if given_rounds not in (rows, None):
                raise InputError(f"With each_row_once, a log has the tables' {rows:,} rows; leave rounds out.")
            self._set(rounds=rows)

    @property
    def _shape(self) -> tuple[int, ...]:
        """(rows, actions) or (problems, rows, actions). Each table's shape must be an end of it."""
        shapes = {name: getattr(self, name).shape for name in _TABLES}
        longest = max(shapes.values(), key=len)
        if len(longest) > 3 or any(not shape or shape != longest[-len(shape) :] for shape in shapes.values()):
            listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
            raise InputError(f"The tables' shapes are {listed}; give (rows, actions) or (problems, rows, actions).")
        return longest if len(longest) > 1 else (1, *longest)

    @property
    def _contexts_have_problems(self) -> bool:
        return self.contexts is not None and len(self._shape) == 3 and self.contexts.shape[:2] == self._shape[:2]

    def _check_contexts(self) -> None:
        rows = self._shape[-2]
        if not self._contexts_have_problems and self.contexts.shape[:1] != (rows,):
            raise InputError(
                f"contexts has shape {self.contexts.shape} and the tables {self._shape}; give the features of each row."
            )

    def held_problems(self) -> int | None:
        return self._shape[0] if len(self._shape) == 3 else None

    def held_problem(self, index: int | slice) -> Self:
        own = {name: getattr(self, name)[index] for name in _TABLES if getattr(self, name).ndim == 3}
        if self._contexts_have_problems:
            own["contexts"] = self.contexts[index]
        elif isinstance(index, slice) and self.contexts is not None:
            # Shared contexts get an axis of problems, or their shape might pass for that of fewer problems' own.
            own["contexts"] = np.broadcast_to(self.contexts, (self._shape[0], *self.contexts.shape))[index]
        return dataclasses.replace(self, **own)

    def rounds_are_independent(self) -> bool:
        """Rounds that take the rows in turn are no independent draws from the table."""
        return super().rounds_are_independent() and not self.each_row_once

    def _steering_fields(self) -> tuple[str, ...]:
        return ("logging_policy", "expected_rewards") if self.reward == "binary" else ("logging_policy",)

    def make_features(self) -> AnyArray | None:
        return self.contexts

    def make_problem(self) -> FiniteProblem:
        if self.held_problems() is not None:
            raise InputError(
                f"These tables hold {self.held_problems():,} problems, which only sweep, compare and tune can take. "
                "Give the tables of one."
            )

        xp = numerics.namespace(vars(self))
        logging, target, rewards = (xp.broadcast_to(getattr(self, name), self._shape)[:, None] for name in _TABLES)
        return FiniteProblem(
            logging=logging / logging.sum(-1, keepdims=True),
            target=target / target.sum(-1, keepdims=True),
            rewards=rewards,
        )

    def make_simulator(self) -> TabularSimulator:
        xp = numerics.namespace(vars(self))
        return dataclasses.replace(
            TabularSimulator.of(self.make_problem()),
            noise=xp.asarray(self.reward_noise, np.float32) if self.reward == "gaussian" else None,
            in_order=self.each_row_once,
        )


def _context_type(contexts: object) -> DTypeLike:
    """An array of integers keeps its type, since it may hold ids."""
    dtype = getattr(contexts, "dtype", None)
    if isinstance(dtype, np.dtype) and np.issubdtype(dtype, np.integer):
        return dtype
    return np.float32


def _as_array(name: str, given: object, dtype: DTypeLike) -> AnyArray:
    """A copy that nothing can change. An array that is one already, or is part of one, is kept."""
    if given is None:
        raise InputError(f"Tabular needs {name}, shaped (rows, actions).")
    if not numerics.is_known(given):
        return jnp.asarray(given)
    if isinstance(given, np.ndarray) and given.dtype == dtype and _is_frozen(given):
        return given

    try:
        array: np.ndarray = np.asarray(given).astype(dtype, order="C")
    except (TypeError, ValueError, RuntimeError) as error:  # A tensor that PyTorch tracks raises the last.
        raise InputError(f"{name} must be an array of numbers: {error}") from None
    if array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{name} is empty, or holds missing or infinite values.")
    array.flags.writeable = False
    return array


def _is_frozen(array: np.ndarray) -> bool:
    owner = array if array.base is None else array.base
    return isinstance(owner, np.ndarray) and owner.flags.owndata and not owner.flags.writeable


def _check_policy(name: str, policy: AnyArray) -> None:
    if not numerics.is_known(policy):
        return

    is_wrong = (policy.min(-1) < 0) | (np.abs(policy.sum(-1) - 1) > SUM_ROUNDING)
    if is_wrong.any():
        index = tuple(np.argwhere(is_wrong)[0].tolist())
        where = f"{name}{list(index)}" if index else name
        raise InputError(
            f"{where} sums to {policy[index].sum():.6g}, and its least entry is {policy[index].min():.6g}. Give the "
            "probability of every action: at least 0, and summing to 1."
        )


def _check_rewards(expected: AnyArray, reward: str) -> None:
    if not numerics.is_known(expected):
        return

    if reward == "binary" and (expected.min() < 0 or expected.max() > 1):
        raise InputError(
            f"expected_rewards goes from {expected.min():.6g} to {expected.max():.6g}, but a binary reward's must be "
            'from 0 to 1. For other rewards, give reward="gaussian".'
        )
    if np.abs(expected).max() > _LARGEST_REWARD:
        raise InputError(f"expected_rewards passes {_LARGEST_REWARD:g} in size; measure it in larger units.")
