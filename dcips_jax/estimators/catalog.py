"""Every built-in estimator. An entry here makes one a function of `dc.estimators`, and a name in studies."""

from collections.abc import Iterable
from typing import TypeVar

from dcips_jax.errors import check_choice
from dcips_jax.estimators import (
    automatic,
    clipping,
    likelihood,
    modelled,
    pareto,
    policy_rivals,
    rivals,
    slope,
    soft,
    tuned_rule,
)
from dcips_jax.estimators.definition import Definition, Shown
from dcips_jax.estimators.parameters import Parameter

T = TypeVar("T")

# Tables list them in this order.
_ENTRIES = (
    Definition(
        name="ips",
        about="Inverse propensity scoring: the mean of reward x weight.",
        statistic=clipping.unclipped,
        function=clipping.ips,
        shown=Shown.ALWAYS,
        ignores_padding=True,
    ),
    Definition(
        name="snips",
        about="Self-normalised IPS: the mean of reward x weight, over the mean weight.",
        statistic=rivals.snips,
        shown=Shown.ALWAYS,
    ),
    Definition(
        name="cips",
        about="IPS with capped weights. Without `upper`, SLOPE chooses the cap.",
        statistic=clipping.capped,
        function=clipping.cips,
        parameters=(Parameter.UPPER,),
        shown=Shown.ALWAYS,
        ignores_padding=True,
    ),
    Definition(
        name="dcips",
        about="IPS with weights that are capped at `upper` and floored at 1 / `lower`.",
        statistic=clipping.clipped,
        function=clipping.dcips,
        parameters=(Parameter.UPPER, Parameter.LOWER),
        shown=Shown.ALWAYS,
        ignores_padding=True,
        revision=5,
    ),
    Definition(
        name="auto",
        about="Capped weights, and a fitted baseline for what is missing. See `auto_estimate`.",
        procedure=automatic.procedure,
        shown=Shown.ALWAYS,
        revision=5,
    ),
    Definition(
        name="beta_ips",
        about="IPS with the constant baseline of least variance.",
        statistic=rivals.beta_ips,
        shown=Shown.ALWAYS,
    ),
    Definition(
        name="truncated",
        about="IPS with weights capped at the square root of the number of rounds.",
        statistic=rivals.truncated,
        parameters=(Parameter.RIVAL_UPPER,),
        shown=Shown.ALWAYS,
    ),
    Definition(
        name="subgaussian",
        about="IPS with the weights w / (1 - lambda + lambda w).",
        statistic=rivals.subgaussian,
        parameters=(Parameter.SUBGAUSSIAN_LAMBDA,),
        shown=Shown.ALWAYS,
    ),
    Definition(
        name="log_smoothing",
        about="The mean of log(1 + lambda w r) / lambda, for rewards scaled to at most 1.",
        statistic=rivals.log_smoothing,
        parameters=(Parameter.SMOOTHING_LAMBDA,),
        shown=Shown.ALWAYS,
    ),
    Definition(
        name="cips_slope",
        about="IPS with the cap that SLOPE chooses.",
        procedure=slope.procedure,
        parameters=(Parameter.SLOPE_CANDIDATES,),
        shown=Shown.IN_EVALUATE,
    ),
    Definition(
        name="tuned",
        about="`auto` with a cap that falls as rewards get rarer, and constants that `tune` found.",
        procedure=tuned_rule.procedure,
        parameters=(Parameter.CAP_FACTOR, Parameter.BALANCE_POWER, Parameter.BOLDNESS, Parameter.EVIDENCE),
        shown=Shown.IN_ALL,
        revision=3,
    ),
    Definition(
        name="capped_snips",
        about="SNIPS with capped weights. By default the cap is the cube root of the number of rounds.",
        statistic=rivals.capped_snips,
        parameters=(Parameter.RIVAL_UPPER,),
        shown=Shown.IN_ALL,
    ),
    Definition(
        name="snips_pooled",
        about="For rankings: IPS over the mean weight of all positions together.",
        statistic=rivals.snips_pooled,
        shown=Shown.FOR_RANKINGS,
    ),
    Definition(
        name="snips_slate",
        about="For slates: IPS over the mean pseudo-inverse weight.",
        statistic=rivals.snips_slate,
        shown=Shown.FOR_SLATES,
    ),
    Definition(
        name="dm",
        about="The direct method: the reward model's value of the target policy.",
        statistic=modelled.direct,
        shown=Shown.ALWAYS,
        needs_model=True,
    ),
    Definition(
        name="dr",
        about="Doubly robust: the direct method, plus IPS of the model's residuals.",
        statistic=modelled.doubly_robust,
        shown=Shown.ALWAYS,
        needs_model=True,
    ),
    Definition(
        name="switch",
        about="Doubly robust, without the residuals whose weight is above a threshold.",
        statistic=modelled.switch,
        parameters=(Parameter.SWITCH_THRESHOLD,),
        shown=Shown.ALWAYS,
        needs_model=True,
    ),
    Definition(
        name="shrinkage",
        about="Doubly robust, with the weights lambda w / (w^2 + lambda).",
        statistic=modelled.shrinkage,
        parameters=(Parameter.SHRINKAGE_LAMBDA,),
        shown=Shown.ALWAYS,
        needs_model=True,
    ),
    Definition(
        name="dr_dcips",
        about="Doubly robust, with the weights of dcIPS.",
        statistic=modelled.doubly_robust_clipped,
        parameters=(Parameter.UPPER, Parameter.LOWER),
        shown=Shown.ALWAYS,
        needs_model=True,
        revision=3,
    ),
    Definition(
        name="soft_dcips",
        about="dcIPS with `soft_clip` in place of the hard clip.",
        function=soft.soft_dcips,
        parameters=(Parameter.UPPER, Parameter.LOWER, Parameter.TEMPERATURE, Parameter.VARIANT),
        ignores_padding=True,
    ),
    Definition(
        name="empirical_likelihood",
        about="The estimate under the likeliest probabilities of rounds that give a mean weight of 1.",
        function=likelihood.empirical_likelihood,
        shown=Shown.IN_ALL,
    ),
    Definition(
        name="psis",
        about="SNIPS with its largest weights smoothed by a fitted Pareto tail.",
        function=pareto.psis,
        shown=Shown.IN_ALL,
    ),
    Definition(
        name="cab",
        about="Continuous adaptive blending: capped IPS, and the reward model for what the cap removes.",
        function=policy_rivals.cab,
        parameters=(Parameter.CAB_THRESHOLD,),
        needs_model=True,
    ),
    Definition(
        name="clipped_propensity",
        about="IPS with each logging propensity raised to at least `least`.",
        function=policy_rivals.clipped_propensity,
        parameters=(Parameter.LEAST,),
    ),
    Definition(
        name="sndr",
        about="Self-normalised doubly robust: the direct method, plus SNIPS of the model's residuals.",
        statistic=modelled.self_normalised,
        needs_model=True,
    ),
    Definition(
        name="implicit_exploration",
        about="IPS with the weights target / (logging + gamma).",
        function=policy_rivals.implicit_exploration,
        parameters=(Parameter.EXPLORATION_GAMMA,),
    ),
    Definition(
        name="exponential_smoothing",
        about="IPS with the weights target / logging^alpha.",
        function=policy_rivals.exponential_smoothing,
        parameters=(Parameter.SMOOTHING_ALPHA,),
    ),
    Definition(
        name="log_sum_exp",
        about="-log(mean(exp(-lambda w r))) / lambda, which leans towards the smallest w r.",
        statistic=rivals.log_sum_exp,
        parameters=(Parameter.LSE_LAMBDA,),
    ),
    Definition(
        name="logarithmic_smoothing",
        about="The mean of log(1 + lambda w r) / lambda, as published. It is NaN if any 1 + lambda w r is not above 0.",
        statistic=rivals.logarithmic_smoothing,
        parameters=(Parameter.SMOOTHING_LAMBDA,),
    ),
)


def by_name(entries: Iterable[Definition]) -> dict[str, Definition]:
    """Refuses two estimators of one name, and a parameter that no estimator takes."""
    named: dict[str, Definition] = {}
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


def find(name: object) -> Definition:
    """One of `names`."""
    return ESTIMATORS[check_choice("estimator", name, names())]


def defaults(*also_shown: Shown, has_model: bool) -> list[str]:
    """The estimators of a table that names none: those that are shown always, or in these cases."""
    shown = [each for each in ESTIMATORS.values() if each.shown in (Shown.ALWAYS, *also_shown)]
    return [each.name for each in shown if has_model or not each.needs_model]


def expand(requested: str | Iterable[T]) -> list[T | str]:
    """The entries of a list, or of text such as "snips,auto". "all" stands for a fixed group that needs no model."""
    entries = [name.strip() for name in requested.split(",")] if isinstance(requested, str) else requested
    everything = defaults(Shown.IN_ALL, has_model=False)
    expanded: list[T | str] = []
    for entry in entries:
        if entry == "all":
            expanded += everything
        else:
            expanded.append(entry)
    return expanded
