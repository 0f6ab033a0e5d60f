"""Several of the catalogue's estimators on one log, in as few passes as they allow."""

from collections.abc import Mapping, Sequence
from typing import cast

from jax.tree_util import Partial
from jax.typing import ArrayLike

from dcips_jax.estimators import catalog, selection
from dcips_jax.estimators.estimator import Given
from dcips_jax.inference.fitting import Blocks, fit
from dcips_jax.inference.intervals import Estimate
from dcips_jax.inference.procedures import Procedure
from dcips_jax.inference.student import Quantiles


def estimate(
    blocks: Blocks,
    names: Sequence[str],
    given: Given,
    quantiles: Quantiles,
    extra: Mapping[str, Procedure] | None = None,
) -> dict[str, Estimate]:
    """The named estimators, which are made of means, and any `extra` procedures that share their passes.

    Without a cap, `cips` is SLOPE. `dcips` and `dr_dcips` choose whichever constants are not given.
    """
    extra = extra or {}
    upper = cast(ArrayLike | None, given.get("upper"))
    lower = cast(ArrayLike | None, given.get("lower"))

    procedures = dict(extra)
    choosing = []
    for name in names:
        if name == "cips" and upper is None:
            procedures["cips_slope"] = catalog.ESTIMATORS["cips_slope"].make_procedure(given)
        elif name in ("dcips", "dr_dcips") and (upper is None or lower is None):
            procedures["auto"] = catalog.ESTIMATORS["auto"].make_procedure(given)
            choosing.append(name)
        else:
            procedures[name] = catalog.ESTIMATORS[name].make_procedure(given)
    found = dict(zip(procedures, fit(blocks, list(procedures.values()), quantiles), strict=True))

    if "cips" in names and upper is None:
        found["cips"] = found["cips_slope"]
    if choosing:
        choice = selection.choose(blocks, found["auto"].value, upper, lower)
        found["dcips"] = selection.chosen_dcips(choice, found["auto"], blocks.summary)
        if "dr_dcips" in choosing:
            procedure = Procedure.of(Partial(selection.chosen_doubly_robust, choice=choice))
            (found["dr_dcips"],) = fit(blocks, [procedure], quantiles)
    return {name: found[name] for name in [*names, *extra]}
