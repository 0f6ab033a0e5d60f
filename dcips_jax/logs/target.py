"""Target propensities from a description of the policy: uniform, a table, or obp's `action_dist`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from dcips_jax.errors import InputError, check_integer
from dcips_jax.logs.columns import NAMES, check_probabilities
from dcips_jax.tables.numbers import read_numbers
from dcips_jax.tables.read import open_table
from dcips_jax.tables.source import Rows

_PROBABILITY = ("probability", "prob", *NAMES["target"])
_SUM_TOLERANCE = 1.001e-3  # Admits thirds written to three decimals.


def uniform_propensity(rows: Rows, action: str | None, actions: int | None, notes: list[str]) -> float:
    seen = rows.keys(action).n_unique() if action else 0
    if actions is None:
        notes.append(
            f"The target is taken as uniform over the {seen:,} actions in the log; give --actions if there are more."
        )
        return 1 / seen
    if check_integer("actions", actions, 1, 10**12) < seen:
        raise InputError(f"{rows.name} has {seen:,} distinct actions, but actions is {actions}; raise it.")
    _note_unseen(1 - seen / actions if seen else 0, notes)
    return 1 / actions


class PolicyTable:
    """The probability of each action, or of each action at each position."""

    def __init__(self, table: Any, decimal: str | None, encoding: str | None) -> None:
        if isinstance(table, Mapping) and all(np.ndim(value) == 0 for value in table.values()):
            table = {"action": list(table), "probability": list(table.values())}
        if isinstance(table, list | tuple) or (hasattr(table, "shape") and not hasattr(table, "columns")):
            raise InputError(
                'target is an array; give {action: probability}, a table, "uniform", or obp\'s action_dist.'
            )
        source = open_table(table, "The target table", [*NAMES["action"], *NAMES["position"], *_PROBABILITY], encoding)
        remedy = "A target table has the columns action, probability and, optionally, position."
        action, probability = source.require(NAMES["action"], remedy), source.require(_PROBABILITY, remedy)
        position = source.find(NAMES["position"])
        rows = source.read([action, probability, *filter(None, [position])])
        values = read_numbers(rows, [probability], decimal)[probability]
        check_probabilities(rows, probability, values)
        self.name, self.by_position = source.name.replace("The target table", "the target table"), position is not None
        keys = _keys(rows, action, position)
        repeated = ~keys.to_struct().is_first_distinct()
        rows.refuse(action, repeated, "the action is listed again", "List each once for each position.")
        self.table = keys.with_columns(probability=values)
        totals = self.table.select(pl.col("probability").sum().over("position")).to_series().to_numpy()
        off = np.abs(totals - 1) > _SUM_TOLERANCE
        if off.any():
            where = f" at position {keys['position'][int(off.argmax())]}" if position else ""
            problem = f"this and the other probabilities{where} sum to {totals[off][0]:.6g}, not 1"
            rows.refuse(probability, off, problem, "List every action the target can play.")

    def look_up(self, rows: Rows, action: str, position: str | None, notes: list[str]) -> np.ndarray:
        keys = _keys(rows, action, position if self.by_position else None)
        found = keys.join(self.table, on=keys.columns, how="left", maintain_order="left")["probability"]
        if position and self.by_position:
            unknown = ~keys["position"].is_in(self.table["position"].implode())
            rows.refuse(position, unknown, f"{self.name} lacks the position", "Number positions alike in both.")
        remedy = "Add it, with probability 0 if the target never plays it."
        rows.refuse(action, found.is_null(), f"{self.name} lacks the action", remedy)
        unseen = self.table.join(keys, on="position", how="semi").join(keys, on=keys.columns, how="anti")
        _note_unseen(max(unseen.group_by("position").agg(pl.sum("probability"))["probability"], default=0), notes)
        return found.to_numpy()


def _note_unseen(share: float, notes: list[str]) -> None:
    if share >= 0.01:
        notes.append(
            f"The target puts {share:.0%} on actions that the log never has, so no estimate knows their reward."
        )


def _keys(rows: Rows, action: str, position: str | None) -> pl.DataFrame:
    return rows.keys(action).to_frame("action").with_columns(position=rows.keys(position) if position else 0)


def add_obp_columns(feedback: Any, action_dist: Any, predictions: Any) -> dict[str, Any]:
    """obp's `bandit_feedback`, with its (rounds, actions, positions) arrays reduced to columns."""
    if not isinstance(feedback, Mapping) or "action" not in feedback or action_dist is None:
        raise InputError("Give obp's bandit_feedback, a dict with an 'action' array, together with action_dist.")
    action, policy = np.asarray(feedback["action"]), np.asarray(action_dist, np.float64)
    if policy.ndim != 3 or action.shape != policy.shape[:1]:
        raise InputError(f"action_dist has shape {policy.shape}; give ({action.size}, actions, positions).")
    if feedback.get("position") is None and policy.shape[2] > 1:
        raise InputError(f"action_dist has {policy.shape[2]} positions; add a 'position' array to the feedback.")
    position = np.zeros_like(action) if feedback.get("position") is None else np.asarray(feedback["position"])
    for name, index, size in (("action", action, policy.shape[1]), ("position", position, policy.shape[2])):
        if index.shape != action.shape or index.dtype.kind not in "iu" or ((index < 0) | (index >= size)).any():
            raise InputError(f"{name} must index action_dist: give one integer from 0 to {size - 1} a round.")
    rounds = np.arange(len(action))
    chances = policy[rounds, :, position]
    if (off := ~(np.abs(chances.sum(1) - 1) <= _SUM_TOLERANCE) | (chances < 0).any(1)).any():
        raise InputError(
            f"action_dist[{off.argmax()}] is not a distribution; {off.sum():,} rounds in all. Normalise it."
        )
    columns = {**feedback, "target_propensity": chances[rounds, action]}
    if predictions is not None:
        if np.shape(predictions) != policy.shape:
            raise InputError(
                f"predictions has shape {np.shape(predictions)}; give that of action_dist, {policy.shape}."
            )
        predicted = np.asarray(predictions, np.float64)[rounds, :, position]
        columns |= {
            "predicted_reward": predicted[rounds, action],
            "predicted_target_reward": (predicted * chances).sum(1),
        }
    return columns
