"""Tables of studies that vary one factor at a time. Their column `varied` names each row's factor."""

import re

import polars as pl

from dcips_jax.plots.arranging import Candidates, Choices, as_texts
from dcips_jax.studies.spec.settings import VARIED

LEVEL = "varied value"  # A column that is added. It has texts such as "rounds = 250".

_OWN_ESTIMATOR = "environment's estimator"


def factors(table: pl.DataFrame) -> list[str]:
    """The factors that are varied one at a time. There are none if `varied` is absent, or does not name columns."""
    if VARIED not in table.columns:
        return []
    names = table[VARIED].unique(maintain_order=True).to_list()
    return names if set(names) <= set(table.columns) - {VARIED} else []


def place_factors(
    table: pl.DataFrame, candidates: Candidates, choices: Choices
) -> tuple[pl.DataFrame, Candidates, Choices]:
    """Let the one factor `LEVEL` stand for all that are varied, unless the user has placed one of them.

    It runs along x, with panels for `varied`. If x is taken, it gets a place as any factor does.
    """
    names = factors(table)
    if not names or {"scenario", *names} & (set(choices.names) - {"estimator"}):
        return table, candidates, choices
    if VARIED in (choices.x, choices.lines):
        return table, candidates, choices

    table = _with_levels(table)
    covered = {VARIED, *factors(table)}
    candidates = Candidates(*([name for name in kind if name not in covered] for kind in candidates))
    if choices.x is not None:
        return table, candidates._replace(leading=[LEVEL, *candidates.leading]), choices
    if VARIED not in choices.names:
        choices = choices._replace(columns=[*choices.columns, VARIED])
    return table, candidates, choices._replace(x=LEVEL)


def _with_levels(table: pl.DataFrame) -> pl.DataFrame:
    """Add the column `LEVEL`, and take what it says out of the scenarios' names."""
    table = table.with_columns(pl.col(VARIED).cast(pl.String))
    if {"scenario", "estimator"} <= set(table.columns):
        table = _with_bare_scenarios(table)

    blocks = []
    for (name,), rows in table.partition_by(VARIED, as_dict=True).items():
        texts = as_texts(rows[str(name)], null="None")
        if rows[str(name)].has_nulls():  # Here a null is a value that the study lists.
            rows = rows.with_columns(texts)
        blocks.append(rows.with_columns((f"{name} = " + texts).alias(LEVEL)))
    return pl.concat(blocks, how="vertical_relaxed")


def _with_bare_scenarios(table: pl.DataFrame) -> pl.DataFrame:
    """In a comparison, only the scenario's name has the value of a factor called `estimator`, which gets a column."""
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


def without_repeats(table: pl.DataFrame) -> pl.DataFrame:
    """A comparison's table or repetitions, less each scenario that only repeats another's rows under its own factor."""
    if not factors(table) or "scenario" not in table.columns:
        return table

    digest = pl.struct(pl.exclude("scenario", VARIED)).hash().sum().alias("digest")
    scenarios = table.group_by("scenario", VARIED, maintain_order=True).agg(digest)
    is_first = _with_bare_scenarios(scenarios).select(pl.struct("scenario", "digest").is_first_distinct()).to_series()
    return table.filter(pl.col("scenario").is_in(scenarios["scenario"].filter(is_first).implode()))
