"""What the two ways to tune share: how they descend, and what they hand back."""

from typing import NamedTuple

import numpy as np
import optax
import polars as pl

from dcips_jax.backend.arrays import PyTree
from dcips_jax.engine.runner import Progress
from dcips_jax.fingerprints import Pinned
from dcips_jax.optimization import multi_setting
from dcips_jax.studies.tuning.spaces import REPORTED, Space


class TuningMethod(NamedTuple):
    """What a tuning minimises, and with which optimiser."""

    objective: str
    optimizer: optax.GradientTransformation | None  # None for Adam.
    steps: int
    progress: Progress  # It is told of the steps.

    def descend(self, ratios: Pinned, data: PyTree, space: Space, start: np.ndarray) -> multi_setting.Descent:
        """Descend from the point `start`, within the space's bounds. `ratios` holds a `Ratios` of `data`."""
        bounds = (space.point(space.low), space.point(space.high))
        return multi_setting.minimise(ratios, data, start, bounds, self.steps, self.objective, self.optimizer)


class TuningOutcome(NamedTuple):
    """Where a tuning ended, how it got there, and how its parameters do on fresh draws."""

    parameters: dict[str, PyTree]
    path: dict[str, np.ndarray]  # The value before each step of each parameter that is a single number.
    losses: np.ndarray  # Before each step.
    tables: list[pl.DataFrame]  # For each setting, one row. It begins with `spaces.REPORTED` and the status.


def with_status(tables: list[pl.DataFrame], status: str) -> list[pl.DataFrame]:
    return [table.select(*REPORTED, status=pl.lit(status)) for table in tables]
