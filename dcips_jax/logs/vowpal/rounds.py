"""From a Vowpal Wabbit log's events to its rounds, with each target's predictions read in step."""

import collections
import dataclasses
from collections.abc import Iterator

import polars as pl

from dcips_jax.logs.targets import Predicted, Target
from dcips_jax.logs.vowpal import events
from dcips_jax.tables.source import Chunk


class EventFilter:
    def __init__(self, roles: dict[str, str], targets: list[Target]) -> None:
        self._roles = roles
        self._predicted = [target for target in targets if isinstance(target, Predicted)]
        self._left_out = collections.Counter[str]()
        self._touching = 0

    def rounds(self, rows: Chunk) -> Chunk:
        """Every row of any other kind of log is one."""
        if "left_out" not in self._roles:
            return rows
        reasons = rows.frame[self._roles["left_out"]]
        self._left_out.update(reasons.drop_nulls().to_list())
        if "touching" in self._roles:
            self._touching += int(rows.frame[self._roles["touching"]].sum())

        if self._predicted:
            rows = rows.keep(reasons.is_in(events.PREDICTED_THOUGH_LEFT_OUT).fill_null(True).to_numpy())
            rows = self._with_predictions(rows)
        return rows.keep(rows.frame[self._roles["left_out"]].is_null().to_numpy())

    def notes(self) -> Iterator[str]:
        for reason, count in self._left_out.items():
            if count == 1:
                yield f"1 event is left out, as {reason}."
            else:
                yield f"{count:,} events are left out, each as {reason}."
        if self._touching:
            yield (
                f"A label touches the bar in {self._touching:,} of the events. It is read as a label here, but to vw "
                "it is a tag, so vw learns nothing from it. Put a space before the |, and make any predictions again."
            )

    def _with_predictions(self, rows: Chunk) -> Chunk:
        action = self._roles["action"]
        indices = rows.frame[self._roles["index"]]
        is_round = rows.frame[self._roles["left_out"]].is_null()
        rows.refuse(action, indices.is_null() & is_round, "the event names no action", "Add it.")
        rows.refuse(
            action,
            (indices < 0).fill_null(False) & is_round,
            "vw numbers these actions from 1, so its predictions are about other actions",
            "Add 1 to every action of the log, and make the predictions again.",
        )

        limits = rows.frame[self._roles["described"]].cast(pl.Float64).to_numpy()
        for target in self._predicted:
            propensities = target.predictions.chances(indices.cast(pl.Float64).to_numpy(), limits)
            rows = dataclasses.replace(rows, frame=rows.frame.with_columns(pl.Series(target.column, propensities)))
        return rows
