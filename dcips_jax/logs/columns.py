"""Which column of a log plays which role."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcips_jax.errors import InputError, check_choice
from dcips_jax.tables.source import Rows, Source

# For each role, the names recognised without being told: ours, the Open Bandit Dataset's, and obp's.
NAMES: dict[str, tuple[str, ...]] = {
    "reward": ("reward", "click"),
    "logging": ("logging_propensity", "propensity_score", "action_prob", "pscore", "pscore_item_position"),
    "target": ("target_propensity", "evaluation_policy_pscore", "evaluation_policy_pscore_item_position"),
    "weight": (),
    "action": ("action", "item_id"),
    "position": ("position", "slot"),
    "list": ("list_id", "slate_id"),
    "predicted": ("predicted_reward",),
    "predicted_target": ("predicted_target_reward",),
}
_ROUNDING = 1e-6


class Columns:
    """Finds a role's column: the one the user named, or else one with a known name."""

    def __init__(self, source: Source, named: Mapping[str, str], structure: str | None) -> None:
        # In obp's slates, `pscore` is the whole list's probability, repeated on each of its rows.
        unsuitable = {"pscore", "evaluation_policy_pscore"} if source.find(["slate_id"]) else set()
        if structure == "whole-list":
            unsuitable |= {"pscore_item_position", "evaluation_policy_pscore_item_position"}
        self.source = source
        self.names = {role: [name for name in names if name not in unsuitable] for role, names in NAMES.items()}
        self.named = {role: source.require([name], "Check the spelling.") for role, name in named.items()}

    def find(self, role: str) -> str | None:
        if role in self.named:
            return self.named[role]
        found = self.source.find(self.names[role])
        return None if found in self.named.values() else found

    def require(self, role: str, alternative: str = "") -> str:
        remedy = f"Name the {role.replace('_', ' ')} column with --{role.replace('_', '-')}-column{alternative}."
        found = self.find(role)
        if found is None:
            if unsuitable := self.source.find(NAMES[role]) if self.source.find(self.names[role]) is None else None:
                remedy += (
                    f" In obp's slates {unsuitable!r} is not the propensity that this structure needs: pscore is the "
                    "whole list's, so for whole-list IPS keep one row a list, with its total reward and no slate_id."
                )
            taken = self.source.require(self.names[role], remedy)
            raise InputError(f"{self.source.name}: column {taken!r} already has another role. {remedy}")
        return found


def check_roles(named: Mapping[str, Any] | None) -> dict[str, str]:
    return {
        check_choice("column role", role, NAMES): str(name) for role, name in (named or {}).items() if name is not None
    }


def check_probabilities(rows: Rows, column: str, values: np.ndarray) -> None:
    rows.refuse(column, values < 0, "the probability is negative", "Give probabilities, not their logarithms.")
    rows.refuse(column, values > 1 + _ROUNDING, "the probability is above 1", "Write 25% or 0.25, not 25.")
