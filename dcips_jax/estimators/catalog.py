"""Every built-in estimator. An entry here makes one available to `evaluate`, `compare` and `sweep`."""

from collections.abc import Iterable
from typing import TypeVar

from dcips_jax.errors import check_choice
from dcips_jax.estimators import automatic, clipping, likelihood, modelled, pareto, rivals, slope, soft, tuned_rule
from dcips_jax.estimators.estimator import Estimator, Shown
from dcips_jax.estimators.parameters import Parameter

T = TypeVar("T")

# Tables list them in this order.
_ENTRIES = (
    Estimator(
        name="ips",
        statistic=clipping.unclipped,
        function=clipping.ips,
        shown=Shown.ALWAYS,
        ignores_padding=True,
    ),
    Estimator(name="snips", statistic=rivals.snips, shown=Shown.ALWAYS),
    Estimator(
        name="cips",
        statistic=clipping.capped,
        function=clipping.cips,
        parameters=(Parameter.UPPER,),
        shown=Shown.ALWAYS,
        ignores_padding=True,
    ),
    Estimator(
        name="dcips",
        statistic=clipping.clipped,
        function=clipping.dcips,
        parameters=(Parameter.UPPER, Parameter.LOWER),
        shown=Shown.ALWAYS,
        ignores_padding=True,
        revision=2,
    ),
    Estimator(name="auto", procedure=automatic.procedure, shown=Shown.ALWAYS, revision=2),
    Estimator(name="beta_ips", statistic=rivals.beta_ips, shown=Shown.ALWAYS),
    Estimator(name="truncated", statistic=rivals.truncated, shown=Shown.ALWAYS),
    Estimator(
        name="subgaussian",
        statistic=rivals.subgaussian,
        parameters=(Parameter.SUBGAUSSIAN_LAMBDA,),
        shown=Shown.ALWAYS,
    ),
    Estimator(
        name="log_smoothing",
        statistic=rivals.log_smoothing,
        parameters=(Parameter.SMOOTHING_LAMBDA,),
        shown=Shown.ALWAYS,
    ),
    Estimator(
        name="cips_slope",
        procedure=slope.procedure,
        parameters=(Parameter.SLOPE_CANDIDATES,),
        shown=Shown.IN_EVALUATE,
    ),
    Estimator(name="tuned", procedure=tuned_rule.procedure),
    Estimator(name="capped_snips", statistic=rivals.capped_snips),
    Estimator(name="snips_pooled", statistic=rivals.snips_pooled, shown=Shown.FOR_RANKINGS),
    Estimator(name="snips_slate", statistic=rivals.snips_slate, shown=Shown.FOR_SLATES),
    Estimator(name="dm", statistic=modelled.direct, shown=Shown.ALWAYS, needs_model=True),
    Estimator(name="dr", statistic=modelled.doubly_robust, shown=Shown.ALWAYS, needs_model=True),
    Estimator(
        name="switch",
        statistic=modelled.switch,
        parameters=(Parameter.SWITCH_THRESHOLD,),
        shown=Shown.ALWAYS,
        needs_model=True,
    ),
    Estimator(
        name="shrinkage",
        statistic=modelled.shrinkage,
        parameters=(Parameter.SHRINKAGE_LAMBDA,),
        shown=Shown.ALWAYS,
        needs_model=True,
    ),
    Estimator(
        name="dr_dcips",
        statistic=modelled.doubly_robust_clipped,
        parameters=(Parameter.UPPER, Parameter.LOWER),
        shown=Shown.ALWAYS,
        needs_model=True,
    ),
    Estimator(
        name="soft_dcips",
        function=soft.soft_dcips,
        parameters=(Parameter.UPPER, Parameter.LOWER, Parameter.TEMPERATURE, Parameter.VARIANT),
        ignores_padding=True,
    ),
    Estimator(name="empirical_likelihood", function=likelihood.empirical_likelihood),
    Estimator(name="psis", function=pareto.psis),
)


def by_name(entries: Iterable[Estimator]) -> dict[str, Estimator]:
    """Refuses two estimators of one name, and a parameter that no estimator takes."""
    named: dict[str, Estimator] = {}
    unused = set(Parameter)
    for estimator in entries:
        if estimator.name in named:
            raise TypeError(f"The catalogue has two estimators called {estimator.name}.")
        named[estimator.name] = estimator
        unused -= set(estimator.parameters)
    if unused:
        raise TypeError(f"No estimator in the catalogue takes {unused.pop()}; add one, or remove the parameter.")
    return named


ESTIMATORS = by_name(_ENTRIES)


def names() -> list[str]:
    """The estimators that can run with no parameter given."""
    return [name for name, each in ESTIMATORS.items() if each.is_made_of_means or not each.required_by_function]


def find(name: object) -> Estimator:
    """One of `names`."""
    return ESTIMATORS[check_choice("estimator", name, names())]


def defaults(*occasions: Shown, has_model: bool) -> list[str]:
    """The estimators of a table that names none: those that are shown always, or on these occasions."""
    shown = [each for each in ESTIMATORS.values() if each.shown in (Shown.ALWAYS, *occasions)]
    return [each.name for each in shown if has_model or not each.needs_model]


def expand(requested: str | Iterable[T]) -> list[T | str]:
    """The entries of a list, or of text such as "snips,auto".

    "all" stands for those that are shown always or on request, and that need no model and no parameter.
    """
    entries = [name.strip() for name in requested.split(",")] if isinstance(requested, str) else requested
    everything = [name for name in defaults(Shown.ON_REQUEST, has_model=False) if name in names()]
    expanded: list[T | str] = []
    for entry in entries:
        if entry == "all":
            expanded += everything
        else:
            expanded.append(entry)
    return expanded


def revisions(estimators: Iterable[object]) -> dict[str, int]:
    """The revision of each built-in among these. A name that this release lacks counts as revision 1."""
    built_in = [estimator for estimator in estimators if isinstance(estimator, str)]
    return {name: ESTIMATORS[name].revision if name in ESTIMATORS else 1 for name in built_in}
