"""Slates: factored policies, and a reward that adds over slots but is seen only as a total."""

import dataclasses

from dcips_jax.environments.lists import MAX_POSITIONS, ListEnvironment
from dcips_jax.environments.tabular import FiniteProblem, check_cells, softmax


@dataclasses.dataclass(frozen=True, kw_only=True)
class Slate(ListEnvironment, kind="slate"):
    """Each of `slots` slots plays one of its `actions`; the slate converts with their mean appeal.

    Its logs give the pseudo-inverse estimator of Swaminathan et al. (2017), with each slot's ratio
    clipped apart.
    """

    slots: int = 3
    actions: int = 5

    drawing_fields = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("slots", 1, MAX_POSITIONS)
        self._check_integer("actions", 2, 1000)
        check_cells(self.contexts, self.slots, self.actions)

    def make_problem(self) -> FiniteProblem:
        logging, target, appeal = self._draw_problem(self.slots, self.actions)
        return FiniteProblem(softmax(logging), softmax(target), appeal / self.slots)
