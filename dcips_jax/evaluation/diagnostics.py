"""Whether to trust an evaluation, in numbers and in plain words."""

from typing import Any

import jax
import numpy as np

from dcips_jax.estimators import overlap
from dcips_jax.logs.reading import UserLog

_HEAVY_TAIL = 2.0  # Below this index, the weights' variance is infinite.
_FEW_REWARDS = 30


def diagnose(log: UserLog, device_weights: jax.Array, upper: float, lower: float) -> tuple[dict[str, Any], list[str]]:
    weights = log.weights
    size, gaps, poor = jax.device_get(_overlap(device_weights))
    facts: dict[str, Any] = {
        "rows": len(log.rewards),
        "units": len(log.arrays.rewards),
        "structure": log.structure,
        "columns": log.roles,
        "logging_value": float(log.arrays.rewards.sum(1).mean()),
        "effective_sample_size": float(size),
        "mean_weight": float(weights.mean()),
        "zero_weights": int(np.sum(weights == 0)),
        "max_weight": float(weights.max()),
        "tail_index": tail_index(weights),
        "upper": upper,
        "lower": lower,
        "share_capped": float(np.mean(weights > upper)),
        "share_floored": float(np.mean(weights < 1 / lower)),
    }
    warnings = list(log.notes)
    if poor:
        cause = f"the effective sample size is only {size:.1f}"
        if size >= overlap.MIN_EFFECTIVE_SIZE:
            cause = f"about {-gaps.min():.0%} of the target's probability is on actions that the log lacks"
        warnings.append(f"Poor overlap: {cause}. Do not trust the intervals; log more rounds, or explore more.")
    if gaps.any():
        where = " at one position" if len(gaps) > 1 else ""
        warnings.append(
            f"The mean weight{where} is {1 + gaps[np.abs(gaps).argmax()]:.3g}, far from 1: the propensities are "
            "wrong, or the target plays actions that the log rarely or never has. auto, beta_ips and constants "
            "chosen from the log all assume a mean of 1."
        )
    if facts["tail_index"] < _HEAVY_TAIL:
        warnings.append(
            f"The weights are heavy-tailed (tail index {facts['tail_index']:.2f}, below 2), so a few rows drive "
            "the unclipped estimates and their intervals tend to be too narrow."
        )
    if negative := int(np.sum(log.rewards < 0)):
        warnings.append(
            f"Rewards are negative in {_rows(negative)}, so the sign of the bias from clipping is no longer known."
        )
    if never := facts["zero_weights"]:
        effect = "The floor lifts" if np.isfinite(lower) else "A floor would lift"
        warnings.append(
            f"The target probability is zero in {_rows(never)}. {effect} these rows, which the target never plays."
        )
    rewarded = int(np.sum(((log.arrays.rewards != 0) & (log.arrays.weights > 0)).any(1)))
    if log.rewards.min() == log.rewards.max():
        warnings.append(f"Every reward is {log.rewards[0]:g}, so the intervals say nothing about other outcomes.")
    elif rewarded < _FEW_REWARDS <= facts["units"]:
        warnings.append(f"Only {rewarded} of the rewards count for the target, so the intervals are rough.")
    return facts, warnings


def tail_index(weights: np.ndarray) -> float:
    """Hill's estimate from the largest min(n / 5, 3 sqrt(n)) positive weights. NaN below 50 of them.

    Weights whose maximum recurs, as with tabular policies, are bounded, and their index is infinite.
    """
    positive = weights[weights > 0]
    count = int(min(len(positive) / 5, 3 * len(positive) ** 0.5))
    if count < 10:
        return np.nan
    if np.sum(positive == positive.max()) >= 5:
        return np.inf
    positive.partition(-count - 1)
    excess = np.log(positive[-count:] / positive[-count - 1]).mean()
    return float(1 / excess)


def _rows(count: int) -> str:
    return f"{count:,} row{'s' * (count != 1)}"


@jax.jit
def _overlap(weights: jax.Array) -> tuple[jax.Array, ...]:
    return (
        overlap.effective_sample_size(weights),
        overlap.mean_weight_gaps(weights),
        overlap.poor_overlap(weights),
    )
