"""Tables of studies that vary one factor at a time. Their column `varied` names each row's factor."""

import re

import polars as pl

from dcips_jax.studies.spec.settings import VARIED

_OWN_ESTIMATOR = "environment's estimator"


def factors(table: pl.DataFrame) -> list[str]:
    """The factors that are varied one at a time. There are none if `varied` is absent, or does not name columns."""
    if VARIED not in table.columns:
        return []
    names = table[VARIED].unique(maintain_order=True).to_list()
    return names if set(names) <= set(table.columns) - {VARIED} else []


def without_level_in_names(table: pl.DataFrame) -> pl.DataFrame:
    """A comparison's table, whose scenarios' names no longer end in the value of the varied factor.

    Only the name has the value of a factor called `estimator`, so that gets a column.
    """
    bare_names = []
    own_estimators = []
    for scenario, name in table.select("scenario", VARIED).rows():
        match = re.fullmatch(rf"(?:(.*), )?{re.escape(name)}=(.*)", str(scenario), re.DOTALL)
        bare_names.append((match[1] or "") if match else scenario)
        own_estimators.append(match[2] if match and name == "estimator" else None)

    table = table.with_columns(pl.Series("scenario", bare_names))
    if not any(own_estimators):
        return table
    renamed = pl.col(VARIED).replace("estimator", _OWN_ESTIMATOR)
    return table.with_columns(renamed, pl.Series(_OWN_ESTIMATOR, own_estimators))


def with_one_column_of_values(table: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """A narrower table, with a column `value` in place of the factors', and a note that gives the one default."""
    names = factors(table)
    if len(names) < 2 or "value" in table.columns or "estimator" in names:
        return table, []

    defaults = {name: table.filter(pl.col(VARIED) != name)[name].unique() for name in names}
    if any(len(default) > 1 for default in defaults.values()):
        return table, []

    values = [_text(row[row[VARIED]]) for row in table.iter_rows(named=True)]
    narrow = table.drop(names)
    narrow = narrow.insert_column(narrow.columns.index(VARIED) + 1, pl.Series("value", values))
    entries = [f"{name} = {_text(default.item())}" for name, default in defaults.items()]
    return narrow, [f"The default has {', '.join(entries)}."]


def _text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def without_repeats(table: pl.DataFrame) -> pl.DataFrame:
    """A comparison's table or repetitions, less each scenario that only repeats another's rows under its own factor."""
    if not factors(table) or "scenario" not in table.columns:
        return table

    digest = pl.struct(pl.exclude("scenario", VARIED)).hash().sum().alias("digest")
    scenarios = table.group_by("scenario", VARIED, maintain_order=True).agg(digest)
    is_first = without_level_in_names(scenarios).select(pl.struct("scenario", "digest").is_first_distinct()).to_series()
    return table.filter(pl.col("scenario").is_in(scenarios["scenario"].filter(is_first).implode()))
