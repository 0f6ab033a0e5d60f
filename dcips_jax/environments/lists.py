"""The random problem that the ranking and slate environments share."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dcips_jax.backend.arrays import AnyArray
from dcips_jax.environments.base import MAX_PROBLEM_SEED
from dcips_jax.environments.tabular import MAX_CONTEXTS, MAX_SHARPNESS, TabularEnvironment, noisy_view

MAX_POSITIONS = 32


class ListProblem(NamedTuple):
    """What there is to know of each item in each context."""

    logging_scores: AnyArray
    target_scores: AnyArray
    appeal: np.ndarray  # In (0, 1).


@dataclasses.dataclass(frozen=True, kw_only=True)
class ListEnvironment(TabularEnvironment):
    """Items have a standard normal merit in each context, and a policy sees it through noise.

    A policy's scores have standard deviation `sharpness`, and correlation `quality` with the merit. An item's appeal
    is the logistic function of its merit.
    """

    contexts: int = 32
    logging_sharpness: float = 1.0
    target_sharpness: float = 1.5
    logging_quality: float = 0.3
    target_quality: float = 0.8
    problem_seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("contexts", 1, MAX_CONTEXTS)
        self._check_number("logging_sharpness", 0, MAX_SHARPNESS)
        self._check_number("target_sharpness", 0, MAX_SHARPNESS)
        self._check_number("logging_quality", -1, 1)
        self._check_number("target_quality", -1, 1)
        self._check_integer("problem_seed", 0, MAX_PROBLEM_SEED)

    def _steering_fields(self) -> tuple[str, ...]:
        return "logging_sharpness", "logging_quality"

    def _draw_problem(self, *shape: int) -> ListProblem:
        """The problem of this seed. Each of its arrays is shaped (contexts, *shape)."""
        # NumPy keeps RandomState's stream fixed for good, so a saved study names the same problem.
        random = np.random.RandomState(self.problem_seed)
        merit, logging_noise, target_noise = random.standard_normal((3, self.contexts, *shape))

        return ListProblem(
            logging_scores=self.logging_sharpness * noisy_view(merit, logging_noise, self.logging_quality),
            target_scores=self.target_sharpness * noisy_view(merit, target_noise, self.target_quality),
            appeal=1 / (1 + np.exp(-merit)),
        )
