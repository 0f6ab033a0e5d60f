"""Read and check grids of clipping constants and of other parameters.

Wherever a function takes a `name`, it is what messages call the parameter, such as "upper".
"""

import math
import re
from collections.abc import Collection, Sequence

import numpy as np
from numpy.typing import ArrayLike

from dcips_jax.errors import InputError, check_integer

DEFAULT_GRID = "1:100:64"
MAX_AXIS = 2048
MAX_CELLS = 2**21

#: A number, a sequence or an array of them, `"1,2,inf"`, or a log-spaced `"start:stop:count"`.
Grid = str | float | Sequence[str | float] | ArrayLike

# A name starts with a letter or an underscore, and is not one of the numbers inf and nan.
_NAME = re.compile(r"\s*(?!(inf|nan)\s*$)[^\W\d][\w -]*")
_HOW_TO_WRITE = "give a list such as 1,2,5,inf or start:stop:count"


def parse_grid(name: str, grid: Grid, distinct: bool = True, constants: bool = True) -> np.ndarray:
    """Read a grid as a flat array of floats, in the order given.

    If `distinct`, a value that repeats is kept once. If they are clipping `constants`, the values must be at least 1,
    and otherwise they may be any number.

    >>> parse_grid("upper", "1:100:3,inf").tolist()
    [1.0, 10.0, 100.0, inf]
    """
    return _as_numbers(name, _items(name, grid), distinct, constants)


def parse_constant(name: str, value: Grid) -> float:
    """Read one clipping constant."""
    values = parse_grid(name, value)
    if len(values) != 1:
        raise InputError(f"{name} is {value!r}; give one number. --plot shows a whole grid.")
    return float(values[0])


def parse_axis(name: str, grid: Grid) -> np.ndarray:
    """Read the distinct values of any parameter: truth values, whole numbers, names, or else floats."""
    items = _items(name, grid)

    kinds = {type(item) for item in items}
    if kinds in ({bool}, {int}):
        return _distinct(items)
    if all(isinstance(item, str) and _NAME.fullmatch(item) for item in items):
        return _distinct([str(item).strip() for item in items])
    return _as_numbers(name, items, distinct=True, constants=False)


def parse_grids(upper: Grid, lower: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Read both axes of a (U, L) grid."""
    uppers = parse_grid("upper", upper)
    lowers = parse_grid("lower", lower)
    check_cells([uppers, lowers])
    return uppers, lowers


def check_cells(axes: Collection[np.ndarray]) -> None:
    """Refuse a grid whose axes have too many combinations."""
    sizes = [len(axis) for axis in axes]
    if math.prod(sizes) > MAX_CELLS:
        shape = " x ".join(f"{size:,}" for size in sizes)
        raise InputError(
            f"The grid has {shape} cells and the limit is {MAX_CELLS:,}; use fewer values, or split the grid over "
            "several runs."
        )


def check_constants(name: str, values: ArrayLike) -> None:
    """Refuse clipping constants below 1, and NaN."""
    constants = np.asarray(values)
    is_valid = constants >= 1
    if is_valid.all():
        return

    first_invalid = constants[~is_valid].flat[0]
    message = f"{name} is {first_invalid:g}; it must be at least 1, or inf for no clipping."
    if name == "lower":
        message += " The floor is 1 / lower, so a floor of 0.5 is lower = 2."
    raise InputError(message)


def _items(name: str, grid: Grid) -> Sequence[object]:
    """A grid's entries as they were given. Each is one value or one range."""
    items: Sequence[object]
    if isinstance(grid, str):
        items = grid.split(",") if grid.strip() else []
    else:
        entries = np.atleast_1d(np.asarray(grid, dtype=object))
        items = [entry.item() if isinstance(entry, np.integer | np.bool_) else entry for entry in entries]

    if not items:
        raise InputError(f"The {name} grid is empty; {_HOW_TO_WRITE}.")
    _check_axis(name, len(items))
    return items


def _as_numbers(name: str, items: Sequence[object], distinct: bool, constants: bool) -> np.ndarray:
    values = np.concatenate([_expand(name, item, constants) for item in items])
    _check_axis(name, values.size)

    if constants:
        check_constants(name, values)
    elif np.isnan(values).any():
        raise InputError(f"The {name} grid holds NaN; give numbers.")

    return _distinct(values.tolist()) if distinct else values


def _expand(name: str, item: object, constants: bool) -> np.ndarray:
    """The values of one number or one range."""
    try:
        fields = [float(field) for field in str(item).split(":")]
    except ValueError:
        fields = []
    if len(fields) == 1:
        return np.array(fields)
    if len(fields) != 3:
        raise InputError(f"Cannot read {item!r} in the {name} grid; {_HOW_TO_WRITE}.")

    start, stop, count = fields
    if constants:
        check_constants(name, [start, stop])
    elif not min(start, stop) > 0:
        raise InputError(
            f"The range {item!r} is log-spaced, so its ends must be above 0; list other values one by one."
        )
    if math.inf in (start, stop):
        raise InputError(f"The range {item!r} needs finite ends; list inf after it, as in 1:100:64,inf.")

    size = check_integer(f"The count of the {name} grid", count, 1, MAX_AXIS)
    return np.geomspace(start, stop, size)


def _distinct(values: Sequence[object]) -> np.ndarray:
    """Unlike `np.unique`, this keeps their order."""
    return np.array(list(dict.fromkeys(values)))


def _check_axis(name: str, size: int) -> None:
    if size > MAX_AXIS:
        raise InputError(f"The {name} grid has {size:,} values and the limit is {MAX_AXIS:,}; use fewer.")
