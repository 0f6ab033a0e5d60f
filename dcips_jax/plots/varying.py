"""Where a figure puts the factors of a study that varies one at a time."""

import polars as pl

from dcips_jax.plots.arranging import Candidates, Choices, as_texts
from dcips_jax.studies.results.varied import factors, without_level_in_names
from dcips_jax.studies.spec.settings import VARIED

LEVEL = "varied value"  # A column that is added. It has texts such as "rounds = 250".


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
        table = without_level_in_names(table)

    blocks = []
    for (name,), rows in table.partition_by(VARIED, as_dict=True).items():
        texts = as_texts(rows[str(name)], null="None")
        if rows[str(name)].has_nulls():  # Here a null is a value that the study lists.
            rows = rows.with_columns(texts)
        blocks.append(rows.with_columns((f"{name} = " + texts).alias(LEVEL)))
    return pl.concat(blocks, how="vertical_relaxed")
