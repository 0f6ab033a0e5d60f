"""The field's standard synthetic bandit, after the Open Bandit Pipeline (Saito et al. 2021)."""

import dataclasses

import numpy as np

from dcips_jax.backend import numerics
from dcips_jax.environments.base import MAX_PROBLEM_SEED
from dcips_jax.environments.built_in import BuiltIn
from dcips_jax.environments.synthetic_simulator import SyntheticSimulator
from dcips_jax.environments.tabular import GREEDY_SHARPNESS, MAX_REWARD_NOISE, MAX_WIDE_ACTIONS, REWARDS
from dcips_jax.errors import check_choice

MAX_DIMENSIONS = 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class Synthetic(BuiltIn, kind="synthetic"):
    """A bandit with standard normal contexts, in which both policies act on the true expected rewards.

    An action's score is bilinear in (1, context) and (1, the action's one-hot vector), with coefficients that are
    uniform on (-1, 1). A policy plays the softmax of its sharpness times the expected rewards. The bandit also has the
    attributes of `Environment`.

    Attributes:
        actions: The number of actions, up to 5,000.
        dimensions: The length of a context.
        logging_sharpness: The logging policy's factor on the expected rewards. Below 0, it prefers bad actions.
        target_sharpness: The same, for the target policy. At `inf`, it plays the best action.
        target_exploration: The target policy's share of uniform play, often called epsilon.
        reward: "binary" for a reward of 1 with the sigmoid of the score as its probability, or "gaussian" for the score
            plus normal noise.
        reward_noise: The standard deviation of that noise.
        unsupported_actions: The logging policy never plays this many actions, the last ones.
        problem_seed: The seed of the coefficients.

    Example:
        >>> import jax
        >>> import dcips_jax as dc
        >>> log = dc.Synthetic(actions=4).sample_log(jax.random.key(0), 6)
        >>> log.contexts.shape, log.expected_rewards.shape
        ((6, 5), (6, 4))
    """

    actions: int = 10
    dimensions: int = 5
    logging_sharpness: float = -1.0
    target_sharpness: float = np.inf
    target_exploration: float = 0.1
    reward: str = "binary"
    reward_noise: float = 1.0
    unsupported_actions: int = 0
    problem_seed: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_integer("actions", 2, MAX_WIDE_ACTIONS)
        self._check_integer("dimensions", 1, MAX_DIMENSIONS)
        self._check_number("logging_sharpness", -np.inf, np.inf)
        self._check_number("target_sharpness", -np.inf, np.inf)
        self._check_number("target_exploration", 0, 1)
        check_choice("reward", self.reward, REWARDS)
        self._check_number("reward_noise", 0, MAX_REWARD_NOISE)
        self._check_integer("unsupported_actions", 0, self.actions - 1)
        self._check_integer("problem_seed", 0, MAX_PROBLEM_SEED)

    def _steering_fields(self) -> tuple[str, ...]:
        return ("logging_sharpness",)

    def make_simulator(self) -> SyntheticSimulator:
        xp = numerics.namespace(vars(self))
        random = np.random.RandomState(self.problem_seed)
        bilinear = random.uniform(-1, 1, (self.actions + 1, self.dimensions + 1))
        shared = bilinear[:1]
        of_each_action = bilinear[1:]

        sharpness = xp.stack([self.logging_sharpness, self.target_sharpness])
        return SyntheticSimulator(
            coefficients=xp.asarray(shared + of_each_action, np.float32),
            sharpness=xp.clip(sharpness, -GREEDY_SHARPNESS, GREEDY_SHARPNESS).astype(np.float32),
            exploration=xp.asarray(self.target_exploration, np.float32),
            noise=xp.asarray(self.reward_noise, np.float32) if self.reward == "gaussian" else None,
            supported_actions=self.actions - self.unsupported_actions,
        )
