"""Settle which of a log's columns an evaluation reads, and in which roles."""

import dataclasses
import functools

from dcips_jax.errors import InputError, Notice, check_integer, option
from dcips_jax.logs.layout import even_split, unused
from dcips_jax.logs.schema import column_hints
from dcips_jax.logs.schema.columns import ColumnFinder, check_named_columns
from dcips_jax.logs.schema.options import ReadOptions
from dcips_jax.logs.schema.roles import NAMED_ROLES, ColumnKey, ReadAs, Role
from dcips_jax.logs.sources.opening import open_log
from dcips_jax.logs.sources.vowpal import events
from dcips_jax.logs.targets.discovery import find_targets
from dcips_jax.logs.targets.policies import Target, Uniform
from dcips_jax.tables.names import normalise
from dcips_jax.tables.source import Source

MAX_METRICS = 20
MAX_COVARIATES = 50

_OR_WEIGHTS = (
    f", or ready-made weights with {Role.WEIGHT.option()}, or an even split with {option('propensity', '1/2')}"
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class LogLayout:
    """An opened log, and what each of its columns is for."""

    source: Source
    targets: list[Target]
    roles: dict[Role, str]  # The column of each role that is in use and is not repeatable.
    repeated_roles: dict[Role, list[str]]  # The columns of each repeatable role that is in use.
    user_id: str | None  # A column that may be a user's id, where no cluster is named.
    unused: list[str]  # The columns that have no role.
    notices: list[Notice]

    @property
    def metrics(self) -> list[str]:
        """The columns of rewards."""
        return self.repeated_roles[Role.REWARD]

    @property
    def has_weights(self) -> bool:
        """Whether the log has ready-made weights in place of propensities."""
        return Role.WEIGHT in self.repeated_roles

    @functools.cached_property
    def keyed_columns(self) -> dict[ColumnKey, str]:
        """The columns that are read as numbers or as codes, by the key of their array."""
        columns: dict[ColumnKey, str] = {}
        for role in Role:
            if role.traits.read_as is ReadAs.CUSTOM:
                continue
            if role in self.roles:
                columns[role] = self.roles[role]
            for index, column in enumerate(self.repeated_roles.get(role, [])):
                columns[role, index] = column
        return columns

    def columns(self) -> list[str]:
        """Every column that is to be read, with the rewards first. A column may be listed twice."""
        columns = [*self.metrics, *_columns_in_use(self.roles, self.repeated_roles, self.targets)]
        if self.user_id is not None:
            columns.append(self.user_id)
        return columns

    def reported_roles(self) -> dict[str, str | list[str]]:
        """The columns in use, for the diagnostics. A role with one column gives its name, and not a list."""
        first_roles = [Role.REWARD, Role.WEIGHT]
        other_roles = [role for role in NAMED_ROLES if role not in first_roles]

        reported: dict[str, str | list[str]] = {}
        for role in first_roles + other_roles:
            if role in self.roles:
                reported[role.value] = self.roles[role]
            elif role in self.repeated_roles:
                columns = self.repeated_roles[role]
                reported[role.value] = columns[0] if len(columns) == 1 else columns
        return reported


def find_layout(log: object, options: ReadOptions) -> LogLayout:
    """Open a log and find its columns. A log that lacks one that it needs is refused."""
    named = check_named_columns(options.columns, log)
    even_split.check_options(options, named)
    source = open_log(log, named, options)
    finder = ColumnFinder(source, named, options.structure)

    metrics = finder.find_all(Role.REWARD) or [finder.require(Role.REWARD)]
    check_integer("The number of reward columns", len(metrics), 1, MAX_METRICS)

    # A log that lacks both propensities is told of the logging one first.
    if Role.WEIGHT not in named and not options.describes_target and options.propensity is None:
        finder.require(Role.LOGGING, _OR_WEIGHTS)
    targets = find_targets(finder, options)

    roles = _find_single_roles(finder, options, metrics, targets)
    repeated_roles = _find_repeated_roles(finder, metrics, targets)
    check_integer("The number of covariates", len(repeated_roles.get(Role.COVARIATE, [])), 0, MAX_COVARIATES)
    unused_columns = _unused_columns(source, _columns_in_use(roles, repeated_roles, targets), metrics[0])

    # An unused column that is named like a treatment is read, but only to check the propensities against it.
    treatment = next(filter(column_hints.names_a_treatment, unused_columns), None)
    if treatment is not None and Role.LOGGING in roles and Role.ACTION not in roles:
        roles[Role.TREATMENT] = treatment

    # One that is named like a user's id is read to see whether users repeat.
    user_id = None
    if Role.CLUSTER not in roles:
        user_id = next(filter(column_hints.names_a_user, unused_columns), None)

    roles_in_use = {*roles, *repeated_roles}
    notices = [
        *unused.named_roles(finder, options, roles_in_use),
        *unused.given_options(finder, options, targets),
        *unused.positions(unused_columns, roles),
        *unused.look_alikes(unused_columns, roles_in_use),
        *unused.times(source, unused_columns, roles_in_use, metrics[0]),
        *_costs_read_as_rewards(metrics),
    ]
    return LogLayout(
        source=source,
        targets=targets,
        roles=roles,
        repeated_roles=repeated_roles,
        user_id=user_id,
        unused=unused_columns,
        notices=notices,
    )


def _find_single_roles(
    finder: ColumnFinder, options: ReadOptions, metrics: list[str], targets: list[Target]
) -> dict[Role, str]:
    found: dict[Role, str | None] = {}

    if options.propensity is not None:
        found[Role.ACTION] = _find_action(finder, options, targets, beside=metrics[0])
    elif Role.WEIGHT not in finder.named:
        logging_column = finder.require(Role.LOGGING, _OR_WEIGHTS)
        found[Role.LOGGING] = logging_column
        found[Role.ACTION] = _find_action(finder, options, targets, beside=logging_column)

    if any(target.needs_position for target in targets):
        found[Role.POSITION] = finder.require(Role.POSITION)
    if options.structure is not None or finder.find(Role.LIST):
        found[Role.LIST] = finder.require(Role.LIST)
        found[Role.POSITION] = finder.find(Role.POSITION)

    if options.constant_model is None:
        # Half a model is refused even where a whole one would be left out.
        model = _find_reward_model(finder)
        if len(targets) == 1 and len(metrics) == 1:
            found.update(model)

    for role in Role:
        if not role.traits.is_chosen_by_layout and not role.is_repeatable:
            found[role] = finder.find(role)
    return {role: column for role, column in found.items() if column}


def _find_repeated_roles(finder: ColumnFinder, metrics: list[str], targets: list[Target]) -> dict[Role, list[str]]:
    found = {Role.REWARD: metrics}
    for target in targets:
        if target.role is not None:
            found.setdefault(target.role, []).append(target.name)

    for role in Role:
        if not role.traits.is_chosen_by_layout and role.is_repeatable:
            found[role] = finder.find_all(role)
    return {role: columns for role, columns in found.items() if columns}


def _find_action(finder: ColumnFinder, options: ReadOptions, targets: list[Target], beside: str) -> str | None:
    """The column of actions. It is required only where a propensity depends on which action was logged.

    `beside` is a column that is read in any case.
    """
    if options.propensity_of is not None or options.target_propensity_of is not None:
        if not options.has_action_probabilities:
            raise InputError("One action's propensities are for a choice of two, not for densities or whole lists.")
        return finder.require(Role.ACTION)

    if any(target.needs_action for target in targets):
        if all(isinstance(target, Uniform) for target in targets):
            return finder.require(Role.ACTION, f", or give {option('actions')}")
        return finder.require(Role.ACTION)

    if options.densities:
        return None

    # Here the actions serve only a check, so a column that is ambiguous or unreadable is done without.
    try:
        action = finder.find(Role.ACTION)
    except InputError:
        return None
    if Role.ACTION in finder.named or finder.source.can_accompany(action, beside):
        return action
    return None


def _find_reward_model(finder: ColumnFinder) -> dict[Role, str]:
    model_roles = (Role.PREDICTED, Role.PREDICTED_TARGET)
    if not any(finder.find(role) for role in model_roles):
        return {}
    alternative = "; a reward model needs both the logged action's prediction and the target policy's"
    return {role: finder.require(role, alternative) for role in model_roles}


def _columns_in_use(roles: dict[Role, str], repeated_roles: dict[Role, list[str]], targets: list[Target]) -> list[str]:
    in_use = list(roles.values())
    for columns in repeated_roles.values():
        in_use += columns
    for target in targets:
        in_use += target.context_columns
    return in_use


def _unused_columns(source: Source, in_use: list[str], reward: str) -> list[str]:
    """The columns that have no role, and that could be read beside the rewards."""
    taken = set(in_use)
    if source.roles:
        # Only Vowpal Wabbit's formats fix the roles, and their own fields are not the user's columns.
        taken.update(events.SCHEMA)
        taken.update(column for column in source.columns if column.startswith("_label"))
    return [column for column in source.columns if column not in taken and source.can_accompany(column, reward)]


def _costs_read_as_rewards(metrics: list[str]) -> list[Notice]:
    notices = []
    for metric in metrics:
        if normalise(metric) == "labelcost":
            text = (
                f"Column {metric!r} is read as a reward, but to Vowpal Wabbit it is a cost, so better and worse are "
                "swapped. Give the log as vw reads it, one event a line, and name no reward or logging column."
            )
            notices.append(Notice("cost-as-reward", text))
    return notices
