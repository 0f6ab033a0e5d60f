"""Every estimator's row for one metric and one target, and the finite-sample bound."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from dcips_jax.backend import batching, compiling
from dcips_jax.backend.identity import Pinned, pin
from dcips_jax.decision.overlap import DESIGN_EFFECT
from dcips_jax.errors import check_choice, no_effect
from dcips_jax.estimators import catalog, rivals
from dcips_jax.estimators.clipping import clip, grid_sums
from dcips_jax.evaluation.streamed import StreamedBlocks, View
from dcips_jax.inference.fitting import Procedure, Rounds, fit
from dcips_jax.inference.intervals import Estimate, bernstein_lower_bound
from dcips_jax.inference.tuning import Tuning
from dcips_jax.logs.reading import CheckedLog
from dcips_jax.logs.roles import Role

MAX_WHOLE_ROWS = 5 * 10**7  # For estimators that see a whole log at once.
_OF_LISTS = {"ranking": ["snips_pooled"], "slate": ["snips_slate"]}


def choose_names(log: CheckedLog, requested: Any) -> tuple[list[str], list[str]]:
    """The table's estimators, and notes on those that were asked for and cannot run on this log."""
    asked = [name.strip() for name in requested.split(",")] if isinstance(requested, str) else list(requested or ())
    asked = [name for entry in asked for name in (catalog.FIELD if entry == "all" else [entry])]
    has_model = log.spool.has("predicted")
    names = [*catalog.GENERAL, "cips_slope", *_OF_LISTS.get(log.structure, []), *catalog.WITH_MODEL * has_model]
    plain = (
        not any(map(log.spool.has, ("count", "sample_weight", Role.CLUSTER, "position"))) and log.rows <= MAX_WHOLE_ROWS
    )
    notes = []
    for name in asked:
        check_choice("estimator", name, catalog.names())
        if name in catalog.WITH_MODEL and not has_model:
            notes.append(no_effect(f"--estimators {name}", "it needs a reward model"))
        elif name not in catalog.ESTIMATORS and not plain:
            reason = (
                f"it needs up to {MAX_WHOLE_ROWS:,} independent rows, with no lists, clusters, counts or sample weights"
            )
            notes.append(no_effect(f"--estimators {name}", reason))
        else:
            names.append(name)
    return list(dict.fromkeys(names)), notes


def estimate_all(source: StreamedBlocks, names: Sequence[str], tuning: Tuning) -> tuple[dict[str, Estimate], float]:
    """The estimates by name, and the design effect on the mean weight."""
    has_design = any(map(source.log.spool.has, (Role.CLUSTER, "sample_weight")))
    found = catalog.estimate(
        source, [x for x in names if x in catalog.ESTIMATORS], tuning, [DESIGN_EFFECT] * has_design
    )
    if functions := [name for name in names if name not in found]:
        pieces = [(rows["rewards"], rows["weights"]) for rows in source.pieces()]
        whole = [np.concatenate(column)[:, None] for column in zip(*pieces, strict=True)]
        for name in functions:
            call = functools.partial(catalog.call_by_position, name)
            value, low, high, *_ = jax.device_get(_call(pin(call, call, *whole), *whole))
            stretch = tuning.z / Tuning().z  # A function's own interval is for 95%.
            found[name] = Estimate(value, value + stretch * (low - value), value + stretch * (high - value))
    effect = float(found[DESIGN_EFFECT].value) if has_design else 1.0
    return {name: Estimate(*map(float, found[name])) for name in names}, effect


@compiling.jit
def _call(function: Pinned, rewards: Any, weights: Any) -> Estimate:
    return function.value(rewards, weights)


def _clipped(log: Rounds, tuning: Tuning) -> Any:
    weights = clip(log.weights, tuning.upper, tuning.lower)
    return log.mean_term(log.rewards * weights) if log.predicted is None else rivals.corrected(log, weights)


_CLIPPED = Procedure(_clipped)


def along_caps(source: StreamedBlocks, caps: np.ndarray, lower: float, z: float) -> Estimate:
    """dcIPS at each cap, as arrays. With a reward model it is the doubly robust form."""
    found = [fit(source, [_CLIPPED], Tuning(z, cap, lower))[0][:3] for cap in caps.tolist()]
    return Estimate(*np.array(jax.device_get(found)).T)


def lower_bound(
    log: CheckedLog, view: View, reward_range: tuple[float, float], upper: float | None, risk: float
) -> float:
    """The best bound over caps that are fixed before the data is seen, which share the risk.

    Rewards are measured from the bottom of their range, so that a cap can only lower the estimate.
    """
    (low, high), (shortest, longest) = reward_range, log.lists.lengths if log.lists else (1, 1)
    source, worst = StreamedBlocks(log, view._replace(model=False, floor=low)), value_range(log, reward_range)[0]
    rounds = float(source.scale.units)
    if rounds < 2:
        return worst
    caps = 2.0 ** np.arange(int(np.log2(rounds)) // 2 + 2) if upper is None or np.isinf(upper) else np.array([upper])
    found = along_caps(source, caps, np.inf, 1.0)
    spans = caps * (high - low) * longest + abs(low) * (longest - shortest) * (log.structure != "slate")
    return max(
        bernstein_lower_bound(found.value, found.high - found.value, rounds, spans, risk / len(caps)).max(), worst
    )


def rows_per_cluster(log: CheckedLog) -> float:
    """The size of a typical round's cluster, in rounds."""
    sizes = np.zeros(log.clusters or 0)
    for rows in log.spool.read([Role.CLUSTER, "count", "share"]) if log.clusters else ():
        np.add.at(sizes, rows[Role.CLUSTER], rows.get("count", 1.0) * rows.get("share", 1.0))
    return float(sizes @ sizes / sizes.sum()) if log.clusters else 1.0


def value_range(log: CheckedLog, reward_range: tuple[float, float]) -> tuple[float, float]:
    """The range of a round's whole reward."""
    lengths = log.lists.lengths if log.lists and log.structure != "slate" else (1,)
    return min(reward_range[0] * length for length in lengths), max(reward_range[1] * length for length in lengths)


def surface(source: StreamedBlocks, caps: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """dcIPS on a whole grid, shaped (upper, lower)."""
    parts = source.total(_grid_total, caps, floors) / source.scale.round_mass
    return parts[: len(caps), None] + parts[None, len(caps) :]


def _grid_total(block: Any, caps: Any, floors: Any) -> Any:
    # Several lanes amortise the CPU's loop over rounds, and a step holds no more than memory allows.
    rewards, weights = (x.reshape(-1, 8, 256) for x in (block.rows.rewards * block.mass, block.rows.weights))
    step = jax.vmap(functools.partial(grid_sums, upper=caps, lower=floors))
    return batching.map_in_batches(lambda i: step(rewards[i], weights[i]).sum(0), len(rewards), 5000).sum(0)
