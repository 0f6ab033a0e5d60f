"""How large a table of features may be."""

from dcips_jax.errors import InputError

MAX_FEATURES = 5000
_MAX_SPREAD_CELLS = 10**8


def check_spread(name: str, rows: int, features: int) -> None:
    """Refuse sparse rows or categories, before they are spread over a column each, if that gives too large a table."""
    if features > MAX_FEATURES or rows * features > _MAX_SPREAD_CELLS:
        raise InputError(
            f"{name} comes to {rows:,} rows of {features:,} features. The limits are {MAX_FEATURES:,} features, and "
            f"{_MAX_SPREAD_CELLS:,} rows x features; use a part of it."
        )
