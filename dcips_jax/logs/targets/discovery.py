"""Find the target policies that the user's options and the log's columns describe."""

import functools
import os
from collections.abc import Iterable
from pathlib import Path

from dcips_jax.errors import InputError, check_integer, option
from dcips_jax.logs.schema.columns import ColumnFinder
from dcips_jax.logs.schema.options import ReadOptions
from dcips_jax.logs.schema.roles import Role
from dcips_jax.logs.schema.structures import ListStructure
from dcips_jax.logs.targets.policies import (
    ActionColumn,
    Always,
    Predicted,
    PropensityColumn,
    Tabulated,
    Target,
    Uniform,
    WeightColumn,
)
from dcips_jax.logs.targets.policy_table import PolicyTable
from dcips_jax.logs.targets.vowpal_predictions import Predictions, is_predictions
from dcips_jax.tables.files import open_file
from dcips_jax.tables.numbers import NumberReader
from dcips_jax.tables.text import TextFile

MAX_TARGETS = 20

_GIVE_UNIFORM = f"give {option('target', 'uniform')}"


def find_targets(finder: ColumnFinder, options: ReadOptions) -> list[Target]:
    """The targets, each with a label of its own: the named columns, and then `options.target` and `options.always`."""
    policies = _given_policies(options.target)
    if options.actions is not None and not any(map(is_uniform, policies)):
        raise InputError(
            f"actions is the size of a uniform target; add {option('target', 'uniform')}, or leave it out."
        )

    named = finder.named
    if options.describes_target or Role.TARGET_ACTION in named:
        if Role.WEIGHT in named:
            raise InputError("Both a target policy and a weight column are given; keep one.")
        if options.densities:
            raise InputError(
                f"With {option('densities')} the target must be a column of densities, not a table, actions or uniform."
            )

    targets: list[Target] = []
    if Role.WEIGHT in named:
        targets += [WeightColumn(column) for column in named[Role.WEIGHT]]
    else:
        targets += [PropensityColumn(column, options) for column in named.get(Role.TARGET, [])]
        targets += [ActionColumn(column) for column in named.get(Role.TARGET_ACTION, [])]
        targets += [_open_policy(policy, finder, options) for policy in policies]
        targets += [Always(action) for action in _given_actions(options.always)]
    if not targets:
        targets.append(_default_target(finder, options))

    check_integer("The number of targets", len(targets), 1, MAX_TARGETS)
    _make_labels_distinct(targets)
    return targets


def is_uniform(policy: object) -> bool:
    """Whether the user's `target` asks for the uniform policy."""
    return isinstance(policy, str) and policy.casefold() == "uniform"


def _given_policies(target: object) -> list[object]:
    """The user's `target`, which may be one policy or several, as a list of policies."""
    if target is None:
        return []
    if not isinstance(target, list | tuple) or not target:
        return [target]

    # An array of probabilities is one policy, which `PolicyTable` refuses with advice.
    is_array = any(isinstance(entry, int | float | list | tuple) for entry in target)
    return [target] if is_array else list(target)


def _given_actions(always: object) -> list[object]:
    """The user's `always`, which may be one action or several, as a list of actions."""
    if always is None:
        return []
    is_scalar = isinstance(always, str) or getattr(always, "shape", None) == ()
    if isinstance(always, Iterable) and not is_scalar:
        return list(always)
    return [always]


def _open_policy(policy: object, finder: ColumnFinder, options: ReadOptions) -> Target:
    if is_uniform(policy):
        if options.structure == ListStructure.WHOLE_LIST:
            raise InputError("A whole list needs each item's chance given those above it; give a target column.")
        return Uniform(options.actions, functools.partial(_count_logged_actions, finder, options))

    if not isinstance(policy, str | os.PathLike):
        return Tabulated("target", PolicyTable(policy, finder.source, options))

    path = Path(policy)
    file = open_file(path)
    is_vowpal_log = bool(finder.source.roles)
    if is_vowpal_log:
        text = TextFile(file, options.encoding)
        if is_predictions(text):
            return Predicted(path.stem, Predictions(text))
    return Tabulated(path.stem, PolicyTable(file, finder.source, options))


def _default_target(finder: ColumnFinder, options: ReadOptions) -> Target:
    """The target that the log itself holds, where the user names none."""
    source = finder.source
    if Role.TARGET_ACTION in source.roles:
        return ActionColumn(source.roles[Role.TARGET_ACTION])
    if source.roles:
        raise InputError(f"{source.name} names no target policy; {_GIVE_UNIFORM}, or the file of vw -p.")

    always = option("always", "ACTION")
    column = finder.require(Role.TARGET, f", or {_GIVE_UNIFORM}, {option('target', 'TABLE')} or {always}")
    return PropensityColumn(column, options)


def _make_labels_distinct(targets: list[Target]) -> None:
    taken = {"logging"}
    for target in targets:
        number = 1
        while target.label in taken:
            number += 1
            target.label = f"{target.name} ({number})"
        taken.add(target.label)


def _count_logged_actions(finder: ColumnFinder, options: ReadOptions) -> int:
    """How many distinct actions the log's rounds have. This is a pass of its own over the log."""
    action = finder.require(Role.ACTION)
    count = finder.find(Role.COUNT)
    left_out = finder.find(Role.LEFT_OUT)
    columns = [column for column in (action, count, left_out) if column is not None]

    actions: set[str] = set()
    for chunk in finder.source.read(columns):
        if left_out is not None:
            chunk = chunk.keep(chunk.frame[left_out].is_null().to_numpy())
        if count is not None:
            counts = NumberReader(options.decimal).read(chunk, [count])[count]
            chunk = chunk.keep(counts > 0)
        actions.update(chunk.choices(action).unique().to_list())
    return len(actions)
