"""What the user says about how to read a log."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class ReadOptions(NamedTuple):
    """See `evaluate`, whose arguments these are."""

    columns: Mapping[str, Any] | None = None
    target: Any = None
    actions: int | None = None
    structure: str | None = None
    list_propensities: str | None = None
    densities: bool = False
    log_probabilities: bool = False
    constant_model: float | None = None
    reward_range: tuple[float, float] | None = None
    decimal: str | None = None
    encoding: str | None = None
    propensity_of: str | int | None = None
    target_propensity_of: str | int | None = None
