"""Evaluate a target policy on one log."""

import dataclasses
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array, lax

from dcips_jax.errors import InputError, check_integer, check_number
from dcips_jax.estimators.catalog import ESTIMATORS, GENERAL, WITH_MODEL, Log, Tuning, clipped
from dcips_jax.estimators.clipping import surface
from dcips_jax.estimators.intervals import Estimate, bernstein_lower_bound
from dcips_jax.estimators.slope import CANDIDATES, MAX_CANDIDATES
from dcips_jax.evaluation.diagnostics import diagnose
from dcips_jax.grids import DEFAULT_GRID, parse_grid, parse_grids
from dcips_jax.logs.reading import ReadOptions, UserLog, read_log
from dcips_jax.logs.target import add_obp_columns

_LIST_ESTIMATORS = {"ranking": ["snips_pooled"], "slate": ["snips_slate"]}


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """`table` has one row an estimator; `diagnostics` and `warnings` say whether to trust them."""

    table: pl.DataFrame
    diagnostics: dict[str, Any]
    warnings: list[str]
    #: With `reward_bound`: a value that the truth exceeds at the given confidence, for any sample size.
    lower_bound: float | None
    _log: UserLog = dataclasses.field(repr=False)
    _z: float = dataclasses.field(repr=False)

    def surface(self, upper: Any = DEFAULT_GRID, lower: Any = DEFAULT_GRID) -> pl.DataFrame:
        """dcIPS on this log for every (upper, lower) of a grid."""
        caps, floors = parse_grids(upper, lower)
        with jax.enable_x64():
            values = np.asarray(surface(*self._log.arrays[:2], caps, floors))
        cells = {"upper": np.repeat(caps, len(floors)), "lower": np.tile(floors, len(caps))}
        return pl.DataFrame(cells | {"estimate": values.ravel()})

    def path(self, upper: Any = DEFAULT_GRID, lower: float = np.inf) -> pl.DataFrame:
        """dcIPS along U at one L, with each point's interval as if its constants were fixed beforehand."""
        caps = parse_grid("upper", upper)
        with jax.enable_x64():
            found = jax.device_get(_path(self._log.arrays, caps, _constant("lower", lower), self._z))
        return pl.DataFrame({"upper": caps, "estimate": found.value, "ci_low": found.low, "ci_high": found.high})

    def histogram(self, bins: int = 50) -> pl.DataFrame:
        """Counts of the positive weights, in bins of equal width on the log scale."""
        logs = np.log(self._log.weights[self._log.weights > 0])
        span = logs.min(initial=0), logs.max(initial=0)
        counts, edges = np.histogram(logs, check_integer("bins", bins, 1, 10_000), span)
        return pl.DataFrame({"low": np.exp(edges[:-1]), "high": np.exp(edges[1:]), "count": counts})


