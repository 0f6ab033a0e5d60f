"""How a result reaches the logs of its study."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from dcips_jax.errors import check_choice, check_integer
from dcips_jax.estimators.whole_log import Log
from dcips_jax.fingerprints import Json


class Logs(Protocol):
    """A setting is known by its place in the study's JSON, which is its place in the table."""

    def log(self, setting: int, repetition: int) -> Log:
        """One log, as the estimators saw it."""

    def outcomes(self, setting: int, count: int) -> list[np.ndarray]:
        """The rewards of the first logs, as they were drawn, and their actions if the environment tells them."""


def find_setting(study: Mapping[str, Json], given: object) -> int:
    """The place of a setting that is given by its place or by its scenario's name."""
    names = [setting["labels"].get("scenario") for setting in study["settings"]]
    if isinstance(given, str) and any(names):
        return names.index(check_choice("scenario", given, names))
    return check_integer("setting", given, 0, len(names) - 1)
