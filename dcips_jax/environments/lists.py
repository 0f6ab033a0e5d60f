"""The random problem that the ranking and slate environments share."""

import dataclasses

import numpy as np

from dcips_jax.environments.tabular import TabularEnvironment
from dcips_jax.errors import check_integer, check_number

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
        self._set(
            contexts=check_integer("contexts", self.contexts, 1, 10**6),
            logging_sharpness=check_number("logging_sharpness", self.logging_sharpness, 0, 1e6),
            target_sharpness=check_number("target_sharpness", self.target_sharpness, 0, 1e6),
            logging_quality=check_number("logging_quality", self.logging_quality, -1, 1),
            target_quality=check_number("target_quality", self.target_quality, -1, 1),
            problem_seed=check_integer("problem_seed", self.problem_seed, 0, 2**32 - 1),
        )

    def _draw_problem(self, *shape: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Logging scores, target scores and appeal in (0, 1), each shaped (contexts, *shape)."""
        # NumPy keeps RandomState's stream fixed for good, so a saved study names the same problem.
        merit, *noise = np.random.RandomState(self.problem_seed).standard_normal((3, self.contexts, *shape))

        def scores(sharpness: float, quality: float, error: np.ndarray) -> np.ndarray:
            return sharpness * (quality * merit + np.sqrt(1 - quality**2) * error)

        return (
            scores(self.logging_sharpness, self.logging_quality, noise[0]),
            scores(self.target_sharpness, self.target_quality, noise[1]),
            1 / (1 + np.exp(-merit)),
        )