def evaluate(
    log: Any,
    weights: Any = None,
    *,
    upper: Any = None,
    lower: Any = None,
    target: Any = None,
    actions: int | None = None,
    columns: Mapping[str, str | None] | None = None,
    structure: str | None = None,
    action_dist: Any = None,
    predictions: Any = None,
    constant_model: float | None = None,
    confidence: float = 0.95,
    reward_bound: float | None = None,
    slope_candidates: Any = None,
    subgaussian_lambda: float | None = None,
    smoothing_lambda: float | None = None,
    switch_threshold: float | None = None,
    shrinkage_lambda: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Evaluation:
    """Estimate a target policy's reward from a log, with every estimator, in float64.

    Args:
        log: A CSV, TSV, JSON Lines or Parquet file; a polars or pandas frame; a dict of columns; obp's
            `bandit_feedback`; or an array of rewards, followed by an array of `weights`.
        upper, lower: The clipping constants. Those left out are chosen from the log.
        target: In place of a column of target propensities, "uniform" (over `actions` actions), a table of
            action, optional position and probability, or a dict from action to probability.
        columns: Column names by role: reward, logging, target, weight, action, position, list, predicted,
            predicted_target.
        structure: For a log with a list column: "ranking", "whole-list" or "slate".
        action_dist, predictions: obp's target policy and reward model, (rounds, actions, positions).
        constant_model: A reward model that predicts this number for every action.
        reward_bound: Rewards lie in [0, reward_bound]. This adds a finite-sample `lower_bound`.
        slope_candidates: The caps that SLOPE chooses from. The next four tune the rivals they name.
        decimal, encoding: The decimal mark and the code page, for a file that leaves them in doubt.

    >>> result = evaluate([1, 0, 1, 1], [8, 1, 0.125, 1.5], upper=2, lower=2)
    >>> result.table.select("estimator", "estimate").filter(pl.col("estimator").str.contains("^d?c?ips$")).rows()
    [('ips', 2.40625), ('cips', 0.90625), ('dcips', 1.0)]
    """
    candidates = parse_grid("slope_candidates", CANDIDATES if slope_candidates is None else slope_candidates)
    check_integer("The number of SLOPE candidates", len(candidates), 1, MAX_CANDIDATES)
    tuning = Tuning(
        NormalDist().inv_cdf((1 + check_number("confidence", confidence, 0.5, 0.999999)) / 2),
        _constant("upper", upper),
        _constant("lower", lower),
        candidates,
        _optional("subgaussian_lambda", subgaussian_lambda, 0, 1),
        _optional("smoothing_lambda", smoothing_lambda, 0, 1e12),
        _optional("switch_threshold", switch_threshold, 0, np.inf),
        _optional("shrinkage_lambda", shrinkage_lambda, 1e-12, np.inf),
    )
    bound = _optional("reward_bound", reward_bound, 0, 1e100)
    constant_model = _optional("constant_model", constant_model, -1e100, 1e100)
    if weights is not None:
        log, columns = {"reward": log, "weight": weights}, {"weight": "weight"}
    if action_dist is not None or predictions is not None:
        log = add_obp_columns(log, action_dist, predictions)
    user = read_log(log, ReadOptions(columns, target, actions, structure, constant_model, bound, decimal, encoding))

    names = [*GENERAL, "cips_slope", *_LIST_ESTIMATORS.get(user.structure, [])]
    names += list(WITH_MODEL) * (user.arrays.predicted is not None)
    with jax.enable_x64():
        arrays = jax.device_put(user.arrays)
        found = {name: [float(x) for x in ESTIMATORS[name](arrays, tuning)] for name in names}
        *_, cap, floor, _ = found["dcips"]
        facts, warnings = diagnose(user, arrays.weights, cap, floor)
        lower_bound = None if bound is None else _lower_bound(arrays, bound * user.longest, tuning.upper, confidence)
    schema = ["estimator", "estimate", "ci_low", "ci_high", "upper", "lower", "parameter"]
    table = pl.DataFrame([(name, *row) for name, row in found.items()], schema, orient="row").fill_nan(None)
    if bound is not None:
        table = table.with_columns(
            pl.col("ci_low").clip(pl.min_horizontal("estimate", 0)),
            pl.col("ci_high").clip(upper_bound=pl.max_horizontal("estimate", bound * user.longest)),
        )
    chosen = [name for name in ("upper", "lower") if getattr(tuning, name) is None]
    goal, low, high, *_ = found["auto"]
    if chosen and abs(found["dcips"][0] - goal) > (high - low) / 10 > 0:
        warnings.append(
            f"No choice of {' and '.join(chosen)} brings dcips to auto's estimate. Its row is the closest clip, and "
            "its interval is auto's, stretched if need be to hold it."
        )
    return Evaluation(
        table, facts | {"confidence": confidence, "chosen": chosen}, warnings, lower_bound, user, tuning.z
    )


def _constant(name: str, value: Any) -> float | None:
    if value is None:
        return None
    values = parse_grid(name, value)
    if len(values) != 1:
        raise InputError(f"{name} is {value!r}; give one number. --plot shows a whole grid.")
    return float(values[0])


def _optional(name: str, value: Any, low: float, high: float) -> float | None:
    return None if value is None else check_number(name, value, low, high)


def _lower_bound(log: Log, largest_reward: float, upper: float | None, confidence: float) -> float:
    """The best bound over caps that are fixed before the data is seen, which share the risk."""
    rounds = len(log.rewards)
    if rounds < 2:
        return 0.0
    caps = 2.0 ** np.arange(int(np.log2(rounds)) // 2 + 2) if upper is None or np.isinf(upper) else np.array([upper])
    return max(float(_bounds(log, caps, largest_reward, (1 - confidence) / len(caps)).max()), 0.0)


@jax.jit
def _path(log: Log, caps: Array, lower: Array, z: Array) -> Estimate:
    return lax.map(lambda cap: clipped(log, Tuning(z), cap, lower), caps)


@jax.jit
def _bounds(log: Log, caps: Array, largest_reward: Array, risk: Array) -> Array:
    def bound(cap: Array) -> Array:
        return bernstein_lower_bound((log.rewards * jnp.minimum(log.weights, cap)).sum(1), cap * largest_reward, risk)

    return lax.map(bound, caps)
