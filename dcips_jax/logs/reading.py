"""A file or a frame, to validated rewards and weights. No row is dropped."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dcips_jax.environments.base import MAX_WEIGHT
from dcips_jax.errors import InputError
from dcips_jax.estimators.catalog import Log
from dcips_jax.logs.columns import NAMES, Columns, check_probabilities, check_roles
from dcips_jax.logs.lists import group_lists
from dcips_jax.logs.target import PolicyTable, uniform_propensity
from dcips_jax.tables.numbers import read_numbers
from dcips_jax.tables.read import open_table
from dcips_jax.tables.source import normalise

_NUMERIC = ("reward", "logging", "target", "weight", "predicted", "predicted_target")
_LARGEST_REWARD = 1e100  # Squared terms stay finite.


class ReadOptions(NamedTuple):
    columns: Mapping[str, Any] | None
    target: Any
    actions: int | None
    structure: str | None
    constant_model: float | None
    reward_bound: float | None
    decimal: str | None
    encoding: str | None


class UserLog(NamedTuple):
    arrays: Log
    rewards: np.ndarray  # One for each row of the source.
    weights: np.ndarray  # Those that clipping acts on: one a row, or one a whole list.
    structure: str  # "bandit", or a structure of lists.
    longest: int  # Rows in the longest list.
    roles: dict[str, str]
    notes: list[str]


def read_log(log: Any, options: ReadOptions) -> UserLog:
    named, target = check_roles(options.columns), options.target
    expected = [*named.values(), *(name for names in NAMES.values() for name in names)]
    columns = Columns(open_table(log, "The log", expected, options.encoding), named, options.structure)
    uniform = isinstance(target, str) and target.casefold() == "uniform"
    if options.actions is not None and not uniform:
        raise InputError("actions is the size of a uniform target; add --target uniform, or leave it out.")
    if uniform and options.structure == "whole-list":
        raise InputError("A whole list needs each item's chance given those above it; give a target column.")
    policy = None if target is None or uniform else PolicyTable(target, options.decimal, options.encoding)
    roles = _assign_roles(columns, options, policy)

    rows = columns.source.read(list(dict.fromkeys(roles.values())))
    numbers = read_numbers(rows, [roles[role] for role in _NUMERIC if role in roles], options.decimal)
    values = {role: numbers[roles[role]] for role in _NUMERIC if role in roles}
    for role in values.keys() & {"reward", "predicted", "predicted_target"}:
        rows.refuse(roles[role], np.abs(values[role]) > _LARGEST_REWARD, "the size is above 1e100", "Rescale it.")
    rewards, bound = values["reward"], options.reward_bound
    if bound is not None:
        outside = (rewards < 0) | (rewards > bound)
        rows.refuse(roles["reward"], outside, f"the reward is outside [0, {bound:g}]", "Correct the reward bound.")

    notes: list[str] = []
    if "list" not in roles and any(normalise(name) in NAMES["position"] for name in columns.source.columns):
        notes.append("The log has positions, but each row counts as a round of its own; for lists, give --list-column.")
    if "weight" in roles:
        weights, culprit = values["weight"], roles["weight"]
        rows.refuse(culprit, weights < 0, "the weight is negative", "A weight is target over logging propensity.")
    else:
        logging, culprit = values["logging"], roles["logging"]
        check_probabilities(rows, culprit, logging)
        remedy = "A logged action had some chance, and clipping must not hide this; export more digits."
        rows.refuse(culprit, logging == 0, "the logging propensity is zero, so the weight is infinite", remedy)
        chances: Any = values.get("target")
        if policy:
            chances = policy.look_up(rows, roles["action"], roles.get("position"), notes)
        elif uniform:
            chances = uniform_propensity(rows, roles.get("action"), options.actions, notes)
        else:
            check_probabilities(rows, roles["target"], chances)
        with np.errstate(over="ignore"):
            weights = chances / logging
    rows.refuse(culprit, weights > MAX_WEIGHT, "the weight is above 1e30", "Check the propensities.")

    model = [values[role] for role in ("predicted", "predicted_target") if role in values]
    if options.constant_model is not None:
        model = [np.full_like(rewards, options.constant_model)] * 2
    arrays, structure, longest = Log(*(array[:, None] for array in (rewards, weights, *model))), "bandit", 1
    if "list" in roles:
        arrays, structure, longest = group_lists(rows, roles, arrays, options.structure)
        weights = arrays.weights[:, 0] if structure == "whole-list" else weights
    return UserLog(arrays, rewards, weights, structure, longest, roles, notes)


def _assign_roles(columns: Columns, options: ReadOptions, policy: PolicyTable | None) -> dict[str, str]:
    """The columns that this evaluation needs, and no others."""
    roles = {"reward": columns.require("reward")}

    def optional(role: str) -> None:
        if found := columns.find(role):
            roles[role] = found

    for role in ("weight", "target"):
        if role in columns.named and options.target is not None:
            raise InputError(f"Both a target policy and a {role} column are given; keep one.")
    optional("weight")
    if "weight" not in roles:
        roles["logging"] = columns.require("logging", ", or ready-made weights with --weight-column")
        if options.target is None:
            roles["target"] = columns.require("target", ", or give --target uniform or --target TABLE")
        elif options.actions is None:
            roles["action"] = columns.require("action", "" if policy else ", or give --actions")
        else:
            optional("action")
    if policy and policy.by_position:
        roles["position"] = columns.require("position")
    if options.structure is not None or columns.find("list"):
        roles["list"] = columns.require("list")
        optional("position")
    if options.constant_model is None and (columns.find("predicted") or columns.find("predicted_target")):
        alternative = "; a reward model needs both the logged action's prediction and the target policy's"
        roles |= {role: columns.require(role, alternative) for role in ("predicted", "predicted_target")}
    return roles
