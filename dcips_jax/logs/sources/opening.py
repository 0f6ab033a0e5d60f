"""Open a log as a `Source`, whether it is a frame, one file or many, a table or Vowpal Wabbit's events."""

import functools
from collections.abc import Callable

from dcips_jax.logs.schema import column_hints
from dcips_jax.logs.schema.columns import NamedColumns
from dcips_jax.logs.schema.options import ReadOptions
from dcips_jax.logs.schema.roles import NAMED_ROLES, Role
from dcips_jax.logs.sources.sharded_source import is_paths, open_shards
from dcips_jax.logs.sources.vowpal import json_events, text
from dcips_jax.tables.names import normalise
from dcips_jax.tables.read import open_table
from dcips_jax.tables.source import ExpectedColumns, Source
from dcips_jax.tables.text import TextFile


def open_log(log: object, named: NamedColumns, options: ReadOptions) -> Source:
    """Open the log, but read none of its rows yet."""
    expected = _expected_columns(named, options)
    open_text = functools.partial(_open_text, named, options)

    def open_one(table: object) -> Source:
        return open_table(table, "The log", expected, options.encoding, open_text)

    if is_paths(log):
        is_optional = functools.partial(_is_only_for_a_check, named)
        return open_shards(log, open_one, is_optional)
    return open_one(log)


def _expected_columns(named: NamedColumns, options: ReadOptions) -> ExpectedColumns:
    """The names by which the log's header is told from a title."""
    needed: list[tuple[str, ...]] = []
    for names in named.values():
        needed += [(name,) for name in names]
    for role in _needed_roles(named, options):
        if role not in named:
            needed.append(role.traits.names)

    recognised: list[str] = []
    for role in NAMED_ROLES:
        recognised += role.traits.names
    return ExpectedColumns(needed=needed, optional=recognised)


def _needed_roles(named: NamedColumns, options: ReadOptions) -> list[Role]:
    if Role.WEIGHT in named:
        return [Role.REWARD]
    logging = [Role.LOGGING] if options.propensity is None else []
    if options.describes_target or Role.TARGET_ACTION in named:
        return [Role.REWARD, *logging, Role.ACTION]
    return [Role.REWARD, *logging, Role.TARGET]


def _open_text(named: NamedColumns, options: ReadOptions, file: TextFile, open_plain: Callable[[], Source]) -> Source:
    """Open a text file as Vowpal Wabbit's events or as a plain table. One that has propensities is a table."""
    if Role.LOGGING in named or Role.WEIGHT in named or options.propensity is not None:
        return open_plain()

    json_log = json_events.recognise(file)
    if json_log is not None and not _has_propensities(json_log):
        return json_log

    table = open_plain()
    if _has_propensities(table):
        return table
    return text.recognise(file) or table


def _has_propensities(source: Source) -> bool:
    return source.find(Role.LOGGING.traits.names) is not None


def _is_only_for_a_check(named: NamedColumns, column: str) -> bool:
    for names in named.values():
        if normalise(column) in map(normalise, names):
            return False
    return column_hints.names_a_user(column) or column_hints.names_a_treatment(column)
