"""Slates: factored policies, and a reward that adds over slots but is seen only as a total."""

import dataclasses

from dcips_jax.environments.lists import MAX_POSITIONS, ListEnvironment
from dcips_jax.environments.tabular import MAX_ACTIONS, FiniteProblem, check_cells, softmax


@dataclasses.dataclass(frozen=True, kw_only=True)
class Slate(ListEnvironment, kind="slate"):
    """Each slot of a slate plays one of its actions, and the slate converts with their mean appeal.

    An action has a standard normal merit in each context, and its appeal is the logistic function of that. In each
    slot, a policy plays the softmax of its scores, which are a noisy view of the merits.

    The logs give the pseudo-inverse estimator of Swaminathan et al. (2017), with each slot's weight clipped apart.
    They have one position for each slot, and a last one of weight 1 for that estimator's constant. A slate also has
    the attributes of `Environment`.

    Attributes:
        slots: The number of slots in a slate.
        actions: The number of actions in each slot.
        contexts: The number of contexts, which are equally likely.
        logging_sharpness: The standard deviation of the logging policy's scores.
        target_sharpness: The same, for the target policy.
        logging_quality: The correlation of the logging policy's scores with the merits.
        target_quality: The same, for the target policy.
        problem_seed: The seed of the merits and the scores.

    Example:
        >>> import jax
        >>> import dcips_jax as dc
        >>> rewards, weights = dc.Slate(slots=2).sample(jax.random.key(0), 5)
        >>> rewards.shape, weights.shape
        ((5, 3), (5, 3))
    """

    slots: int = 3
    actions: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("slots", 1, MAX_POSITIONS)
        self._check_integer("actions", 2, MAX_ACTIONS)
        check_cells(self.contexts, self.slots, self.actions)

    def make_problem(self) -> FiniteProblem:
        problem = self._draw_problem(self.slots, self.actions)
        return FiniteProblem(
            logging=softmax(problem.logging_scores),
            target=softmax(problem.target_scores),
            rewards=problem.appeal / self.slots,
        )
