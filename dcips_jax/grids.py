"""Grids of clipping constants and other parameters: parsing, validation and size limits."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dcips_jax.errors import InputError, check_integer

DEFAULT_GRID = "1:100:64"
MAX_AXIS = 2048
MAX_CELLS = 2**21

#: A number, a sequence or an array of them, `"1,2,inf"`, or a log-spaced `"start:stop:count"`.
Grid = str | float | Sequence[str | float] | ArrayLike


def parse_grid(name: str, grid: Any, distinct: bool = True, constants: bool = True) -> np.ndarray:
    """Read a number, a sequence, `"1,2,inf"` or a log-spaced `"start:stop:count"`.

    Clipping `constants` must be at least 1; other values may be any number.

    >>> parse_grid("upper", "1:100:3,inf").tolist()
    [1.0, 10.0, 100.0, inf]
    """
    items = _items(name, grid)
    values = np.concatenate([_expand(name, item, constants) for item in items])
    _check_axis(name, values.size)
    if constants:
        check_constants(name, values)
    elif np.isnan(values).any():
        raise InputError(f"The {name} grid holds NaN; give numbers.")
    return np.array(list(dict.fromkeys(values.tolist()))) if distinct else values


def parse_constant(name: str, value: Any) -> float:
    values = parse_grid(name, value)
    if len(values) != 1:
        raise InputError(f"{name} is {value!r}; give one number. --plot shows a whole grid.")
    return float(values[0])


def parse_axis(name: str, grid: Any) -> np.ndarray:
    """The values of any parameter: numbers as `parse_grid` reads them, whole numbers, truth values, or names."""
    items = _items(name, grid)
    for kind in (bool, int):
        if all(type(item) is kind for item in items):
            return np.array(list(dict.fromkeys(items)))
    if all(isinstance(item, str) and re.fullmatch(r"\s*(?!(inf|nan)\s*$)[^\W\d][\w -]*", item) for item in items):
        return np.array(list(dict.fromkeys(item.strip() for item in items)))
    return parse_grid(name, items, constants=False)


def parse_grids(upper: Any, lower: Any) -> tuple[np.ndarray, np.ndarray]:
    """Read both axes of a (U, L) grid."""
    caps, floors = parse_grid("upper", upper), parse_grid("lower", lower)
    check_cells([caps, floors])
    return caps, floors


def check_cells(axes: Collection[np.ndarray]) -> None:
    if math.prod(map(len, axes)) > MAX_CELLS:
        raise InputError(
            f"The grid has {' x '.join(f'{len(axis):,}' for axis in axes)} cells and the limit is {MAX_CELLS:,}; "
            "use fewer values, or split the grid over several runs."
        )


def _items(name: str, grid: Any) -> list[Any]:
    if isinstance(grid, str):
        items = grid.split(",") if grid.strip() else []
    else:
        items = list(np.atleast_1d(np.asarray(grid, dtype=object)))
    if not items:
        raise InputError(f"The {name} grid is empty; give a list such as 1,2,5,inf or start:stop:count.")
    _check_axis(name, len(items))
    return items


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


def _expand(name: str, item: Any, constants: bool) -> np.ndarray:
    try:
        fields = [float(field) for field in str(item).split(":")]
    except ValueError:
        fields = []
    if len(fields) == 1:
        return np.array(fields)
    if len(fields) != 3:
        raise InputError(f"Cannot read {item!r} in the {name} grid; give a list such as 1,2,5,inf or start:stop:count.")
    if constants:
        check_constants(name, fields[:2])
    elif not min(fields[:2]) > 0:
        raise InputError(
            f"The range {item!r} is log-spaced, so its ends must be above 0; list other values one by one."
        )
    if np.inf in fields[:2]:
        raise InputError(f"The range {item!r} needs finite ends; list inf after it, as in 1:100:64,inf.")
    count = check_integer(f"The count of the {name} grid", fields[2], 1, MAX_AXIS)
    return np.geomspace(fields[0], fields[1], count)
