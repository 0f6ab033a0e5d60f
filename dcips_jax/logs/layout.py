"""Open a log, and settle which of its columns an evaluation reads."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

from dcips_jax.errors import InputError, check_integer, no_effect
from dcips_jax.logs import ids
from dcips_jax.logs import targets as policies
from dcips_jax.logs.columns import NAMES, ColumnFinder, check_roles, flag
from dcips_jax.logs.options import ReadOptions
from dcips_jax.logs.sharded import is_paths, open_shards
from dcips_jax.logs.vowpal import events, json_events, text
from dcips_jax.tables.numbers import NumberReader
from dcips_jax.tables.read import open_table
from dcips_jax.tables.source import ExpectedColumns, Source, normalise
from dcips_jax.tables.text import TextFile

MAX_METRICS = 20
_OR_WEIGHTS = ", or ready-made weights with --weight-column"
# What causal inference calls the action. Such a column may be something else, so it serves one check alone.
_TREATMENTS = "treatment", "treated", "is_treated", "treat", "assignment", "exposed", "t", "w", "z", "d", "a"
_LOOK_ALIKES = {"count": ("count", "row_count", "frequency"), "sample_weight": ("sample_weight", "sampling_weight")}


@dataclasses.dataclass(frozen=True)
class Layout:
    source: Source
    metrics: list[str]
    targets: list[policies.Target]
    roles: dict[str, str]  # The column of every other role that is in use.
    user_id: str | None  # A column that may be a user's id, where no cluster is named.
    unused: list[str]  # The columns that have no role.
    notes: list[str]

    @property
    def has_weights(self) -> bool:
        return "weight" in self.roles

    def columns(self) -> list[str]:
        of_targets = (column for target in self.targets for column in target.all_columns)
        return [*self.metrics, *self.roles.values(), *of_targets, *filter(None, [self.user_id])]


def find_layout(log: Any, options: ReadOptions) -> Layout:
    named = check_roles(options.columns, log)
    source = _open(log, named, options)
    columns = ColumnFinder(source, named, options.structure)
    metrics = columns.named.get("reward") or [columns.require("reward")]
    check_integer("The number of reward columns", len(metrics), 1, MAX_METRICS)
    if "weight" not in named and options.target is None:
        columns.require("logging", _OR_WEIGHTS)

    def logged_actions() -> Iterator[pl.Series]:
        wanted = [roles[role] for role in ("action", "count", "left_out") if role in roles]
        for rows in source.read(wanted):
            if "left_out" in roles:
                rows = rows.keep(rows.frame[roles["left_out"]].is_null().to_numpy())
            if "count" in roles:
                rows = rows.keep(NumberReader(options.decimal).read(rows, [roles["count"]])[roles["count"]] > 0)
            yield rows.choices(roles["action"])

    targets = policies.find_targets(columns, options, logged_actions)
    roles = _assign_roles(columns, options, targets)
    taken = {*roles.values(), *metrics, *(column for target in targets for column in target.all_columns)}
    if source.roles:
        taken.update(events.SCHEMA, (name for name in source.columns if name.startswith("_label")))
    unused = [name for name in source.columns if name not in taken and source.can_accompany(name, metrics[0])]
    treatment = next((name for name in unused if name.lower() in _TREATMENTS), None)
    if treatment and "logging" in roles and "action" not in roles:
        roles["treatment"] = treatment
    user_id = None if "cluster" in roles else next(filter(ids.names_a_user, unused), None)
    notes = [*_unused_options(columns, options, targets, roles), *_overlooked(unused, roles), *_costs(metrics)]
    return Layout(source, metrics, targets, roles, user_id, unused, notes)


def _open(log: Any, named: dict[str, list[str]], options: ReadOptions) -> Source:
    expected = _expected(named, options)

    def open_text(file: TextFile, open_plain: Callable[[], Source]) -> Source:
        """A table that has propensities is never Vowpal Wabbit's."""
        if named.keys() & {"logging", "weight"}:
            return open_plain()
        source = json_events.recognise(file)
        if source is not None and not source.find(NAMES["logging"]):
            return source
        plain = open_plain()
        if plain.find(NAMES["logging"]):
            return plain
        return text.recognise(file) or plain

    def open_one(table: Any) -> Source:
        return open_table(table, "The log", expected, options.encoding, open_text)

    def is_spare(column: str) -> bool:
        """It is read only for a check."""
        is_named = normalise(column) in {normalise(name) for names in named.values() for name in names}
        return not is_named and (ids.names_a_user(column) or column.lower() in _TREATMENTS)

    return open_shards(log, open_one, is_spare) if is_paths(log) else open_one(log)


