"""`self_tuning`: any estimator, with its constants chosen from each log by one of the field's rules."""

from collections.abc import Callable, Mapping

from jax import Array

from dcips_jax.grids import Grid
from dcips_jax.studies.spec.estimators import Spelling, resolve_estimator
from dcips_jax.studies.spec.self_tuned import DEFAULT_RULE, self_tuned


def self_tuning(
    estimator: Spelling, grid: Mapping[str, Grid], rule: str = DEFAULT_RULE, *, reference: str | None = None
) -> Callable[..., dict[str, Array]]:
    """Make an estimator that chooses its constants from each log, among the cells of a grid.

    Args:
        estimator: As for `sweep`. Every rule needs a standard error, so a function of your own must return a 95%
            interval with its estimate.
        grid: The values of each constant, as for `sweep`, in up to 4,096 cells.
        rule: `"slope"` takes the narrowest candidate that agrees with all the wider ones. `"least_mse"` takes the least
            variance plus squared distance from the reference. `"cross_validation"` takes the one that best predicts
            the reference on other rounds, over ten random splits. SLOPE assumes that a narrower candidate is more
            biased, so it does badly on a grid of floors.
        reference: The name of the built-in that stands for the true value, such as `"beta_ips"`. By default it is
            `"dr"` for a built-in that needs a reward model, and otherwise `"ips"`.

    Returns:
        A pure function of `(rewards, weights)`, or of a `Log` if the estimator or the reference needs one. For
        cross-validation it also takes a `key`, which a study gives it. It returns a dict of `"estimate"`, `"low"`,
        `"high"` and each constant that it chose. The 95% interval spans those of the choice and the reference.

    Raises:
        InputError: If an argument cannot be used. A function that lacks an interval is refused when it is first called.

    Example:
        >>> import dcips_jax as dc
        >>> estimator = dc.self_tuning("dcips", {"upper": [1, 2, 10], "lower": [2, "inf"]}, rule="least_mse")
        >>> found = estimator([1, 0, 1, 1], [8, 1, 0.125, 1.5])
        >>> float(found["estimate"]), float(found["upper"]), float(found["lower"])
        (1.0, 2.0, 2.0)
    """
    return self_tuned(resolve_estimator(estimator), grid, rule, reference)
