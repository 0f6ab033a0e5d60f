"""Which column of a log plays which role."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dcips_jax.errors import InputError, check_choice
from dcips_jax.tables.source import Chunk, Source

# For each role, the names recognised without being told: ours, the Open Bandit Dataset's, and obp's.
NAMES: dict[str, tuple[str, ...]] = {
    "reward": ("reward", "click"),
    "logging": ("logging_propensity", "propensity_score", "action_prob", "pscore", "pscore_item_position"),
    "target": ("target_propensity", "evaluation_policy_pscore", "evaluation_policy_pscore_item_position"),
    "target_action": (),
    "weight": (),
    "action": ("action", "item_id"),
    "position": ("position", "slot"),
    "list": ("list_id", "slate_id"),
    "predicted": ("predicted_reward",),
    "predicted_target": ("predicted_target_reward",),
    "cluster": (),
    "segment": (),
    "count": (),
    "sample_weight": (),
}
REPEATABLE = ("reward", "target", "target_action", "weight")
_ROUNDING = 1e-6


def flag(role: str) -> str:
    return f"--{role.replace('_', '-')}-column"


class ColumnFinder:
    """Finds a role's column: the one the user named, the one the format fixes, or one with a known name."""

    def __init__(self, source: Source, named: Mapping[str, list[str]], structure: str | None) -> None:
        # In obp's slates, `pscore` is the whole list's probability, repeated on each of its rows.
        unsuitable = {"pscore", "evaluation_policy_pscore"} if source.find(["slate_id"]) else set()
        if structure == "whole-list":
            unsuitable |= {"pscore_item_position", "evaluation_policy_pscore_item_position"}
        self.source = source
        self.names = {role: [name for name in names if name not in unsuitable] for role, names in NAMES.items()}
        self.named = {
            role: [source.require([x], "Check the spelling.") for x in names] for role, names in named.items()
        }
        for role, columns in self.named.items():
            if len(set(columns)) < len(columns):
                raise InputError(f"{flag(role)} names one column twice; name each once.")
        for role in self.named.keys() & {"count", "sample_weight", "target_action"}:
            for other, columns in self.named.items():
                if (
                    other != role
                    and (shared := set(columns) & set(self.named[role]))
                    and other not in ("action", "segment")
                ):
                    raise InputError(
                        f"Column {shared.pop()!r} is both {flag(role)} and {flag(other)}; it can be only one."
                    )

    def find(self, role: str) -> str | None:
        if role in self.named:
            return self.named[role][0]
        if self.source.roles:
            return self.source.roles.get(role)
        found = self.source.find(self.names.get(role, ()))
        # Any column can also be a segment or a cluster.
        taken = (
            column for role, columns in self.named.items() if role not in ("segment", "cluster") for column in columns
        )
        return None if found in set(taken) else found

    def require(self, role: str, alternative: str = "") -> str:
        remedy = f"Name the {role.replace('_', ' ')} column with {flag(role)}{alternative}."
        found = self.find(role)
        if found is None:
            if unsuitable := self.source.find(NAMES[role]) if self.source.find(self.names[role]) is None else None:
                remedy += (
                    f" In obp's slates {unsuitable!r} is not the propensity that this structure needs: pscore is the "
                    "whole list's. For whole-list IPS, name it and give --structure "
                    "whole-list --list-propensities whole."
                )
            taken = self.source.require(self.names[role], remedy)
            raise InputError(f"{self.source.name}: column {taken!r} already has another role. {remedy}")
        return found


def check_roles(named: Mapping[str, Any] | None, log: Any) -> dict[str, list[str]]:
    if not isinstance(named, Mapping | None):
        raise InputError(f'columns is {named!r}; give a dict from role to column name, such as {{"reward": "sale"}}.')
    roles = {}
    for role, names in (named or {}).items():
        check_choice("column role", role, NAMES)
        # A tuple can be one name, as it is in pandas' columns of several levels.
        keys = list(log if isinstance(log, Mapping) else getattr(log, "columns", ())) if type(names) is tuple else []
        several = isinstance(names, list | tuple) and names not in keys
        listed = list(dict.fromkeys(map(str, names))) if several else [str(names)] * (names is not None)
        if len(listed) > 1 and role not in REPEATABLE:
            raise InputError(f"{len(listed)} {role} columns are named, and there can be only one.")
        if listed:
            roles[role] = listed
    return roles


def check_probabilities(rows: Chunk, column: str, values: np.ndarray, densities: bool | None = None) -> None:
    """`densities` is None for a table, to which the flags for densities and logarithms do not apply."""
    if values.min(initial=0) >= 0 and (densities or values.max(initial=0) <= 1 + _ROUNDING):
        return
    logarithms = "Give probabilities." if densities is None else "If these are logarithms, give --log-probabilities."
    rows.refuse(column, values < 0, "the probability is negative", logarithms)
    remedy = "Write 25% or 0.25, not 25."
    if densities is not None:
        remedy += " If these are densities of a continuous action, give --densities."
        if (values == np.round(values)).all():
            remedy += " If they are the target's actions, name the column with --target-action-column."
    rows.refuse(column, values > 1 + _ROUNDING, "the probability is above 1", remedy)
