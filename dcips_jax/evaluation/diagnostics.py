"""Whether to trust an evaluation, in numbers and in plain words."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dcips_jax.decision.overlap import MIN_EFFECTIVE_SIZE, Overlap
from dcips_jax.evaluation.streamed import StreamedBlocks
from dcips_jax.inference.blocks import Summary
from dcips_jax.inference.intervals import Estimate
from dcips_jax.logs.spool import Arrays

FEW_REWARDS = 30
_RARE = 0.1  # The mean reward is this near the bottom of its range, as for a click rate below 10%.
_SUM_ROUNDING, _STORED_ROUNDING = 1e-14, 1e-7  # Relative errors of float64 sums, and of float32 rewards.
_HEAVY_TAIL = 2.0  # Below this index, the weights' variance is infinite.


class Census(NamedTuple):
    """Counts over the rows that clipping acts on. A row with a count is that many rows."""

    rows: float
    mass: float
    weight: float  # This and the next two are by mass.
    capped: float
    floored: float
    zeros: float
    negative: float
    rewarded: float


def real_rows(source: StreamedBlocks) -> Iterator[Arrays]:
    """A slate's constant is a column of the estimator, and no row of the log."""
    for rows in source.pieces():
        if source.log.structure == "slate":
            rows = {name: values[rows["span"] > 0] for name, values in rows.items()}
        if len(rows["weights"]):
            yield rows


def diagnose(source: StreamedBlocks, found: dict[str, Estimate], overlap: Overlap) -> tuple[dict[str, Any], list[str]]:
    log, scale, (upper, lower) = source.log, source.scale, (found["dcips"].upper, found["dcips"].lower)
    census = Census(*np.sum([_census(rows, upper, lower) for rows in real_rows(source)], 0).tolist())
    positions = len(log.lists.positions) if log.structure in ("ranking", "slate") and log.lists else 1
    facts: dict[str, Any] = {
        "rows": log.rows,
        "units": int(scale.units),
        "structure": log.structure,
        "columns": log.roles,
        "logging_value": logging_value(scale),
        "effective_sample_size": float(overlap.effective_size),
        "mean_weight": census.weight / census.mass,
        "zero_weights": int(census.zeros),
        "max_weight": float(scale.max_weight[:positions].max()),
        "tail_index": _tail_index(source, census.rows - census.zeros),
        "upper": upper,
        "lower": lower,
        "share_capped": census.capped / census.mass,
        "share_floored": census.floored / census.mass,
        "flagged": ["beta_ips"] * _beta_overreaches(scale, found),
    }
    extremes = float(scale.low[:positions].min()), float(scale.high[:positions].max())
    facts["rare_rewards"] = bool(((scale.mean_reward - scale.low) < _RARE * (scale.high - scale.low))[:positions].all())
    return facts, [*_overlap_warnings(source, overlap), *_other_warnings(facts, census, extremes)]


def logging_value(scale: Summary) -> float:
    value = float((scale.mean_reward * scale.mass).sum() / scale.round_mass)
    return 0.0 if abs(value) <= _SUM_ROUNDING * _cancelling(scale) else value


def relative_lift(lift: float, base: float, scale: Summary) -> float:
    """NaN where the base is zero but for rounding: that of the stored rewards, or that of our sums."""
    rounding = _STORED_ROUNDING * _cancelling(scale) + _SUM_ROUNDING * float(scale.largest_reward)
    return lift / abs(base) if abs(base) > rounding else np.nan


def _cancelling(scale: Summary) -> float:
    """The size of the rewards that can cancel each other. It is 0 where all have one sign."""
    return max(min(-float(scale.low.min()), float(scale.high.max())), 0)


def _census(rows: Arrays, upper: float, lower: float) -> Census:
    rewards, weights, counts = rows["rewards"], rows["weights"], rows.get("count")
    mass = rows["sample_weight"] * rows.get("count", 1) if "sample_weight" in rows else counts

    def total(marked: np.ndarray, by: np.ndarray | None) -> float:
        return float(np.count_nonzero(marked) if by is None else by[marked].sum())

    return Census(
        rows=len(weights) if counts is None else counts.sum(),
        mass=len(weights) if mass is None else mass.sum(),
        weight=(weights if mass is None else weights * mass).sum(),
        capped=total(weights > upper, mass),
        floored=total(weights < 1 / lower, mass),
        zeros=total(weights == 0, counts),
        negative=total(rewards < 0, counts),
        rewarded=total((rewards != 0) & (weights > 0), counts),
    )


