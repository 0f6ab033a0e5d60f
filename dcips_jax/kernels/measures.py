"""Further measures of an estimator's errors. Each is a sum over repetitions, so chunks merge and memory is fixed.

An error is an estimate less the target's true value. The measures are:

    mae           the mean of |error|;
    overestimate  the share of errors above 0;
    misrank       the share of logs whose estimate, set beside the log's mean reward, prefers the worse policy;
    q05, q97.5    and so on: a quantile of the errors, in percent.

`fixed` is what a run settles before its repetitions, and saves beside its sums: the true values, and the bins.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dcips_jax.backend.arrays import AnyArray
from dcips_jax.errors import InputError, check_choice
from dcips_jax.kernels import histograms
from dcips_jax.kernels.moments import standard_error
from dcips_jax.kernels.problems import GroupSums, LogTruths, problem_count
from dcips_jax.theory.values import Truth

MAX_QUANTILE_CELLS = 2**14
_PILOT = 256  # Repetitions that place the histogram's bins.

#: The entries of `fixed` that `Measures.sums` reads.
BINS = ("bin_location", "bin_width", "pilot_quantiles")

_MEANS = ("mae", "overestimate", "misrank")

# A run folder stores the names that a group stands for. So a group never changes, or its command would not resume.
_GROUPS = {
    "quantiles": ("q05", "q50", "q95"),
    "all": ("mae", "overestimate", "misrank", "q05", "q50", "q95"),
}
_QUANTILE_NAME = re.compile(
    r"""q(
        0[1-9] | [1-9]\d      # A whole percentage has two digits: q05, q95.
        | \d\d?\.\d*[1-9]     # Any other has no zero at its end: q2.5, q99.9.
    )""",
    re.VERBOSE,
)

_ESTIMATE_ROUNDING = 1e-5  # Relative. An estimate this near the log's mean reward prefers neither policy.
_TRUTH_ROUNDING = 1e-7  # Relative.
_TRUTH_ERRORS = 4  # True values within this many standard errors of each other count as equal.


def parse_measures(given: object) -> tuple[str, ...]:
    """Read the measures' names from a list, or from a text such as `"mae,q05"`. True stands for "all"."""
    names: list[str] = []
    for name in _as_list(given):
        if str(name) in _GROUPS:
            names.extend(_GROUPS[str(name)])
        elif _is_quantile(str(name)):
            names.append(str(name))
        else:
            names.append(check_choice("measure", name, [*_MEANS, *_GROUPS["quantiles"], *_GROUPS]))
    return tuple(dict.fromkeys(names))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Measures:
    """The measures that a study was asked for."""

    names: tuple[str, ...]

    @property
    def quantiles(self) -> list[str]:
        return [name for name in self.names if _is_quantile(name)]

    @property
    def pilot_logs(self) -> int:
        """One log gives the centre of the moments."""
        return _PILOT if self.quantiles else 1

    @property
    def column_names(self) -> list[str]:
        return [_column_of(name) for name in self.names]

    def are_among(self, sums: Mapping[str, np.ndarray]) -> bool:
        """Whether these sums have what the measures need. Those of a comparison that began without them do not."""
        return all(("histogram" if _is_quantile(name) else name) in sums for name in self.names)

    def check_size(self, cells: int) -> None:
        if self.quantiles and cells > MAX_QUANTILE_CELLS:
            raise InputError(
                f"Quantiles keep a histogram for each of {cells:,} cells and the limit is {MAX_QUANTILE_CELLS:,}; "
                "use a smaller grid, or other measures."
            )

    def place_bins(self, estimates: np.ndarray, truths: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The bins' entries in `fixed`, from the estimates of the first repetitions, shaped (repetitions, cells).

        A histogram for each problem would be too large. How often its errors are below the pilot's quantiles shows
        how alike they are.
        """
        errors = estimates - np.asarray(LogTruths.of(truths, 0, len(estimates)).target_value)[:, None]
        bins = histograms.place_bins(errors)
        fixed = {"bin_location": np.asarray(bins.location), "bin_width": np.asarray(bins.width)}
        if problem_count(truths) is not None:
            fixed["pilot_quantiles"] = np.quantile(errors, list(map(_level, self.quantiles)), axis=0)
        return fixed

    def sums(
        self, estimates: Array, mean_rewards: Array, live: Array, truths: LogTruths, fixed: dict[str, Array]
    ) -> dict[str, AnyArray]:
        """Sum each measure's terms over the repetitions that are `live`.

        `estimates` is (repetitions, cells). `mean_rewards`, one for each log, and `live` are (repetitions,).
        """
        errors = estimates - truths.target_value[:, None]
        terms = {
            "mae": jnp.abs(errors),
            "overestimate": errors > 0,
            "misrank": _prefers_worse_policy(estimates, mean_rewards[:, None], truths.lift[:, None]),
        }
        wanted = {name: term for name, term in terms.items() if name.removesuffix("_square") in self.names}

        sums: dict[str, AnyArray] = {name: jnp.where(live[:, None], term, 0).sum(0) for name, term in wanted.items()}
        if "pilot_quantiles" in fixed:
            for name, quantile in zip(self.quantiles, fixed["pilot_quantiles"], strict=True):
                wanted[name] = errors <= quantile[None]
        sums |= truths.group_sums(wanted, live)
        if self.quantiles:
            sums["histogram"] = histograms.count_errors(errors, live, _saved_bins(fixed))
        return sums

    def columns(
        self, sums: dict[str, np.ndarray], count: int, fixed: dict[str, np.ndarray], mse: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Each measure and its standard error, shaped like `mse`. They are NaN wherever the MSE is not finite."""
        truth = Truth.from_fixed(fixed)
        groups = GroupSums.among(sums)

        columns = {}
        for name in self.names:
            if _is_quantile(name):
                value, error = histograms.quantile(sums["histogram"], _level(name), _saved_bins(fixed))
                if groups is None:
                    error = np.hypot(error, truth.target_value_se)
                else:
                    error = error * _widening(groups, name, count)
            else:
                value, error = _mean_and_error(name, sums, count, mse, truth)
                if groups is not None:
                    error = np.where(np.isnan(value), np.nan, groups.error(groups.terms[name]))

            column = _column_of(name)
            columns[column] = _unless_failed(value, mse)
            columns[f"{column}_se"] = _unless_failed(error, mse)
        return columns


def _saved_bins(fixed: Mapping[str, AnyArray]) -> histograms.ErrorBins:
    return histograms.ErrorBins(location=fixed["bin_location"], width=fixed["bin_width"])


def _as_list(given: object) -> Sequence[object]:
    if given is True:
        return ["all"]
    if isinstance(given, str):
        return [name.strip() for name in given.split(",")]
    if not given:
        return []
    if not isinstance(given, list | tuple):
        raise InputError(f"measures is {given!r}; give a list such as ['mae', 'q95'], or 'all'.")
    return given


def _is_quantile(name: str) -> bool:
    return _QUANTILE_NAME.fullmatch(name) is not None


def is_column_of_measure(column: str) -> bool:
    return column in _MEANS or _is_quantile(column.removeprefix("error_"))


def _column_of(name: str) -> str:
    return f"error_{name}" if _is_quantile(name) else name


def _level(quantile: str) -> float:
    return float(quantile.removeprefix("q")) / 100


def _widening(groups: GroupSums, quantile: str, count: int) -> np.ndarray:
    """The error of the share of logs below the pilot's quantile, over what it would be if they were independent."""
    share = groups.terms[quantile].sum(0) / count
    if_independent = standard_error(share * (1 - share), count)
    found = groups.error(groups.terms[quantile])
    return np.divide(found, if_independent, out=np.ones_like(found), where=if_independent != 0)


def _prefers_worse_policy(estimates: Array, mean_rewards: Array, true_lift: AnyArray) -> Array:
    estimated_lift = estimates - mean_rewards
    margin = estimated_lift * jnp.sign(true_lift)
    is_tied = jnp.abs(margin) <= _ESTIMATE_ROUNDING * jnp.abs(mean_rewards)
    return (margin < 0) & ~is_tied


def _mean_and_error(
    name: str, sums: dict[str, np.ndarray], count: int, mse: np.ndarray, truth: Truth
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of a measure's term t, and its standard error, from Var(t) = E[t^2] - E[t]^2. Both are (cells,)."""
    mean = sums[name].ravel() / count
    if name == "misrank" and _policies_are_tied(truth):
        # Policies of equal value have no wrong order.
        mean = np.full_like(mean, np.nan)

    # A term that is 0 or 1 is its own square. Any other has the sum "NAME_square", unless it is the error's size.
    mean_square = mean
    if name == "mae":
        mean_square = mse.ravel()
    elif f"{name}_square" in sums:
        mean_square = sums[f"{name}_square"].ravel() / count
    return mean, standard_error(mean_square - mean**2, count)


def _policies_are_tied(truth: Truth) -> bool:
    lift_error = np.hypot(truth.target_value_se, truth.logging_value_se)
    tolerance = _TRUTH_ERRORS * lift_error + _TRUTH_ROUNDING * abs(truth.logging_value)
    return abs(truth.lift) <= tolerance


def _unless_failed(values: np.ndarray, mse: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(mse), values.reshape(mse.shape), np.nan)
