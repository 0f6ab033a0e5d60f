"""Rows that are positions of lists, to arrays with one row a list."""

import numpy as np
import polars as pl

from dcips_jax.environments.base import MAX_WEIGHT
from dcips_jax.errors import InputError, check_choice
from dcips_jax.estimators.catalog import Log
from dcips_jax.tables.source import Rows

STRUCTURES = ("ranking", "whole-list", "slate")
MAX_CELLS = 10**8


def group_lists(rows: Rows, roles: dict[str, str], flat: Log, structure: str | None) -> tuple[Log, str, int]:
    """The lists' arrays, their structure, and the longest list's length.

    A position that a list lacks has reward 0 and weight 1, which no clip moves.
    """
    names = rows.keys(roles["list"])
    keys = (
        names.rank("dense")
        .to_frame("list")
        .with_columns(
            position=rows.keys(roles["position"]).rank("dense")
            if "position" in roles
            else pl.col("list").cum_count().over("list")
        )
    )
    index, place = (keys[name].to_numpy().astype(np.int64) - 1 for name in ("list", "position"))
    shape = int(index.max()) + 1, int(place.max()) + 1
    if shape[0] * shape[1] > MAX_CELLS:
        raise InputError(
            f"{rows.name} has {shape[0]:,} lists x {shape[1]:,} positions and the limit is {MAX_CELLS:,} cells; "
            "check the position column, or cut the longest lists."
        )

    def refuse(role: str, bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            rows.refuse(roles[role], bad, f"list {names[int(bad.argmax())]!r} {problem}", remedy)

    def spread(values: np.ndarray, fill: float = 0) -> np.ndarray:
        table = np.full(shape, float(fill))
        table[index, place] = values[:, 0]
        return table

    refuse(
        "position",
        ~keys.to_struct().is_first_distinct().to_numpy(),
        "repeats a position",
        "Give each position once.",
    )
    lengths = np.bincount(index)
    totals = flat.rewards[np.unique(index, return_index=True)[1]]
    disagrees = (flat.rewards != totals[index])[:, 0]
    if structure is None and not disagrees.any() and totals[lengths > 1].any():
        raise InputError(
            f"In {rows.name} all rows of each list have the same reward. Give --structure slate if that is the "
            "list's total, or --structure ranking if each position earned it."
        )
    structure = check_choice("structure", structure or "ranking", STRUCTURES)
    rewards, weights = spread(flat.rewards), spread(flat.weights, 1)
    if structure == "ranking":
        return (
            Log(rewards, weights, *(spread(x) for x in flat[2:] if x is not None)),
            structure,
            int(lengths.max()),
        )
    if flat.predicted is not None:
        raise InputError(f"A reward model works with --structure ranking only, not {structure}; leave it out.")
    if structure == "slate":
        refuse(
            "reward",
            disagrees,
            "has rows that disagree on its total",
            "Put the slate's total on each of its rows.",
        )
        # The pseudo-inverse's constant is one more position, of weight 1.
        constant = (1 - lengths[:, None]) * totals
        log = Log(np.hstack([rewards, constant]), np.hstack([weights, np.ones_like(constant)]))
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            log = Log(rewards.sum(1, keepdims=True), weights.prod(1, keepdims=True))
        refuse(
            "list",
            ~(log.weights[index, 0] <= MAX_WEIGHT),
            "has a weight above 1e30",
            "Check its propensities.",
        )
    return log, structure, int(lengths.max())
