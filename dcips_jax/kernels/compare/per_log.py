"""What a comparison finds on each simulated log, as one row: `own_results`, and then `built_in_results`."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import compiling
from dcips_jax.backend.arrays import AnyArray
from dcips_jax.decision import adjustment, contradiction, lift, support
from dcips_jax.decision.lift_interval import Weights, judge_weights, lift_interval
from dcips_jax.decision.overlap import DESIGN_EFFECT, judge_overlap
from dcips_jax.decision.verdict import Checks, decide
from dcips_jax.environments.simulator import Draw, Simulator
from dcips_jax.environments.stacks import Stack
from dcips_jax.estimators.estimating import estimate
from dcips_jax.estimators.functions import ESTIMATE_KEYS
from dcips_jax.fingerprints import Pinned
from dcips_jax.inference.dense import DenseBlocks
from dcips_jax.inference.fitting import fit
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.procedures import Procedure
from dcips_jax.inference.student import Quantiles, student_quantile
from dcips_jax.kernels import log_forms, loops
from dcips_jax.kernels.estimator import BuiltInCall

CONSTANTS = ("upper", "lower", "parameter")  # Those that a statistic used, or NaN.
STATISTIC_OUTPUTS = (*ESTIMATE_KEYS, *CONSTANTS)  # The fields of its `Estimate`.


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Wanted:
    """What `built_in_results` is to compute."""

    statistics: tuple[BuiltInCall, ...]  # The estimators that are made of means.
    lift: bool


class Judgement(NamedTuple):
    """What `evaluate` would say of a log. All fields but the first two are 0 unless the lift is wanted."""

    is_poor: AnyArray | float  # Whether the log's overlap is poor.
    mean_reward: AnyArray | float  # For a round.
    verdict: AnyArray | float = 0.0
    lift_low: AnyArray | float = 0.0
    lift_high: AnyArray | float = 0.0
    plain_width: AnyArray | float = 0.0  # The width of the textbook's paired interval for the lift.


def own_results(functions: tuple[Pinned, ...], log: Draw) -> Array:
    """The `outputs` of each function of whole arrays."""
    return jnp.array([number for function in functions for number in function.value.outputs(log)], float)


def own_values(functions: tuple[Pinned, ...], log: Draw) -> Array:
    return jnp.array([function.value.in_full_precision({})(log).value for function in functions], float)


def built_in_values(wanted: Wanted, quantiles: Quantiles, log: Draw) -> Array:
    """The value of each statistic. Their intervals are left to be dropped by the compiler."""
    estimates, _ = _estimate(log_forms.blocks_of(log), wanted, quantiles, extra={})
    return jnp.array([each.value for each in estimates], float)


def built_in_results(blocks: DenseBlocks, wanted: Wanted, quantiles: Quantiles, checks: Checks | None) -> Array:
    """The `STATISTIC_OUTPUTS` of each statistic, and then a `Judgement`. The lift needs the `checks`."""
    is_clustered = blocks.units is not None
    z = quantiles.z
    extra = {}
    if is_clustered:
        # Clusters may be few, so the intervals use Student's quantile in place of the normal one.
        freedom = jnp.maximum(blocks.overview.units - 1, 1)
        quantiles = quantiles._replace(z=student_quantile(jnp.asarray(quantiles.z), freedom))
        extra["design effect"] = DESIGN_EFFECT
    estimates, found = _estimate(blocks, wanted, quantiles, extra)

    design_effect = found["design effect"].value if is_clustered else 1.0
    overlap = judge_overlap(blocks.overview, design_effect)

    mean_reward = (blocks.overview.mean_reward * blocks.overview.share).sum()
    judgement = Judgement(is_poor=overlap.is_poor, mean_reward=mean_reward)
    if checks is not None:
        # The lift is the mean of (w - 1) r.
        differences = blocks.with_weights(blocks.columns.weights - 1)
        paired = _lift_interval(differences, checks, z)
        (plain,) = fit(differences, [lift.TEXTBOOK], quantiles)
        decision = decide(paired, blocks.overview, [overlap], checks)
        judgement = judgement._replace(
            verdict=decision.verdict,
            lift_low=decision.low,
            lift_high=decision.high,
            plain_width=plain.high - plain.low,
        )

    return jnp.concatenate([jnp.array(estimates, float).ravel(), jnp.array(judgement, float)])


def _estimate(
    blocks: DenseBlocks, wanted: Wanted, quantiles: Quantiles, extra: dict[str, Procedure]
) -> tuple[list[Estimate], dict[str, Estimate]]:
    """Each statistic in order, and what the shared passes found by name. One with constants has passes of its own."""
    shared = estimate(blocks, {name: {} for name, constants in wanted.statistics if not constants}, quantiles, extra)

    estimates = []
    for name, constants in wanted.statistics:
        found = estimate(blocks, {name: dict(constants)}, quantiles) if constants else shared
        estimates.append(found[name])
    return estimates, shared


def _lift_interval(differences: DenseBlocks, checks: Checks, z: Array | float) -> Estimate:
    coefficients = adjustment.fit_coefficients(differences) if differences.has_model else None
    found = lift.fit_lift(differences, checks.effective_units, coefficients, adjustment.MODEL_COEFFICIENTS)
    return lift_interval(found, z, judge_weights(found, checks.has_full_support), Weights(), 0.0)


def check_rows(simulator: Simulator, log: Draw, wanted: Wanted) -> Checks | None:
    """What `evaluate` would find while it read this log. None unless the lift is wanted."""
    if not wanted.lift:
        return None
    rounding = lift.ROUNDING if log.rounding is None else log.rounding
    policies_differ = (jnp.abs(log.weights - 1) > rounding).any()

    rounds = len(log.weights)
    rounds_per_cluster = jnp.asarray(1.0)
    if log.units is not None:
        sizes = jnp.bincount(log.units, length=rounds).astype(float)
        rounds_per_cluster = sizes @ sizes / rounds

    is_contradicted = jnp.asarray(False)
    has_full_support = jnp.asarray(False)
    if log.actions is not None and log.propensities is not None:
        action_count = simulator.action_count()
        assert action_count is not None
        is_contradicted = contradiction.is_contradicted(log.actions, log.propensities, action_count, rounds_per_cluster)
        has_full_support = support.has_full_support(log.actions, log.propensities, log.weights, action_count)
    return Checks(
        policies_differ=policies_differ,
        is_contradicted=is_contradicted,
        effective_units=rounds / rounds_per_cluster,
        has_full_support=has_full_support,
    )


@functools.partial(compiling.jit, static=("count",), draws=True)
def on_whole_logs(
    stack: Stack,
    functions: tuple[Pinned, ...],
    wanted: Wanted,
    quantiles: Quantiles,
    start: Array,
    stop: Array,
    count: int,
) -> Array:
    """Compute `count` rows a slot, for the repetitions from `start` to `stop`. Each length compiles apart."""

    def results(log: Draw) -> Array:
        blocks = log_forms.blocks_of(log)
        checks = check_rows(stack.first.simulator, log, wanted)
        return jnp.concatenate([own_results(functions, log), built_in_results(blocks, wanted, quantiles, checks)])

    return loops.map_logs(stack, results, start, stop, count)
