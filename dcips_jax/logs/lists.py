"""Rows that are positions of lists. Nothing is padded, so memory follows the rows whatever the lists' lengths."""

from typing import NamedTuple

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, check_choice
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.logs.options import ReadOptions
from dcips_jax.logs.roles import Role
from dcips_jax.logs.spool import Arrays
from dcips_jax.tables.source import Chunk

STRUCTURES = ("ranking", "whole-list", "slate")
MAX_POSITIONS = 2**16
OF_THE_LIST = {Role.CLUSTER: "cluster", "segment": "segment", "count": "count", "sample_weight": "sample_weight"}


class Lists(NamedTuple):
    arrays: Arrays  # With each row's "list", "position" and "share" of its list, unless a list is one row.
    structure: str
    number: int
    lengths: tuple[int, int]  # Of the shortest and the longest list.
    positions: list[str]


class _Grouping:
    def __init__(self, rows: Chunk, roles: dict[str, str]) -> None:
        self.rows, self.roles, self.names = rows, roles, rows.frame[roles["list"]]
        self.index = self.names.rank("dense").to_numpy().astype(np.int32) - 1
        self.lengths, self.first = np.bincount(self.index), np.unique(self.index, return_index=True)[1]

    def refuse(self, column: str, bad: np.ndarray, problem: str, remedy: str) -> None:
        if bad.any():
            self.rows.refuse(column, bad, f"list {self.names[int(bad.argmax())]!r} {problem}", remedy)

    def varies(self, values: np.ndarray) -> np.ndarray:
        return values != values[self.first][self.index]

    def places(self) -> tuple[np.ndarray, list[str]]:
        """Each row's position, numbered from 0, and the positions' names."""
        if "position" not in self.roles:
            order = pl.Series("list", self.index).to_frame().select(pl.col("list").cum_count().over("list"))
            return order.to_series().to_numpy().astype(np.int32) - 1, [str(k + 1) for k in range(self.lengths.max())]
        names = self.rows.frame[self.roles["position"]]
        place = names.rank("dense").to_numpy().astype(np.int32) - 1
        repeated = ~pl.DataFrame({"list": self.index, "place": place}).to_struct().is_first_distinct().to_numpy()
        remedy = "Give each position once; if an id is used for several lists, give each list its own."
        self.refuse(self.roles["position"], repeated, "repeats a position", remedy)
        return place, names.unique().sort().to_list()


def group_lists(rows: Chunk, roles: dict[str, str], metrics: list[str], arrays: Arrays, options: ReadOptions) -> Lists:
    """`rows` holds the names of the lists and positions, and `arrays` the numbers of the same rows."""
    lists, logging = _Grouping(rows, roles), arrays.pop("logging", None)
    place, positions = lists.places()
    if len(positions) > MAX_POSITIONS:
        raise InputError(
            f"{rows.name} has {len(positions):,} positions and the limit is {MAX_POSITIONS:,}; check the list and "
            "position columns."
        )
    for name, role in OF_THE_LIST.items():
        if name in arrays:
            problem = f"has rows that disagree on its {role.replace('_', ' ')}"
            lists.refuse(roles[role], lists.varies(arrays[name]), problem, "It belongs to the whole list.")

    rewards, weights = ([name for name in arrays if name[0] is kind] for kind in (Role.REWARD, Role.WEIGHT))
    is_long = lists.lengths > 1
    if options.structure is None and any(
        not lists.varies(arrays[name]).any() and arrays[name][lists.first][is_long].any() for name in rewards
    ):
        raise InputError(
            f"In {rows.name} all rows of each list have the same reward. Give --structure slate if that is the "
            "list's total, or --structure ranking if each position earned it."
        )
    structure = check_choice("structure", options.structure or "ranking", STRUCTURES)
    if structure != "ranking":
        if "predicted" in arrays:
            raise InputError(f"A reward model works with --structure ranking only, not {structure}; leave it out.")
        _check_propensities(lists, [arrays[name] for name in weights], logging, options)

    sizes = int(lists.lengths.min()), int(lists.lengths.max())
    if structure == "whole-list":
        return Lists(_whole(lists, arrays, rewards, weights, options), structure, len(is_long), sizes, [])
    arrays |= {"list": lists.index, "position": place}
    if structure == "slate":
        for name, column in zip(rewards, metrics, strict=True):
            remedy = "Put the slate's total on each of its rows; if each position earned its own, it is a ranking."
            lists.refuse(column, lists.varies(arrays[name]), "has rows that disagree on its total", remedy)
        arrays = _with_constant(lists, arrays, rewards, weights, len(positions))
    arrays["share"] = 1 / (lists.lengths + (structure == "slate"))[arrays["list"]]
    return Lists(arrays, structure, len(is_long), sizes, positions)


def _check_propensities(
    lists: _Grouping, weights: list[np.ndarray], logging: np.ndarray | None, options: ReadOptions
) -> None:
    """A whole list's propensity that is repeated on its rows must not be combined once for each of them."""
    given, column = options.list_propensities, lists.roles.get("logging") or lists.roles["weight"]
    if given is not None and check_choice("list_propensities", given, ("whole", "each")) == "whole":
        if options.structure != "whole-list":
            raise InputError("--list-propensities whole needs --structure whole-list; a slate needs each slot's own.")
        for values in [*weights, *[logging] * (logging is not None)]:
            remedy = "With --list-propensities whole, each row has the whole list's."
            lists.refuse(column, lists.varies(values), "has rows that disagree on its propensity", remedy)  # type: ignore[arg-type]
    elif given is None and (logging is None or not lists.varies(logging).any()):
        is_long = lists.lengths > 1
        if any(not lists.varies(values).any() and (values[lists.first][is_long] != 1).any() for values in weights):
            raise InputError(
                f"In {lists.rows.name} all rows of each list have the same propensities. "
                "If those are the whole list's, "
                "give --structure whole-list --list-propensities whole. If each row's is really its own, give "
                "--list-propensities each."
            )


def _whole(lists: _Grouping, arrays: Arrays, rewards: list[str], weights: list[str], options: ReadOptions) -> Arrays:
    """One row a list."""
    whole = {name: values[lists.first] for name, values in arrays.items()} | {"span": lists.lengths.astype(float)}
    whole |= {name: np.bincount(lists.index, arrays[name]) for name in rewards}
    for name in weights if options.list_propensities != "whole" else ():
        whole[name] = np.ones(len(lists.first))
        with np.errstate(over="ignore", invalid="ignore"):
            np.multiply.at(whole[name], lists.index, arrays[name])
        too_large = ~(whole[name] <= MAX_WEIGHT)[lists.index]
        lists.refuse(lists.roles["list"], too_large, "has a weight above 1e30", "Check its propensities.")
    return whole


def _with_constant(lists: _Grouping, arrays: Arrays, rewards: list[str], weights: list[str], place: int) -> Arrays:
    """The pseudo-inverse's constant, -(slots - 1) x total, is one more position, of weight 1."""
    span, ones = 1.0 - lists.lengths, np.ones(len(lists.first))
    constant = {name: values[lists.first] for name, values in arrays.items()} | dict.fromkeys(weights, ones)
    constant |= {name: constant[name] * span for name in rewards} | {"position": np.full(len(ones), place, np.int32)}
    joined = {name: np.concatenate([values, constant[name]]) for name, values in arrays.items()}
    return joined | {"span": np.concatenate([np.ones(len(lists.index)), span])}
