"""What the user says about how to read a log."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class ReadOptions(NamedTuple):
    """The arguments of `evaluate` that decide how a log is read. They are documented there."""

    columns: Mapping[str, object] | None = None
    target: object = None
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
    propensity: float | str | None = None
    always: str | int | Sequence[str | int] | None = None

    @property
    def describes_target(self) -> bool:
        """Whether a target policy is given that is no column of the log."""
        return self.target is not None or self.always is not None

    @property
    def has_action_probabilities(self) -> bool:
        """Whether a propensity is the probability of its row's action, and not a density or a whole list's."""
        return not self.densities and self.list_propensities != "whole"
