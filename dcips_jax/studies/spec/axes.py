"""The axes of a sweep's grid, checked against what its estimator takes."""

from collections.abc import Mapping

import numpy as np

from dcips_jax.errors import InputError, check_choice, check_number
from dcips_jax.estimators import catalog
from dcips_jax.estimators.parameters import Form, Parameter
from dcips_jax.grids import DEFAULT_GRID, Grid, check_cells, parse_axis, parse_grid
from dcips_jax.kernels.estimator import Estimator
from dcips_jax.kernels.grid import Axes


def parse_axes(estimator: Estimator, grid: Mapping[str, Grid]) -> Axes:
    given = {**_default_grids(estimator), **grid}
    _check_keys(estimator, given)

    axes = {}
    for keyword, values in given.items():
        if keyword in estimator.parameters:
            axes[keyword] = _parse_values(estimator.parameters[keyword], values)
        else:
            axes[keyword] = parse_axis(keyword, values)
    check_cells(axes.values())
    return axes


def _default_grids(estimator: Estimator) -> dict[str, Grid]:
    """A built-in that was given no constant sweeps each clipping constant that its function requires."""
    if estimator.name is None or not estimator.is_plain:
        return {}
    required = catalog.ESTIMATORS[estimator.name].required_by_function
    return {keyword: DEFAULT_GRID for keyword in required if estimator.parameters[keyword].is_clip}


def _parse_values(parameter: Parameter, given: Grid) -> np.ndarray:
    if parameter.is_clip:
        return parse_grid(parameter.keyword, given)

    meaning = parameter.value
    if meaning.form is Form.CAPS:
        raise InputError(f"{parameter.keyword} is one list of caps, and cannot be an axis; give it as a constant.")

    values = parse_axis(parameter.keyword, given)
    if meaning.form is not Form.NUMBER:
        return values
    return np.array([check_number(parameter.keyword, value, meaning.low, meaning.high) for value in values.tolist()])


def _check_keys(estimator: Estimator, grid: Mapping[str, Grid]) -> None:
    name = estimator.label
    signature = estimator.signature
    for keyword in grid:
        if signature.known is None:  # It takes any keyword.
            continue
        if not signature.known:
            raise InputError(f"The grid has {keyword}, but {name} takes no parameter; leave it out.")
        check_choice(f"parameter of {name}:", keyword, signature.known)

    for keyword in signature.required:
        if keyword not in grid:
            raise InputError(f"{name} needs {keyword}; give its values in the grid.")
