"""Every estimator's row for one metric and one target."""

import functools
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from dcips_jax.backend import compiling
from dcips_jax.decision.overlap import DESIGN_EFFECT
from dcips_jax.errors import Notice, no_effect, option
from dcips_jax.estimators import catalog
from dcips_jax.estimators.definition import Definition, Given, Shown
from dcips_jax.estimators.estimating import estimate
from dcips_jax.estimators.whole_log import Log
from dcips_jax.evaluation.streamed import StreamedBlocks
from dcips_jax.fingerprints import Pinned, pin
from dcips_jax.inference.intervals import Estimate, stretched
from dcips_jax.inference.student import Quantiles
from dcips_jax.logs.reading import CheckedLog
from dcips_jax.logs.schema.roles import Role

MAX_WHOLE_ROWS = 5 * 10**7  # For estimators that see a whole log at once.


class Estimates(NamedTuple):
    by_name: dict[str, Estimate]  # Their fields are Python floats.
    design_effect: float  # See `DESIGN_EFFECT`. It is 1 for a simple design.


def choose_names(
    log: CheckedLog, requested: str | Iterable[str] | Literal[False] | None
) -> tuple[list[str], list[Notice]]:
    """The table's estimators, and notices of those that were asked for and cannot run on this log."""
    also_shown = [Shown.IN_EVALUATE]
    if log.structure == "ranking":
        also_shown.append(Shown.FOR_RANKINGS)
    if log.structure == "slate":
        also_shown.append(Shown.FOR_SLATES)
    names = catalog.defaults(*also_shown, has_model=log.spool.has(Role.PREDICTED))

    if requested is None or requested is False:
        return names, []

    notices = []
    for name in catalog.expand(requested):
        lack = _lack(catalog.find(name), log)
        if lack:
            notices.append(no_effect(option("estimators", name), lack))
        elif name not in names:
            names.append(name)
    return names, notices


def _lack(estimator: Definition, log: CheckedLog) -> str | None:
    """Why the estimator cannot run on this log, if it cannot."""
    if estimator.needs_whole_log:
        return "it runs on simulated logs, or on a dc.Log through dc.estimators"
    if estimator.needs_model and not log.spool.has(Role.PREDICTED):
        return "it needs a reward model"
    is_plain = has_simple_design(log) and not log.spool.has(Role.COUNT) and not log.spool.has(Role.POSITION)
    if not estimator.is_made_of_means and (not is_plain or log.rows > MAX_WHOLE_ROWS):
        return f"it needs up to {MAX_WHOLE_ROWS:,} independent rows, with no lists, clusters, counts or sample weights"
    return None


def has_simple_design(log: CheckedLog) -> bool:
    """Whether the rounds are independent, and all were equally likely to be kept."""
    return not log.spool.has(Role.CLUSTER) and not log.spool.has(Role.SAMPLE_WEIGHT)


def estimate_all(blocks: StreamedBlocks, names: Sequence[str], given: Given, quantiles: Quantiles) -> Estimates:
    definitions = [catalog.ESTIMATORS[name] for name in names]
    of_means = {each.name: each.from_evaluate(given) for each in definitions if each.is_made_of_means}
    extra = {} if has_simple_design(blocks.log) else {"design effect": DESIGN_EFFECT}
    found = estimate(blocks, of_means, quantiles, extra)

    of_arrays = [name for name in names if name not in of_means]
    if of_arrays:
        all_rows = list(blocks.rows())
        rewards = np.concatenate([rows.rewards for rows in all_rows])
        weights = np.concatenate([rows.weights for rows in all_rows])
        for name in of_arrays:
            found[name] = _on_arrays(
                catalog.ESTIMATORS[name], Log(cast(Array, rewards), cast(Array, weights)), given, quantiles
            )

    return Estimates(
        by_name={name: Estimate._make(map(float, found[name])) for name in names},
        design_effect=float(found["design effect"].value) if extra else 1.0,
    )


def _on_arrays(estimator: Definition, log: Log, given: Given, quantiles: Quantiles) -> Estimate:
    function = functools.partial(estimator.call_function, given=given)
    found = jax.device_get(_call(pin(function, function, log), log))

    low, high = (stretched(found.value, end, float(quantiles.z)) for end in (found.low, found.high))
    return Estimate(value=found.value, low=low, high=high)


@compiling.jit
def _call(function: Pinned, log: Log) -> Estimate:
    return function.value(log)
