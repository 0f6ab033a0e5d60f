"""`fit_rewards`: a regression for each action, on the rounds that logged it."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import batching, numerics
from dcips_jax.errors import InputError, check_choice
from dcips_jax.estimators.whole_log import Log
from dcips_jax.inference.arithmetic import ratio
from dcips_jax.models import design as designs
from dcips_jax.models import newton

MODELS = ("ridge", "logistic")
MAX_MATRIX_CELLS = 2**27  # Folds x actions x columns^2.

_BLOCK_CELLS = 2**18  # Rounds x columns^2, in one step of a sum over the rounds.
_LEAST_PENALTY = 8  # On a column, in units of the last place of its sum of squares.


def fit_rewards(log: Log, model: str = "ridge", folds: int = 3, penalty: Array | float = 1.0) -> Log:
    """Give a log the predictions of a reward model that is fitted to it, for `dr` and its kin.

    Each action has a regression of the rewards on the contexts, with a free intercept. The model is cross-fitted: the
    rounds are cut into consecutive folds, and each fold is predicted from the others. An action that those never
    logged is predicted to earn 0. It is a pure function, and a study takes it as `prepare`.

    Args:
        log: A whole log. Its contexts are flattened to features, but a context that is one integer is an index, and
            gives none. A log of lists has a model for each position.
        model: "ridge", as scikit-learn's `Ridge(alpha=penalty)`, or "logistic", as its `LogisticRegression(C=1 /
            penalty)`. That needs rewards from 0 to 1. Where others are traced, its predictions are NaN.
        folds: The number of folds, up to 20. With 1, the whole log is predicted by a model that has seen it.
        penalty: The factor on the squared coefficients.

    Returns:
        The log, with new `predicted_rewards`.

    Example:
        >>> import jax
        >>> import dcips_jax as dc
        >>> log = dc.fit_rewards(dc.Synthetic().sample_log(jax.random.key(0), 3000), model="logistic")
        >>> round(float(dc.estimators.dr(log)), 1)
        0.8
    """
    check_choice("model", model, MODELS)
    log = designs.checked(log, "fit_rewards", folds, penalty)
    if numerics.is_known(log.rewards):
        _check_rewards(np.asarray(log.rewards), model)
    return dataclasses.replace(log, predicted_rewards=_predictions(log, penalty, model=model, folds=int(folds)))


def _check_rewards(rewards: np.ndarray, model: str) -> None:
    if not np.isfinite(rewards).all():
        raise InputError("The log given to fit_rewards has missing or infinite rewards.")
    if model == "logistic" and (rewards.min() < 0 or rewards.max() > 1):
        raise InputError('A logistic model needs rewards from 0 to 1. For these, give model="ridge".')


@functools.partial(jax.jit, static_argnames=("model", "folds"))
def _predictions(log: Log, penalty: Array | float, model: str, folds: int) -> Array:
    design = designs.design_matrix(log)
    rounds, columns = design.shape
    action_count = designs.action_count(log)
    if folds * action_count * columns**2 > MAX_MATRIX_CELLS:
        raise InputError(
            f"{folds} folds x {action_count:,} actions x {columns:,} columns squared is past the limit of "
            f"{MAX_MATRIX_CELLS:,} for fit_rewards; use fewer features."
        )

    def at_position(actions: Array, rewards: Array) -> Array:
        def fit(is_training: Array) -> _Fitted:
            regression = _Regression(
                design=design,
                actions=actions,
                rewards=jnp.where(is_training, rewards, 0).astype(design.dtype),
                mass=is_training.astype(design.dtype),
                penalties=designs.column_penalties(design, penalty),
                action_count=action_count,
            )
            return regression.ridge() if model == "ridge" else regression.logistic()

        fitted = lax.map(fit, designs.training_masks(rounds, folds))
        by_fold = []
        for fold, rows in enumerate(designs.fold_slices(rounds, folds)):
            scores = numerics.exact_dot(design[rows], fitted.coefficients[fold].T)
            predicted = scores if model == "ridge" else jax.nn.sigmoid(scores)
            by_fold.append(jnp.where(fitted.is_constant[fold, None], fitted.constant[fold, None], predicted))
        return jnp.concatenate(by_fold).astype(designs.table_type(log))

    assert log.actions is not None
    return designs.by_position(at_position, log.actions, log.rewards)


class _Fitted(NamedTuple):
    coefficients: Array  # (actions, columns)
    is_constant: Array  # (actions,): whether the action has no regression.
    constant: Array  # (actions,): its prediction then.


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Regression:
    """Every action's regression on the training rounds of one fold."""

    design: Array  # (rounds, columns)
    actions: Array  # (rounds,), as are the next two.
    rewards: Array
    mass: Array  # 1 for a training round, and 0 for any other.
    penalties: Array  # (columns,)
    action_count: int

    def ridge(self) -> _Fitted:
        """The coefficients solve (X'X + penalties) b = X'r."""
        coefficients = self._solve(self.mass, self._by_action(self.rewards[:, None] * self.design))
        counts = self._by_action(self.mass)
        return _Fitted(coefficients=coefficients, is_constant=counts == 0, constant=jnp.zeros_like(counts))

    def logistic(self) -> _Fitted:
        """An action whose rewards are all 0, or all 1, has no finite optimum. It is predicted to earn just that."""
        mean_rewards = ratio(self._by_action(self.rewards), self._by_action(self.mass))
        is_constant = (mean_rewards == 0) | (mean_rewards == 1)
        mass = jnp.where(is_constant[self.actions], 0, self.mass)

        def scores(coefficients: Array) -> Array:
            return (self.design * coefficients[self.actions]).sum(1)

        def loss(coefficients: Array) -> Array:
            score = scores(coefficients)
            misfit = self._by_action(mass * (jax.nn.softplus(score) - self.rewards * score))
            return misfit + (self.penalties[None] * coefficients**2).sum(1) / 2

        def step(coefficients: Array) -> newton.Step:
            chance = jax.nn.sigmoid(scores(coefficients))
            residuals = mass * (chance - self.rewards)
            gradient = self._by_action(residuals[:, None] * self.design) + self.penalties[None] * coefficients
            change = self._solve(mass * chance * (1 - chance), gradient)
            return newton.Step(change=change, gain=(change * gradient).sum(1))

        start = jnp.zeros((self.action_count, len(self.penalties)), self.design.dtype)
        is_bounded = ((self.rewards >= 0) & (self.rewards <= 1)).all()
        return _Fitted(
            coefficients=newton.minimise(loss, step, start),
            is_constant=is_constant | ~is_bounded,
            constant=jnp.where(is_bounded, mean_rewards, jnp.nan),
        )

    def _by_action(self, terms: Array) -> Array:
        return jax.ops.segment_sum(terms, self.actions, self.action_count)

    def _solve(self, curvatures: Array, right: Array) -> Array:
        """For each action, solve (X' diag(curvatures) X + penalties) b = right, which is (actions, columns).

        A penalty that rounding would lose is raised, so that a matrix of too few rounds is never singular.
        """
        matrices = self._products(curvatures)
        squares = jnp.diagonal(matrices, axis1=1, axis2=2)
        least = jnp.where(squares > 0, _LEAST_PENALTY * jnp.finfo(squares.dtype).eps * squares, 1)
        penalties = jnp.maximum(self.penalties[None], least)
        matrices += penalties[:, :, None] * jnp.eye(len(self.penalties), dtype=matrices.dtype)[None]
        return jnp.linalg.solve(matrices, right[..., None])[..., 0]

    def _products(self, curvatures: Array) -> Array:
        """Each action's X' diag(curvatures) X. The rounds come in blocks, since each has columns^2 products."""
        rounds, columns = self.design.shape
        blocks = batching.divide_up(rounds, max(_BLOCK_CELLS // columns**2, 1))
        size = batching.divide_up(rounds, blocks)

        def in_blocks(array: Array) -> Array:
            padding = [(0, blocks * size - rounds)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding).reshape(blocks, size, *array.shape[1:])

        def add(matrices: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            actions, design, weighted = block
            return matrices.at[actions].add(weighted[:, :, None] * design[:, None, :]), None

        by_round = (self.actions, self.design, curvatures[:, None] * self.design)
        zeros = jnp.zeros((self.action_count, columns, columns), self.design.dtype)
        matrices, _ = lax.scan(add, zeros, tuple(map(in_blocks, by_round)))
        return matrices
