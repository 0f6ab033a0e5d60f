"""Evaluate target policies on one log."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import polars as pl

from dcips_jax.backend import numerics
from dcips_jax.decision import lift
from dcips_jax.decision.overlap import Overlap, overlap
from dcips_jax.errors import InputError, check_integer, check_number, no_effect
from dcips_jax.estimators import catalog
from dcips_jax.estimators.slope import MAX_CANDIDATES
from dcips_jax.evaluation import estimates, lifts, sentences
from dcips_jax.evaluation.diagnostics import diagnose
from dcips_jax.evaluation.result import Evaluation
from dcips_jax.evaluation.streamed import StreamedBlocks, View
from dcips_jax.grids import parse_constant, parse_grid
from dcips_jax.inference.blocks import Summary
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.tuning import RANGES, SLOPE_CANDIDATES, Tuning
from dcips_jax.logs.obp import add_obp_columns
from dcips_jax.logs.options import ReadOptions
from dcips_jax.logs.reading import CheckedLog, read_log
from dcips_jax.logs.roles import Role

_COLUMNS = ["estimator", "estimate", "ci_low", "ci_high", "upper", "lower", "parameter"]
_FEW_CLUSTERS = 30


def evaluate(
    log: Any,
    weights: Any = None,
    *,
    upper: Any = None,
    lower: Any = None,
    target: Any = None,
    actions: int | None = None,
    columns: Mapping[str, Any] | None = None,
    structure: str | None = None,
    list_propensities: str | None = None,
    densities: bool = False,
    log_probabilities: bool = False,
    propensity_of: str | int | None = None,
    target_propensity_of: str | int | None = None,
    action_dist: Any = None,
    predictions: Any = None,
    constant_model: float | None = None,
    confidence: float = 0.95,
    reward_bound: Any = None,
    estimators: Any = None,
    slope_candidates: Any = None,
    subgaussian_lambda: float | None = None,
    smoothing_lambda: float | None = None,
    switch_threshold: float | None = None,
    shrinkage_lambda: float | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> Evaluation:
    """Say whether a target policy is better than the one that made a log, and estimate its reward, in float64.

    Args:
        log: A file, a folder, a glob or a list of them; a polars or pandas frame; a dict of columns; obp's
            `bandit_feedback`; or an array of rewards, followed by an array of `weights`.
        upper, lower: The clipping constants. Those left out are chosen from the log.
        target: In place of a column of target propensities, "uniform" (over `actions` actions), a table of action
            and probability, a dict from action to probability, a file from `vw -p`, or a list of these.
        columns: Column names by role: reward, logging, target, target_action, weight, action, position, list,
            predicted, predicted_target, cluster, segment, count, sample_weight. Rewards, targets, target actions
            and weights may be lists of names.
        structure: For a log with a list column: "ranking", "whole-list" or "slate".
        list_propensities: "whole" if each row of a list repeats the whole list's propensity, or "each".
        densities, log_probabilities: The propensities are densities of a continuous action, or logarithms.
        propensity_of, target_propensity_of: In a log of two actions, the one whose probability the logging column,
            or each target column, holds in every row, as a propensity score holds that of treatment.
        action_dist, predictions: obp's target policy and reward model, (rounds, actions, positions).
        constant_model: A reward model that predicts this number for every action.
        reward_bound: Rewards lie in [0, reward_bound], or in a pair (low, high). This adds a `lower_bound`.
        estimators: Names of further estimators for the table, or "all".
        slope_candidates: The caps that SLOPE chooses from. The next four tune the rivals they name.
        decimal, encoding: The decimal mark and the code page, for a file that leaves them in doubt.
        progress: Called with a few words on what is being done.

    >>> result = evaluate([1, 0, 1, 1], [8, 1, 0.125, 1.5], upper=2, lower=2)
    >>> result.table.select("estimator", "estimate").filter(pl.col("estimator").str.contains("^d?c?ips$")).rows()
    [('ips', 2.40625), ('cips', 0.90625), ('dcips', 1.0)]
    """
    strengths = {
        "subgaussian_lambda": subgaussian_lambda,
        "smoothing_lambda": smoothing_lambda,
        "switch_threshold": switch_threshold,
        "shrinkage_lambda": shrinkage_lambda,
    }
    constants = _constants(upper, lower, slope_candidates, strengths)
    confidence = check_number("confidence", confidence, 0.5, 0.999999)
    options = ReadOptions(
        columns,
        target,
        actions,
        structure,
        list_propensities,
        bool(densities),
        bool(log_probabilities),
        None if constant_model is None else check_number("constant_model", constant_model, -1e100, 1e100),
        _reward_range(reward_bound),
        decimal,
        encoding,
        propensity_of,
        target_propensity_of,
    )
    log, options, notes = _as_columns(log, weights, action_dist, predictions, options)
    say = progress or (lambda _: None)
    user = read_log(log, options, lambda rows: say(f"Read {rows:,} rows"))
    names, unavailable = estimates.choose_names(user, estimators)
    notes += [*user.notices, *unavailable, *_unused_constants(constants, names)]
    with numerics.fixed_numerics():
        return _evaluate(Request(user, names, constants, confidence, options.reward_range), notes, say)


class Request(NamedTuple):
    log: CheckedLog
    names: list[str]
    constants: dict[str, Any]  # Fields of `Tuning`.
    confidence: float
    reward_range: tuple[float, float] | None

    @property
    def chosen(self) -> list[str]:
        return [name for name in ("upper", "lower") if name not in self.constants]

    @property
    def is_boundable(self) -> bool:
        return self.reward_range is not None and not any(map(self.log.spool.has, (Role.CLUSTER, "sample_weight")))


class Part(NamedTuple):
    """The findings for one metric and one target."""

    table: pl.DataFrame
    facts: dict[str, Any]
    warnings: list[str]
    overlap: Overlap
    design_effect: float
    z: float
    scale: Summary


def _evaluate(request: Request, notes: list[str], say: Callable[[str], None]) -> Evaluation:
    log, parts = request.log, {}
    for metric, target in itertools.product(range(len(log.metrics)), range(len(log.targets))):
        say(f"Estimating {log.targets[target]} on {log.rows:,} rows")
        parts[metric, target] = _part(request, View(metric, target, model=log.spool.has("predicted")))
    first, of_targets = parts[0, 0], {target: parts[0, target] for target in range(len(log.targets))}

    # Users who keep their action make its count as noisy as that of the users themselves.
    contradiction = log.contradiction(estimates.rows_per_cluster(log))
    overlaps = {target: part.overlap for target, part in of_targets.items()}
    doubts = lifts.Doubts(overlaps, {x: part.design_effect for x, part in of_targets.items()}, bool(contradiction))
    scales, comparisons = [parts[metric, 0].scale for metric in range(len(log.metrics))], []
    for comparison in lifts.compare_policies(log, scales, request.confidence, doubts):
        comparisons.append(comparison)
        say(f"Compared {len(comparisons):,} pairs of policies on {log.rows:,} rows")
    rows = [comparison._asdict() for comparison in comparisons]

    warnings = [*notes, *filter(None, [contradiction]), *_design_notes(request), *sentences.thin_segments(rows)]
    facts = first.facts | {"confidence": request.confidence, "chosen": request.chosen, "comparisons": rows}
    facts["multiplicity"] = sentences.multiplicity(rows, request.confidence)
    table = first.table
    if len(parts) == 1:
        warnings += first.warnings
    else:
        labels = [{"metric": log.metrics[metric], "target": log.targets[target]} for metric, target in parts]
        labelled = list(zip(labels, parts.values(), strict=True))
        table = pl.concat(
            part.table.select(*(pl.lit(x).alias(k) for k, x in label.items()), pl.all()) for label, part in labelled
        )
        facts["each"] = [label | part.facts for label, part in labelled]
        warnings += _by_part([(label, part.warnings) for label, part in labelled])
    warnings = list(map(str, warnings))
    return Evaluation(table, facts, warnings, first.facts["lower_bound"], log, first.z, lifts.as_table(comparisons))


def _part(request: Request, view: View) -> Part:
    log, source = request.log, StreamedBlocks(request.log, view)
    units = float(source.scale.units)
    tuning = Tuning.for_units(units, z=lifts.quantile(request.confidence, log, units), **request.constants)
    found, design_effect = estimates.estimate_all(source, request.names, tuning)
    judged = overlap(source.scale, design_effect)
    facts, warnings = diagnose(source, found, judged)

    table = pl.DataFrame([(name, *row) for name, row in found.items()], _COLUMNS, orient="row").fill_nan(None)
    facts["lower_bound"] = None
    if request.reward_range:
        low, high = estimates.value_range(log, request.reward_range)
        table = table.with_columns(
            pl.col("ci_low").clip(pl.min_horizontal("estimate", low)),
            pl.col("ci_high").clip(upper_bound=pl.max_horizontal("estimate", high)),
        )
        if request.is_boundable:
            bound = estimates.lower_bound(log, view, request.reward_range, tuning.upper, 1 - request.confidence)
            facts["lower_bound"] = float(bound)
    return Part(
        table, facts, warnings + _unmatched(found, request.chosen), judged, design_effect, tuning.z, source.scale
    )


def _unmatched(found: dict[str, Estimate], chosen: list[str]) -> list[str]:
    auto = found["auto"]
    warning = (
        f"No choice of {' and '.join(chosen)} brings dcips to auto's estimate. Its row is the closest clip, and "
        "its interval is auto's, stretched if need be to hold it."
    )
    return [warning] * (bool(chosen) and abs(found["dcips"].value - auto.value) > (auto.high - auto.low) / 10 > 0)


def _by_part(parts: list[tuple[dict[str, str], list[str]]]) -> list[str]:
    """Each warning once, led by the targets and metrics that it is about unless it is about them all."""
    led = []
    for warning in dict.fromkeys(warning for _, warnings in parts for warning in warnings):
        about = []
        for key in ("target", "metric"):
            names = list(dict.fromkeys(label[key] for label, warnings in parts if warning in warnings))
            about += names * (len(names) < len({label[key] for label, _ in parts}))
        led.append(f"{', '.join(about)}: {warning}" if about else warning)
    return led


def _design_notes(request: Request) -> list[str]:
    notes, clusters = [], request.log.clusters
    if clusters is not None and clusters < _FEW_CLUSTERS:
        verdicts = f", and a verdict needs {lift.MIN_UNITS}" * (clusters < lift.MIN_UNITS)
        notes.append(f"There are only {clusters} clusters, so the intervals are rough{verdicts}.")
    if request.reward_range and not request.is_boundable:
        notes.append(
            "--reward-bound only trims the intervals here: its bound needs rounds that are independent and unweighted."
        )
    return notes


def _constants(upper: Any, lower: Any, candidates: Any, strengths: dict[str, Any]) -> dict[str, Any]:
    caps = parse_grid("slope_candidates", SLOPE_CANDIDATES if candidates is None else candidates)
    check_integer("The number of SLOPE candidates", len(caps), 1, MAX_CANDIDATES)
    clips = {name: parse_constant(name, x) for name, x in (("upper", upper), ("lower", lower)) if x is not None}
    others = {name: check_number(name, value, *RANGES[name]) for name, value in strengths.items() if value is not None}
    return {"candidates": caps} | clips | others


def _unused_constants(constants: dict[str, Any], names: list[str]) -> list[str]:
    used = {
        parameter for name in names if name in catalog.ESTIMATORS for parameter in catalog.ESTIMATORS[name].parameters
    }
    reason = "its estimator needs a reward model, from --predicted-column or --constant-model"
    return [
        no_effect(f"--{name.replace('_', '-')}", reason) for name in RANGES if name in constants and name not in used
    ]


def _reward_range(bound: Any) -> tuple[float, float] | None:
    if bound is None:
        return None
    ends = bound.split(",") if isinstance(bound, str) else bound
    try:
        ends = (
            [float(end) for end in ends]
            if isinstance(ends, list | tuple)
            else [check_number("reward_bound", ends, -math.inf, math.inf)]
        )
    except (TypeError, ValueError):
        ends = []
    low, high = [0.0, *ends][-2:] if len(ends) in (1, 2) else (math.nan, math.nan)
    if not -1e100 <= low <= high <= 1e100:
        raise InputError(f"reward_bound is {bound!r}; give the largest reward, or the smallest and the largest: -1,0.")
    return low, high


def _as_columns(
    log: Any, weights: Any, action_dist: Any, predictions: Any, options: ReadOptions
) -> tuple[Any, ReadOptions, list[str]]:
    """Arrays that were given apart, as one table, with notes on the arguments that this leaves unused."""
    named, notes = {role for role, name in dict(options.columns or {}).items() if name}, []
    if weights is not None:
        notes += [no_effect("columns", "the log is two arrays")] * bool(named)
        log, options = {"reward": log, "weight": weights}, options._replace(columns={"weight": "weight"})
    if action_dist is not None or predictions is not None:
        log = add_obp_columns(log, action_dist, predictions)
        if predictions is None and (options.target is not None or named & {"target", "target_action", "weight"}):
            notes.append(no_effect("action_dist", "another target is given"))
        if predictions is not None and (options.constant_model is not None or "predicted" in named):
            notes.append(no_effect("predictions", "another reward model is given"))
    return log, options, notes
