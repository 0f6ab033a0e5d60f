"""Grids of clipping constants: parsing, validation and size limits."""

from typing import Any

import numpy as np

from dcips_jax.errors import InputError, check_integer

DEFAULT_GRID = "1:100:64"
MAX_AXIS = 2048
MAX_CELLS = 2**21


def parse_grid(name: str, grid: Any, distinct: bool = True) -> np.ndarray:
    """Read a number, a sequence, `"1,2,inf"` or a log-spaced `"start:stop:count"`.

    >>> parse_grid("upper", "1:100:3,inf").tolist()
    [1.0, 10.0, 100.0, inf]
    """
    if isinstance(grid, str):
        items = grid.split(",") if grid.strip() else []
    else:
        items = list(np.atleast_1d(np.asarray(grid, dtype=object)))
    if not items:
        raise InputError(f"The {name} grid is empty; give a list such as 1,2,5,inf or start:stop:count.")
    _check_axis(name, len(items))
    values = np.concatenate([_expand(name, item) for item in items])
    _check_axis(name, values.size)
    check_constants(name, values)
    return np.array(list(dict.fromkeys(values.tolist()))) if distinct else values


def parse_grids(upper: Any, lower: Any) -> tuple[np.ndarray, np.ndarray]:
    """Read both axes of a (U, L) grid."""
    caps, floors = parse_grid("upper", upper), parse_grid("lower", lower)
    if caps.size * floors.size > MAX_CELLS:
        raise InputError(
            f"The grid has {caps.size:,} x {floors.size:,} cells and the limit is {MAX_CELLS:,}; "
            "use fewer values, or split the grid over several runs."
        )
    return caps, floors


def check_constants(name: str, values: Any) -> None:
    """Refuse clipping constants below 1, and NaN."""
    values = np.asarray(values)
    bad = values[~(values >= 1)]
    if bad.size:
        hint = " The floor is 1 / lower, so a floor of 0.5 is lower = 2." if name == "lower" else ""
        raise InputError(f"{name} is {bad.flat[0]:g}; it must be at least 1, or inf for no clipping.{hint}")


def _check_axis(name: str, size: int) -> None:
    if size > MAX_AXIS:
        raise InputError(f"The {name} grid has {size:,} values and the limit is {MAX_AXIS:,}; use fewer.")


def _expand(name: str, item: Any) -> np.ndarray:
    try:
        fields = [float(field) for field in str(item).split(":")]
    except ValueError:
        fields = []
    if len(fields) == 1:
        return np.array(fields)
    if len(fields) != 3:
        raise InputError(f"Cannot read {item!r} in the {name} grid; give a list such as 1,2,5,inf or start:stop:count.")
    check_constants(name, fields[:2])
    if np.inf in fields[:2]:
        raise InputError(f"The range {item!r} needs finite ends; list inf after it, as in 1:100:64,inf.")
    count = check_integer(f"The count of the {name} grid", fields[2], 1, MAX_AXIS)
    return np.geomspace(fields[0], fields[1], count)