def _expected(named: dict[str, list[str]], options: ReadOptions) -> ExpectedColumns:
    roles = ["reward"]
    if "weight" not in named:
        roles += ["logging", "action" if options.target is not None or "target_action" in named else "target"]
    needed: list[tuple[str, ...]] = [(name,) for names in named.values() for name in names]
    needed += [NAMES[role] for role in roles if role not in named]
    return ExpectedColumns(needed, [name for names in NAMES.values() for name in names])


def _assign_roles(columns: ColumnFinder, options: ReadOptions, targets: list[policies.Target]) -> dict[str, str]:
    roles = {}

    def optional(*names: str) -> None:
        roles.update({role: found for role in names if (found := columns.find(role))})

    if "weight" in columns.named:
        optional("weight")
    else:
        roles["logging"] = columns.require("logging", _OR_WEIGHTS)
        if options.propensity_of is not None or options.target_propensity_of is not None:
            if options.densities or options.list_propensities == "whole":
                raise InputError("One action's propensities are for a choice of two, not for densities or whole lists.")
            roles["action"] = columns.require("action")
        elif any(target.needs_action for target in targets):
            uniform = all(isinstance(target, policies.Uniform) for target in targets)
            roles["action"] = columns.require("action", ", or give --actions" * uniform)
        elif not options.densities:
            # It is only wanted for a check, so an odd one, or two of that name, are no reason to refuse the log.
            with contextlib.suppress(InputError):
                if "action" in columns.named or columns.source.can_accompany(columns.find("action"), roles["logging"]):
                    optional("action")
    if any(target.needs_position for target in targets):
        roles["position"] = columns.require("position")
    if options.structure is not None or columns.find("list"):
        roles["list"] = columns.require("list")
        optional("position")
    if options.constant_model is None and (columns.find("predicted") or columns.find("predicted_target")):
        alternative = "; a reward model needs both the logged action's prediction and the target policy's"
        model = {role: columns.require(role, alternative) for role in ("predicted", "predicted_target")}
        roles |= model if len(targets) == len(columns.named.get("reward", [""])) == 1 else {}
    optional("cluster", "segment", "count", "sample_weight", "index", "offered", "described", "touching", "left_out")
    return roles


def _unused_options(
    columns: ColumnFinder, options: ReadOptions, targets: list[policies.Target], roles: dict[str, str]
) -> Iterator[str]:
    weights = "--weight-column already gives the weights"
    model = "--constant-model is the reward model" if options.constant_model is not None else None
    model = model or "a model's columns are for one target and one reward, and there are several"
    reasons = {
        "logging": weights,
        "target": weights if "weight" in roles else None,
        "action": weights if "weight" in roles else "continuous actions cannot be counted",
        "position": "there are no lists, and no target table by position",
        "predicted": model,
        "predicted_target": model,
    }
    for role, reason in reasons.items():
        if reason and role in columns.named and role not in roles:
            yield no_effect(flag(role), reason)
    if (
        columns.find("predicted")
        and not {"predicted"} & (roles.keys() | columns.named.keys())
        and options.constant_model is None
    ):
        yield f"The reward model is left out: {model}."
    for name in ("densities", "log_probabilities"):
        if getattr(options, name) and "weight" in roles:
            yield no_effect(f"--{name.replace('_', '-')}", weights)
    if options.propensity_of is not None and "weight" in roles:
        yield no_effect("--propensity-of", weights)
    if options.target_propensity_of is not None and not any(isinstance(x, policies.Column) for x in targets):
        yield no_effect("--target-propensity-of", "no target is a column of propensities")
    if options.list_propensities is not None and options.structure in (None, "ranking"):
        yield no_effect("--list-propensities", "it is for --structure whole-list or slate")
    reads_text = columns.source.is_text or any(target.reads_text for target in targets)
    if options.encoding is not None and not reads_text:
        yield no_effect("--encoding", "no text file is read")


def _overlooked(unused: list[str], roles: dict[str, str]) -> Iterator[str]:
    """Columns whose names suggest a role that changes the result."""
    names = {normalise(name): name for name in unused}
    if "list" not in roles and any(
        normalise(name) in NAMES["position"] for name in (*unused, roles.get("position", ""))
    ):
        yield "The log has positions, but each row counts as a round of its own; for lists, give --list-column."
    for role, look_alikes in _LOOK_ALIKES.items():
        found = next((names[name] for name in map(normalise, look_alikes) if name in names), None)
        if found and role not in roles and "left_out" not in roles:
            yield f"Column {found!r} is not used. If it says how many rounds a row stands for, give {flag(role)}."


def _costs(metrics: list[str]) -> Iterator[str]:
    for metric in metrics:
        if normalise(metric) == "labelcost":
            yield (
                f"Column {metric!r} is read as a reward, but to Vowpal Wabbit it is a cost, so better and worse are "
                "swapped. Give the log as vw reads it, one event a line, and name no reward or logging column."
            )
