"""A target policy given as a table: the probability of each action, perhaps by position and by context."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.errors import InputError
from dcips_jax.logs.columns import NAMES, check_probabilities
from dcips_jax.logs.options import ReadOptions
from dcips_jax.tables.numbers import NumberReader
from dcips_jax.tables.read import open_table
from dcips_jax.tables.source import Chunk, ExpectedColumns, Source, holds_names

SUM_TOLERANCE = 1.001e-3  # Admits thirds written to three decimals.
_PROBABILITY = ("probability", "prob", *NAMES["target"])
_MOST_CONTEXT_COLUMNS = 8


class PolicyTable:
    def __init__(self, table: Any, log: Source, options: ReadOptions) -> None:
        if isinstance(table, Mapping) and all(np.ndim(value) == 0 for value in table.values()):
            table = {"action": list(table), "probability": list(table.values())}
        if isinstance(table, list | tuple) or (hasattr(table, "shape") and not hasattr(table, "columns")):
            raise InputError(
                'target is an array; give {action: probability}, a table, "uniform", or obp\'s action_dist.'
            )
        expected = ExpectedColumns([NAMES["action"], _PROBABILITY], NAMES["position"])
        source = open_table(table, "The target table", expected, options.encoding)
        remedy = "A target table has the columns action, probability and, optionally, position and columns of the log."
        action, probability = source.require(NAMES["action"], remedy), source.require(_PROBABILITY, remedy)
        position = source.find(NAMES["position"])
        own = [action, probability, *filter(None, [position])]
        shared = [name for name in source.columns if name and name not in own and log.find([name])]
        rows = source.read_all([*own, *shared[:_MOST_CONTEXT_COLUMNS]])
        values = NumberReader(options.decimal).read(rows, [probability])[probability]
        check_probabilities(rows, probability, values)

        self.name, self.is_text = source.name.replace("The target table", "the target table"), source.is_text
        self.by_position, self.source_notes = position is not None, source.notices
        contexts = _context_columns(rows, action, own[2:], shared[:_MOST_CONTEXT_COLUMNS], values)
        self.context_columns = [log.require([name], "") for name in contexts]
        self.labels = ["position"] * self.by_position + contexts
        self.table = _keys(rows, action, [*own[2:], *contexts]).with_columns(probability=values).with_row_index("row")
        self.seen = np.zeros(len(values), bool)
        self._check(rows, action, probability)

    def _check(self, rows: Chunk, action: str, probability: str) -> None:
        repeated = ~self.table.select("action", "group").to_struct().is_first_distinct()
        remedy = "List each once for each position, or add the log's column that tells these rows apart."
        rows.refuse(action, repeated, "the action is listed again", remedy)
        totals = _totals(self.table)
        if (off := np.abs(totals - 1) > SUM_TOLERANCE).any():
            values = self.table["group"][int(off.argmax())].split("\0")
            where = "".join(f" at {label} {value}" for label, value in zip(self.labels, values, strict=False))
            problem = f"this and the other probabilities{where} sum to {totals[off][0]:.6g}, not 1"
            rows.refuse(probability, off, problem, "List every action the target can play, with enough digits.")

    def look_up(self, rows: Chunk, action: str, position: str | None) -> np.ndarray:
        columns = [*[position or ""] * self.by_position, *self.context_columns]
        keys = _keys(rows, action, columns)
        found = keys.join(self.table, on=["action", "group"], how="left", maintain_order="left")
        if found["row"].has_nulls():
            for index, (label, column) in enumerate(zip(self.labels, columns, strict=True)):
                listed, logged = self.table["group"].str.split("\0").list.get(index), rows.choices(column)
                remedy = _mismatch(logged, listed, f"{label}s") or f"Add the target's probabilities for that {label}."
                rows.refuse(column, ~logged.is_in(listed.implode()), f"{self.name} lacks the {label}", remedy)
            if (unknown := ~keys["group"].is_in(self.table["group"].implode())).any():
                problem = f"{self.name} lacks this row's {' and '.join(self.labels)} together"
                rows.refuse(columns[-1], unknown, problem, "Add the target's probabilities for them.")
            remedy = "If the target never plays it, add it with probability 0."
            remedy = _mismatch(keys["action"], self.table["action"], "actions") or remedy
            rows.refuse(action, found["row"].is_null(), f"{self.name} lacks the action", remedy)
        self.seen[found["row"].to_numpy()] = True
        return found["probability"].to_numpy()

    def notes(self) -> list[str]:
        """What the target puts on actions that the log lacks: at the worst position, or on average over contexts."""
        table = self.table.with_columns(seen=self.seen).filter(pl.col("seen").any().over("group"))
        lacking = ~pl.col("seen").any().over("action") if self.context_columns else ~pl.col("seen")
        shares = table.with_columns(lost=pl.col("probability") * lacking).group_by("group").agg(pl.sum("lost"))["lost"]
        notes = unseen_note(shares.to_numpy().mean() if self.context_columns else shares.to_numpy().max())
        if notes and set(table.filter(~pl.col("seen").any().over("action"))["action"]) == {"0"}:
            notes[0] += " That is action 0: check that the log and the table number their actions alike."
        return [*self.source_notes, *notes]


def unseen_note(share: float) -> list[str]:
    note = f"The target puts {share:.0%} on actions that the log never has, so no estimate knows their reward."
    return [note] if share >= 0.01 else []


def _keys(rows: Chunk, action: str, grouping: list[str]) -> pl.DataFrame:
    group = (
        pl.concat_str([pl.lit(rows.choices(column)) for column in grouping], separator="\0") if grouping else pl.lit("")
    )
    return rows.choices(action).to_frame("action").with_columns(group=group)


def _totals(table: pl.DataFrame) -> np.ndarray:
    return table.select(pl.col("probability").sum().over("group")).to_series().to_numpy()


def _context_columns(rows: Chunk, action: str, position: list[str], shared: list[str], values: np.ndarray) -> list[str]:
    """The fewest of the log's columns that make the table a distribution for each of their values.

    A table can also share columns that merely describe its actions, and those must not be keys.
    """
    usable = [name for name in shared if holds_names(rows.frame[name]) and not rows.frame[name].has_nulls()]
    closest = None
    for size in range(len(usable) + 1):
        for chosen in map(list, itertools.combinations(usable, size)):
            keys = _keys(rows, action, [*position, *chosen])
            if not keys.is_duplicated().any():
                if (np.abs(_totals(keys.with_columns(probability=values)) - 1) <= SUM_TOLERANCE).all():
                    return chosen
                closest = chosen if closest is None else closest
    return closest or []


def _mismatch(logged: pl.Series, listed: pl.Series, what: str) -> str | None:
    """Advice where the log and the table seem to name the same things differently."""
    in_log, in_table = set(logged.unique()), set(listed.unique())
    if not (spare := sorted(in_table - in_log)):
        return None
    if all(re.fullmatch(r"-?\d{1,18}", name) for name in in_log | in_table):
        for shift, direction in ((-1, "higher"), (1, "lower")):
            if {str(int(name) + shift) for name in in_log} <= in_table:
                return (
                    f"The numbering seems off by one: the log's {what} are one {direction} than the table's. If so, "
                    "renumber the table; adding a row to it would give a wrong answer."
                )
    missing = {name.casefold() for name in in_log - in_table}
    example = next((name for name in spare if name.casefold() in missing), spare[0])
    return (
        f"The table has {example!r}, which these rows of the log lack, so first check "
        f"that both name their {what} alike. "
        "Only if they do, add what is missing to the table."
    )
