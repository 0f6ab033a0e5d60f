"""Every estimator by name, for `sweep`, `compare` and `evaluate`.

To add one, write a function of `(rewards, weights, **parameters)` and list it in `FUNCTIONS`. One that is a
function of means can go in `ESTIMATORS` instead; it then gets an interval, and works on any log.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from dcips_jax.backend import interpreter
from dcips_jax.errors import InputError
from dcips_jax.estimators import rivals, selection
from dcips_jax.estimators.auto import AUTO
from dcips_jax.estimators.clipping import cips, clip, dcips, ips
from dcips_jax.estimators.likelihood import empirical_likelihood
from dcips_jax.estimators.pareto import psis
from dcips_jax.estimators.slope import SLOPE
from dcips_jax.estimators.soft import soft_dcips
from dcips_jax.estimators.tuned import TUNED
from dcips_jax.inference.fitting import Blocks, Procedure, Rounds, fit
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.tuning import Tuning, given_or


def _clipped(log: Rounds, upper: Any, lower: Any = math.inf) -> rivals.Reported:
    return log.mean_term(log.rewards * clip(log.weights, upper, lower)), {"upper": upper, "lower": lower}


NO_INTERVAL = float("nan")  # Known by identity, apart from any NaN that an estimator returns.
_BOTH = ("upper", "lower")

ESTIMATORS: dict[str, Procedure] = {
    "ips": Procedure(lambda log, tuning: _clipped(log, math.inf)),
    "snips": Procedure(rivals.snips),
    "cips": Procedure(lambda log, tuning: _clipped(log, tuning.upper), parameters=("upper",)),
    "dcips": Procedure(lambda log, tuning: _clipped(log, tuning.upper, tuning.lower), parameters=_BOTH),
    "auto": AUTO,
    "beta_ips": Procedure(rivals.beta_ips),
    "truncated": Procedure(lambda log, tuning: _clipped(log, log.scale.rounds**0.5)),
    "subgaussian": Procedure(rivals.subgaussian, parameters=("subgaussian_lambda",)),
    "log_smoothing": Procedure(rivals.log_smoothing, parameters=("smoothing_lambda",)),
    "cips_slope": SLOPE,
    "tuned": TUNED,
    "capped_snips": Procedure(rivals.capped_snips),
    "snips_pooled": Procedure(rivals.snips_pooled),
    "snips_slate": Procedure(rivals.snips_slate),
    "dm": Procedure(rivals.direct, needs_model=True),
    "dr": Procedure(rivals.doubly_robust, needs_model=True),
    "switch": Procedure(rivals.switch, needs_model=True, parameters=("switch_threshold",)),
    "shrinkage": Procedure(rivals.shrinkage, needs_model=True, parameters=("shrinkage_lambda",)),
    "dr_dcips": Procedure(selection.doubly_robust_clipped, needs_model=True, parameters=_BOTH),
}

#: Functions of one position's whole arrays. Each returns an estimate, or `(estimate, low, high)`.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "ips": ips,
    "cips": cips,
    "dcips": dcips,
    "soft_dcips": soft_dcips,
    "empirical_likelihood": empirical_likelihood,
    "psis": psis,
}

GENERAL = ("ips", "snips", "cips", "dcips", "auto", "beta_ips", "truncated", "subgaussian", "log_smoothing")
WITH_MODEL = tuple(name for name, estimator in ESTIMATORS.items() if estimator.needs_model)
#: Every estimator that needs no reward model and no list, once.
FIELD = (*GENERAL, "tuned", "capped_snips", "empirical_likelihood", "psis")
NEED_FULL_LISTS = ("empirical_likelihood", "psis")  # They cannot leave padding out.

#: Raise an estimator's revision, or that of "lift", when its definition changes, so that saved sums are never mixed
#: with new ones. Whatever is not listed is at revision 1.
REVISIONS = {"auto": 2, "dcips": 2}


def revisions(estimators: Iterable[object], lift: bool = False) -> dict[str, int]:
    """The revision of each built-in among the estimators, and of the lift if it is wanted."""
    defined = [estimator for estimator in estimators if isinstance(estimator, str)]
    if lift:
        defined.append("lift")
    return {name: REVISIONS.get(name, 1) for name in defined}


def names() -> list[str]:
    """The estimators that can run with no parameter given."""
    return list(ESTIMATORS | {name: None for name, function in FUNCTIONS.items() if not parameters_of(function)[0]})


def parameters_of(function: Callable[..., Any]) -> tuple[list[str], list[str] | None]:
    """The parameters after rewards and weights: those required, and all of them (None if it takes any)."""
    try:
        listed = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [], None
    named = [
        parameter for parameter in listed[2:] if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in listed)
    required = [parameter.name for parameter in named if parameter.default is parameter.empty]
    return required, None if takes_any else [parameter.name for parameter in named]


def estimate(
    source: Blocks, wanted: Sequence[str], tuning: Tuning, extra: Sequence[Procedure] = ()
) -> dict[Any, Estimate]:
    """The named `ESTIMATORS`, and any `extra` ones under their own key, in as few passes as they allow.

    Without a cap, `cips` is SLOPE. `dcips` and `dr_dcips` choose whichever constants are not given.
    """
    chosen = [
        name for name in wanted if name in ("dcips", "dr_dcips") and (tuning.upper is None or tuning.lower is None)
    ]
    direct = {name: ESTIMATORS[name] for name in [*wanted, *["auto"] * bool(chosen)] if name not in chosen}
    if "cips" in direct and tuning.upper is None:
        direct["cips"] = SLOPE
    distinct = list(dict.fromkeys([*direct.values(), *extra]))
    found: dict[Any, Estimate] = dict(zip(distinct, fit(source, distinct, tuning), strict=True))
    found |= {name: found[estimator] for name, estimator in direct.items()}

    if chosen:
        choice = selection.choose(source, found["auto"].value, tuning)
        found["dcips"] = _chosen_dcips(choice, found["auto"], tuning)
        if "dr_dcips" in chosen:
            (found["dr_dcips"],) = fit(source, [ESTIMATORS["dr_dcips"]], tuning._replace(chosen=choice))
    return {key: found[key] for key in [*wanted, *extra]}


@interpreter.small
def _chosen_dcips(choice: selection.Choice, auto: Estimate, tuning: Tuning) -> Estimate:
    """Chosen constants aim at auto's value, so they inherit its noise and its interval."""
    value, (cap, floor) = choice.value, choice.constants
    low, high = jnp.minimum(auto.low, value), jnp.maximum(auto.high, value)
    return Estimate(value, low, high, cap, given_or(tuning.lower, 1 / floor))


def call(function: Callable[..., Any], *arrays: Array, **parameters: Any) -> Estimate:
    """A plain function's result as an `Estimate`. If it gives no interval, both ends are `NO_INTERVAL`."""
    result = function(*arrays, **parameters)
    row = tuple(result) if isinstance(result, tuple | list) else (result, NO_INTERVAL, NO_INTERVAL)
    if len(row) != 3 or any(item is None or jnp.ndim(item) for item in row):
        raise InputError(f"{function!r} must return one number, or a tuple (estimate, low, high).")
    return Estimate(*row)


def call_by_position(name: str, rewards: Array, weights: Array, **parameters: Any) -> Estimate:
    """One of `FUNCTIONS` on a (rounds, positions) log: the sum over its positions. Lists get no interval."""
    if weights.shape[1] == 1:
        return call(FUNCTIONS[name], rewards[:, 0], weights[:, 0], **parameters)
    values = jax.vmap(lambda *columns: call(FUNCTIONS[name], *columns, **parameters).value, 1)(rewards, weights)
    return Estimate(values.sum(), NO_INTERVAL, NO_INTERVAL)
