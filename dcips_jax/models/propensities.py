"""`fit_propensities`: a multinomial logistic regression of the logged actions on the contexts."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend import numerics
from dcips_jax.errors import InputError
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.estimators.whole_log import Log, is_present
from dcips_jax.models import design as designs
from dcips_jax.models import newton

_SOLVER_TOLERANCE = 1e-3  # Relative, of the equations of one Newton step.
_MOST_SOLVER_STEPS = 200


def fit_propensities(log: Log, folds: int = 3, penalty: Array | float = 1.0) -> Log:
    """Replace a log's logging policy by an estimate of it, and its weights by those that follow.

    The model is scikit-learn's `LogisticRegression(C=1 / penalty)` of the actions on the contexts, cross-fitted as in
    `fit_rewards`. An action that the log lacks gets no probability. One that only the predicted fold has gets that of
    one more round, so that its weight is finite. It is a pure function, and a study takes it as `prepare`.

    Args:
        log: A whole log, with its actions and its target policy. Its contexts are flattened to features, and may not
            be an index.
        folds: The number of folds, up to 20. With 1, the whole log is predicted by a model that has seen it.
        penalty: The factor on the squared coefficients.

    Returns:
        The log, with a new `logging_policy` and new `weights`.

    Example:
        >>> import jax
        >>> import dcips_jax as dc
        >>> log = dc.fit_propensities(dc.Synthetic().sample_log(jax.random.key(0), 3000))
        >>> round(float(dc.estimators.snips(log.rewards, log.weights)), 1)
        0.8
    """
    log = designs.checked(log, "fit_propensities", folds, penalty)
    if not is_present(log.target_policy):
        raise InputError("fit_propensities makes the weights from log.target_policy, which this log lacks.")
    if any(map(designs.is_index, jax.tree.leaves(log.contexts))):
        raise InputError(
            "fit_propensities needs features, and this log's context is an index, so its weights would be wrong. Give "
            "the contexts as floats, or as None if the logging policy ignores them."
        )
    return log.with_policies(logging=_policy(log, penalty, folds=int(folds)))


@functools.partial(jax.jit, static_argnames=("folds",))
def _policy(log: Log, penalty: Array | float, folds: int) -> Array:
    design = designs.design_matrix(log)
    rounds = len(design)
    action_count = designs.action_count(log)

    # For two actions scikit-learn fits the difference of their scores, which doubles the penalty on each.
    penalties = designs.column_penalties(design, penalty) * (2 if action_count == 2 else 1)

    def at_position(actions: Array) -> Array:
        def counts_among(is_chosen: Array) -> Array:
            return jax.ops.segment_sum(is_chosen.astype(design.dtype), actions, action_count)

        def fit(is_training: Array) -> tuple[Array, Array]:
            counts = counts_among(is_training)
            regression = _Regression(
                design=design, actions=actions, is_training=is_training, penalties=penalties, is_seen=counts > 0
            )
            return regression.fit(), counts

        coefficients, counts = lax.map(fit, designs.training_masks(rounds, folds))
        is_logged = counts_among(jnp.ones(rounds, bool)) > 0

        by_fold = []
        for fold, rows in enumerate(designs.fold_slices(rounds, folds)):
            is_seen = counts[fold] > 0
            fitted = jax.nn.softmax(_scores(design[rows], coefficients[fold], is_seen))
            is_new = is_logged & ~is_seen
            in_rounds = counts[fold].sum() * fitted + is_new[None].astype(fitted.dtype)
            by_fold.append(in_rounds / in_rounds.sum(1, keepdims=True))

        policy = jnp.concatenate(by_fold)
        return jnp.where(is_logged[None], jnp.maximum(policy, 1 / MAX_WEIGHT), 0).astype(designs.table_type(log))

    assert log.actions is not None
    return designs.by_position(at_position, log.actions)


def _scores(design: Array, coefficients: Array, is_seen: Array) -> Array:
    """Shaped (rounds, actions). An action that is not seen has so low a score that its probability is 0."""
    return jnp.where(is_seen[None], numerics.exact_dot(design, coefficients), -MAX_WEIGHT)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Regression:
    """The regression on the training rounds of one fold. Coefficients are shaped (columns, actions)."""

    design: Array  # (rounds, columns)
    actions: Array  # (rounds,), as is the next.
    is_training: Array
    penalties: Array  # (columns,)
    is_seen: Array  # (actions,): whether a training round logged it.

    def fit(self) -> Array:
        def loss(point: Array) -> Array:
            return self._loss(point[0])[None]

        def step(point: Array) -> newton.Step:
            return jax.tree.map(lambda array: array[None], self._step(point[0]))

        start = jnp.zeros((1, len(self.penalties), len(self.is_seen)), self.design.dtype)
        return newton.minimise(loss, step, start)[0]

    def _loss(self, coefficients: Array) -> Array:
        """Adding one number to every intercept changes no probability, so a last term holds their sum at 0."""
        log_policy = jax.nn.log_softmax(_scores(self.design, coefficients, self.is_seen))
        of_logged = jnp.take_along_axis(log_policy, self.actions[:, None], 1)[:, 0]
        misfit = -jnp.where(self.is_training, of_logged, 0).sum()

        intercepts = jnp.where(self.is_seen, coefficients[-1], 0)
        return misfit + (self.penalties[:, None] * coefficients**2).sum() / 2 + intercepts.sum() ** 2 / 2

    def _step(self, coefficients: Array) -> newton.Step:
        """The curvature has (columns x actions)^2 entries. Conjugate gradients need only its diagonal and products."""
        gradient, times_curvature = jax.linearize(jax.grad(self._loss), coefficients)

        policy = jax.nn.softmax(_scores(self.design, coefficients, self.is_seen))
        variances = jnp.where(self.is_training[:, None], policy * (1 - policy), 0)
        diagonal = numerics.exact_dot(self.design.T**2, variances) + self.penalties[:, None]
        diagonal = diagonal.at[-1].add(1)
        diagonal = jnp.where(diagonal > 0, diagonal, 1)

        change, _ = jax.scipy.sparse.linalg.cg(
            times_curvature,
            gradient,
            M=lambda residual: residual / diagonal,
            tol=_SOLVER_TOLERANCE,
            maxiter=_MOST_SOLVER_STEPS,
        )
        change = jnp.nan_to_num(change, posinf=0, neginf=0)  # With no penalty, the curvature may be singular.
        return newton.Step(change=change, gain=(change * gradient).sum())