def _overlap_warnings(source: StreamedBlocks, overlap: Overlap) -> Iterator[str]:
    if overlap.poor:
        cause = f"the effective sample size is only {overlap.effective_size:.1f}"
        if overlap.effective_size >= MIN_EFFECTIVE_SIZE:
            cause = f"about {overlap.missing:.0%} of the target's probability is on actions that the log lacks"
        yield f"Poor overlap: {cause}. Do not trust the intervals; log more rounds, or explore more."
    if overlap.gaps.any():
        worst, lists, where = int(np.abs(overlap.gaps).argmax()), source.log.lists, ""
        if lists and lists.positions:
            where = f" at position {lists.positions[worst]} ({_rows(round(source.scale.rows[worst, 0]))})"
        yield (
            f"The mean weight{where} is {1 + overlap.gaps[worst]:.3g}, far from 1: the propensities are wrong, or the "
            "target plays actions that the log rarely or never has. auto, beta_ips and constants chosen from the log "
            "all assume a mean of 1."
        )


def _other_warnings(facts: dict[str, Any], census: Census, extremes: tuple[float, float]) -> Iterator[str]:
    if facts["flagged"]:
        yield (
            "beta_ips cannot be trusted here: the weights vary so little that its baseline is wild, and it multiplies "
            "a small error in the mean weight, such as rounding leaves."
        )
    if facts["tail_index"] < _HEAVY_TAIL:
        yield (
            f"The weights are heavy-tailed (tail index {facts['tail_index']:.2f}, below 2), so a few rows drive "
            "the unclipped estimates and their intervals tend to be too narrow."
        )
    if census.negative:
        yield (
            f"Rewards are negative in {_rows(census.negative)}, so the sign of the bias "
            "from clipping is no longer known."
        )
    if census.zeros:
        effect = "The floor lifts" if np.isfinite(facts["lower"]) else "A floor would lift"
        yield (
            f"The target probability is zero in {_rows(census.zeros)}. {effect} these "
            "rows, which the target never plays."
        )
    if extremes[0] == extremes[1]:
        yield f"Every reward is {extremes[0]:g}, so the intervals say nothing about other outcomes."
    elif census.rewarded < FEW_REWARDS <= facts["units"]:
        yield f"Only {census.rewarded:.0f} of the rewards count for the target, so the intervals are rough."


def _beta_overreaches(scale: Summary, found: dict[str, Estimate]) -> bool:
    """Whether beta-IPS corrects IPS by clearly more than a baseline among the rewards could justify.

    Where nearly equal weights miss a mean of 1 beyond chance, that is a flaw, and justifies no fitted baseline.
    """
    share, missing = scale.mass / scale.round_mass, (1 - scale.mean_weight) * (scale.mass > 0)
    variance = np.maximum(scale.mean_square_weight - scale.mean_weight**2, 0)
    is_flaw = (missing**2 > 9 * variance / scale.rows) & (variance < 0.25)
    plain = found["ips"].value + (share * scale.mean_reward * missing).sum()
    justified = (share * (scale.high - scale.low) * np.abs(missing) * ~is_flaw).sum()
    noise = (found["auto"].high - found["auto"].low) / 8 + 1e-9 * scale.largest_reward
    return bool(variance.max() < 0.25 and abs(found["beta_ips"].value - plain) > justified + noise)


def _tail_index(source: StreamedBlocks, positive: float) -> float:
    """Hill's estimate from the largest min(n / 5, 3 sqrt(n)) positive weights. NaN below 50 of them.

    Weights whose maximum recurs, as with tabular policies, are bounded, and their index is infinite.
    """
    count = int(min(positive / 5, 3 * positive**0.5))
    if count < 10:
        return np.nan
    largest, copies = np.zeros(0), np.zeros(0)
    for rows in real_rows(source):
        above = np.flatnonzero(rows["weights"] > (largest.min() if len(largest) > count else 0))
        largest = np.append(largest, rows["weights"][above])
        copies = np.append(copies, rows["count"][above] if "count" in rows else np.ones(len(above)))
        if len(largest) > count + 1:
            kept = np.argpartition(largest, -count - 1)[-count - 1 :]
            largest, copies = largest[kept], copies[kept]
    if copies[largest == largest.max()].sum() >= 5:
        return np.inf
    order = np.argsort(-largest)
    largest, reached = largest[order], copies[order].cumsum()
    in_tail = np.diff(np.minimum(reached, count), prepend=0)
    return float(count / (in_tail @ np.log(largest / largest[np.searchsorted(reached, count + 1)])))


def _rows(count: float) -> str:
    return f"{count:,.0f} row{'s' * (count != 1)}"
