"""The arguments of a self-tuning estimator, checked."""

import math
from collections.abc import Mapping

from dcips_jax.errors import InputError, check_choice
from dcips_jax.estimators import catalog
from dcips_jax.estimators.functions import ESTIMATE_KEYS
from dcips_jax.estimators.parameters import Parameter
from dcips_jax.grids import DEFAULT_GRID
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.self_tuned.function import SelfTuned
from dcips_jax.kernels.self_tuned.rules import RULES
from dcips_jax.studies.spec.axes import parse_axes

DEFAULT_RULE = "slope"
MAX_CANDIDATES = 2**12  # SLOPE compares every two.

_REFERENCES = [name for name, each in catalog.ESTIMATORS.items() if each.is_made_of_means and not each.parameters]


def self_tuned(estimator: Estimator, grid: object, rule: object, reference: object) -> SelfTuned:
    if not isinstance(grid, Mapping) or not grid:
        raise InputError(f'A rule needs a grid, such as {{"upper": "1:100:8"}}, and was given {grid!r}.')

    axes = parse_axes(estimator, {**_missing_clips(estimator), **grid})
    count = math.prod(map(len, axes.values()))
    if count > MAX_CANDIDATES:
        raise InputError(f"The grid has {count:,} cells, and a rule chooses among at most {MAX_CANDIDATES:,}.")
    for name in axes:
        if name in ESTIMATE_KEYS:
            raise InputError(f"The result has an entry called {name} already; rename that parameter.")

    if reference is None:
        reference = "dr" if estimator.needs_model else "ips"
    return SelfTuned(
        estimator=estimator,
        axes=axes,
        rule=check_choice("rule", rule, RULES),
        reference=Estimator.built_in(check_choice("reference", reference, _REFERENCES)),
    )


def _missing_clips(estimator: Estimator) -> dict[str, str]:
    """Without these, a built-in would choose its U or its L by a rule of its own."""
    clips = [each.keyword for each in estimator.parameters.values() if each in (Parameter.UPPER, Parameter.LOWER)]
    return {keyword: DEFAULT_GRID for keyword in clips if estimator.constants.get(keyword) is None}
