"""Turn a sweep's sums into its table, and what it has kept into an array."""

import numpy as np

from dcips_jax.engine.checkpoints import Checkpoint
from dcips_jax.kernels import moments, problems
from dcips_jax.kernels.grid import Axes
from dcips_jax.kernels.measures import Measures
from dcips_jax.kernels.problems import GroupSums
from dcips_jax.kernels.sweep.cells import ClipCells
from dcips_jax.studies.montecarlo import reliability
from dcips_jax.studies.montecarlo.plan import SettingTables
from dcips_jax.studies.spec.study import grid_table
from dcips_jax.theory.values import Truth


def sweep_tables(axes: Axes, measures: Measures, state: Checkpoint) -> SettingTables:
    """One setting's row for each cell. The errors of the bias and the MSE include that of the true value."""
    truth = Truth.from_fixed(state.fixed)
    centre = state.fixed["centre"]
    with np.errstate(invalid="ignore"):
        if "powers" in state.sums:  # Only `FunctionCells` sums under this name.
            shape = tuple(map(len, axes.values()))
            central = moments.central_moments(state.sums["powers"], state.done, centre, truth)
            by_cell = moments.columns_of(central, state.done, truth)
            columns = {name: values.reshape(shape) for name, values in by_cell.items()}
            jumps = reliability.saved_jumps(state.fixed)
        else:
            columns = moments.clip_statistics(state.sums, state.done, centre, truth)
            jumps = reliability.saved_jumps(state.fixed, uppers=len(axes["upper"]))
        columns |= measures.columns(state.sums, state.done, state.fixed, columns["mse"])

        values = problems.mean_truth(state.fixed, state.done)
        groups = GroupSums.among(state.sums)
        if groups is not None:
            columns["mean"] = columns["bias"] + values.target_value
            columns |= _errors_over_problems(groups, columns["bias"])

    constants = {"target_value": values.target_value, "logging_value": values.logging_value, "repetitions": state.done}
    table = grid_table(axes, columns | constants)
    return SettingTables(table=reliability.with_reliable(table, jumps, state.fixed), jumps=jumps)


def kept_estimates(axes: Axes, states: list[Checkpoint], is_hard_clip: bool) -> np.ndarray:
    """Shaped (settings, repetitions, *the grid). Where an unfinished setting is behind the others, they are NaN."""
    shape = tuple(map(len, axes.values()))
    estimates = np.full((len(states), max(state.done for state in states), *shape), np.nan)
    for of_setting, state in zip(estimates, states, strict=True):
        start = 0
        for piece in state.kept:
            rows = piece["rows"]
            if is_hard_clip:
                rows = ClipCells(upper=axes["upper"], lower=axes["lower"]).estimates(rows)
            of_setting[start : start + len(rows)] = rows.reshape(len(rows), *shape)
            start += len(rows)
    return estimates


def _errors_over_problems(groups: GroupSums, bias: np.ndarray) -> dict[str, np.ndarray]:
    """The standard errors of the moments, with problems as the independent units. They broadcast to the grid."""
    errors = groups.terms["error"].reshape(-1, *bias.shape)
    squares = groups.terms["square"].reshape(errors.shape)
    target_values = groups.terms["target_value"].reshape(-1, *[1] * bias.ndim)
    columns = {
        "mean_se": groups.error(errors + target_values),
        "bias_se": groups.error(errors),
        "variance_se": groups.variance_error(bias),
        "mse_se": groups.error(squares),
    }
    if "capped_square" in groups.terms:
        capped_squares = groups.terms["capped_square"][:, :, None]
        columns["cips_mse_se"] = groups.error(capped_squares)
        columns["mse_minus_cips_se"] = groups.error(squares - capped_squares)
    return columns
