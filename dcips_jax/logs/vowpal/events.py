"""The columns that every Vowpal Wabbit format is read into, one row an event."""

import polars as pl

from dcips_jax.errors import Notice, Severity

SCHEMA = {
    "reward": pl.Float64,  # Minus the cost.
    "probability": pl.Float64,
    "action": pl.Int64,  # As the log numbers it.
    "action index": pl.Int64,  # As predictions number it, from 0.
    "actions offered": pl.Int64,
    "actions described": pl.Int64,  # By features of their own. Predictions then number only these.
    "sample weight": pl.Float64,
    "target action": pl.Int64,
    "label touches bar": pl.Boolean,
    "left out": pl.String,  # Why the event is no round of the log; null if it is one.
}
ROLES = {
    "reward": "reward",
    "logging": "probability",
    "action": "action",
    "index": "action index",
    "offered": "actions offered",
    "described": "actions described",
    "left_out": "left out",
}

UNLABELLED, NO_PROBABILITY = "it has no label", "its label has a cost but no probability"
PREDICTED_THOUGH_LEFT_OUT = [UNLABELLED, NO_PROBABILITY]  # vw writes no prediction for the other reasons.
COST_NOTICE = Notice("costs", "This is a Vowpal Wabbit log, so each reward is minus the cost.", Severity.INFO)
LISTS_REMEDY = (
    "export one row for each slot, with list_id, position, reward and both propensities, and give --structure"
)
CONTINUOUS_REMEDY = "export reward and both policies' densities as columns, and give --densities"
