"""The random problem that the ranking and slate environments share."""

import dataclasses
from typing import Any

import numpy as np

from dcips_jax.environments.tabular import TabularEnvironment, noisy_view

MAX_POSITIONS = 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class ListEnvironment(TabularEnvironment):
    """Items have a standard normal merit in each context; a policy sees it through noise.

    A policy's scores have standard deviation `sharpness`, and correlation `quality` with the merit.
    """

    contexts: int = 32
    logging_sharpness: float = 1.0
    target_sharpness: float = 1.5
    logging_quality: float = 0.3
    target_quality: float = 0.8
    problem_seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("contexts", 1, 10**6)
        self._check_number("logging_sharpness", 0, 1e6)
        self._check_number("target_sharpness", 0, 1e6)
        self._check_number("logging_quality", -1, 1)
        self._check_number("target_quality", -1, 1)
        self._check_integer("problem_seed", 0, 2**32 - 1)

    def _draw_problem(self, *shape: int) -> tuple[Any, Any, np.ndarray]:
        """Logging scores, target scores and appeal in (0, 1), each shaped (contexts, *shape)."""
        # NumPy keeps RandomState's stream fixed for good, so a saved study names the same problem.
        merit, *noise = np.random.RandomState(self.problem_seed).standard_normal((3, self.contexts, *shape))
        return (
            self.logging_sharpness * noisy_view(merit, noise[0], self.logging_quality),
            self.target_sharpness * noisy_view(merit, noise[1], self.target_quality),
            1 / (1 + np.exp(-merit)),
        )
