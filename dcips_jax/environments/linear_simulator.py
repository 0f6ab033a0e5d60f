"""The linear bandit's draws.

Only three projections of an action's features matter: its logging, target and reward scores. They are jointly normal,
so only a whole log draws the features. The scores are `means + root @ z`, for three standard normals z and a lower
triangular root. The policies see only the first two normals. The third is the reward's own noise, so it is drawn for
the chosen action alone, or integrated in closed form.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from dcips_jax.backend import compiling, threefry
from dcips_jax.environments import choosing, draws, pytrees
from dcips_jax.environments.linear_features import LinearFeatures
from dcips_jax.environments.simulator import Draw, Expected, Population, Simulator
from dcips_jax.environments.sobol import sobol_words
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.estimators.whole_log import Log
from dcips_jax.inference.arithmetic import ratio

# The order of the three scores.
LOGGING = 0
TARGET = 1
REWARD = 2

_CERTAIN_Z = 40  # This many standard deviations from its threshold, a reward's sign is certain.
_CONTINUOUS_SPREAD = 0.5  # A log-normal of this spread has about the fourth moment of a normal beyond a threshold.
_FEATURE_KEY = np.uint32(2**32 - 3)  # It is far from the counters of the draws, and of the flaws.


class ActionScores(NamedTuple):
    """Each is (actions, rounds)."""

    logging: Array
    target: Array
    reward: Array  # The reward score's expectation, given what the policies saw.


class _Randomness(NamedTuple):
    """All the random numbers of some rounds."""

    first: Array  # (actions, rounds): the two normals that the policies see.
    second: Array
    level: Array  # (rounds,): a uniform draw, which picks the action.
    reward_noise: Array  # (rounds,): the third normal of that action.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinearSimulator(Simulator):
    """The joint law of an action's three scores, and how they become a choice and a reward."""

    means: Array  # (3, actions)
    root: Array  # (3, 3): a lower triangular root of their covariance.
    sharpness: Array  # (2,): logging, target.

    #: (3, 3): the root above its diagonal, if the weight vectors are traced. It is zero, but its derivative may not be.
    #: `gradients.py` says why.
    above: Array | None

    is_binary: Array | np.bool_  # Of the reward. It is traced, so that both kinds share their compiled code.
    generator: str = dataclasses.field(metadata=pytrees.STATIC)

    def action_count(self) -> int:
        return self.means.shape[1]

    def reward_spread(self) -> float:
        return 0.0 if self.is_binary else _CONTINUOUS_SPREAD

    def _randomness(self, key: Array, rounds: int) -> _Randomness:
        # One pair of words for each action's scores, and a last pair for the reward's noise and the choice.
        first_words, second_words = threefry.word_pairs(draws.key_words(key), (self.action_count() + 1, rounds))
        if self.generator == "fast":
            normals = draws.normal_pair(first_words[:-1], second_words[:-1])
        else:
            normals = draws.normal(first_words[:-1]), draws.normal(second_words[:-1])
        first, second = compiling.materialise(normals)

        return _Randomness(
            first=first,
            second=second,
            level=draws.uniform(second_words[-1]),
            reward_noise=draws.normal(first_words[-1]),
        )

    def draw(self, key: Array, rounds: int, with_model: bool) -> Draw:
        first, second, level, reward_noise = self._randomness(key, rounds)
        scores = self._scores(first, second)

        logging = choosing.strengths(scores.logging, self.sharpness[LOGGING])
        target = choosing.strengths(scores.target, self.sharpness[TARGET])
        actions, chosen = choosing.choose(logging, level, (logging.each, target.each, scores.reward))
        logging_strength, target_strength, expected_score = chosen

        weights = target_strength * logging.total / (logging_strength * target.total)
        weights = jnp.minimum(weights, MAX_WEIGHT)
        score = expected_score + self.root[REWARD, REWARD] * reward_noise
        if self.above is not None:
            weights *= self._response(TARGET, target_strength / target.total, reward_noise)

        # One complex output is one loop on a CPU, where two real ones would each repeat the work above.
        both = compiling.materialise(lax.complex(score, weights))
        return Draw(
            rewards=self._reward_of(both.real),
            expected=self._expected(scores, expected_score) if with_model else None,
            weights=both.imag,
            propensities=logging_strength / logging.total,
            actions=actions,
        )

    def whole_log(self, key: Array, drawn: Draw, features: LinearFeatures) -> Log:
        """Given its features, an action's reward is certain. The model knows only the policies' scores."""
        assert drawn.actions is not None
        first, second, _, reward_noise = self._randomness(key, len(drawn.rewards))
        scores = self._scores(first + features.guard, second)
        predicted_rewards, _ = self._reward_moments(scores.reward)

        # The draw had a third normal for the logged action alone.
        noise_key, feature_key = threefry.split(threefry.fold_in(draws.key_words(key), _FEATURE_KEY), 2)
        is_logged = jax.nn.one_hot(drawn.actions, self.action_count(), dtype=bool, axis=0)
        third = jnp.where(is_logged, reward_noise[None], draws.normal(threefry.bits(noise_key, first.shape)))
        rewards_of_all = self._reward_of(scores.reward + self.root[REWARD, REWARD] * third)

        return Log(
            rewards=drawn.rewards,
            weights=drawn.weights,
            contexts=features.draw(feature_key, jnp.stack([first.T, second.T, third.T], axis=-1)),
            actions=drawn.actions,
            logging_policy=choosing.probabilities(scores.logging, self.sharpness[LOGGING]).T,
            target_policy=choosing.probabilities(scores.target, self.sharpness[TARGET]).T,
            expected_rewards=rewards_of_all.T,
            predicted_rewards=predicted_rewards.T,
        )

    def sums_over_actions(self) -> bool:
        return True

    def population(self, key: Array, size: int, part: Array | None = None) -> Population:
        """Every action in quasi-random contexts, with the reward integrated in closed form."""
        actions = self.action_count()
        log2_contexts = max(size // actions, 2).bit_length() - 1
        words = sobol_words(key, 2 * actions, log2_contexts, part)
        normals = compiling.materialise(draws.normal(words))
        scores = self._scores(normals[:actions], normals[actions:])

        logging = choosing.probabilities(scores.logging, self.sharpness[LOGGING])
        target = choosing.probabilities(scores.target, self.sharpness[TARGET])
        mean, square = self._reward_moments(scores.reward)
        context_mass = 1 / 2**log2_contexts

        if self.above is None:
            variances = jnp.maximum(square - mean**2, 0)
        else:
            # The policies now respond to the reward's noise, to first order. So let that noise be +1 or -1, and
            # give each half the reward's moments as they are linear in it (Stein's lemma).
            signs = jnp.array([1, -1], np.float32)[:, None, None]
            mean_slope, square_slope = self._moment_slopes(scores.reward)
            mean = mean[None] + signs * mean_slope[None]
            square = square[None] + signs * square_slope[None]
            logging = logging[None] * self._response(LOGGING, logging[None], signs)
            target = target[None] * self._response(TARGET, target[None], signs)
            context_mass /= 2
            variances = square - mean**2  # One half's may be negative; only their sum is a variance.

        # Where the logging probability underflows, mass * weight is still the target probability.
        logging = jnp.maximum(logging, target / MAX_WEIGHT)
        logging = jnp.maximum(logging, 1 / MAX_WEIGHT)
        mass = logging * context_mass
        weights = target / logging
        return Population(
            mass=mass.ravel(),
            rewards=mean.ravel(),
            weights=weights.ravel(),
            variances=variances.ravel(),
        )

    def _scores(self, first: Array, second: Array) -> ActionScores:
        """The scores, from the two normals that the policies see. Each of those is (actions, rounds)."""
        means = self.means[..., None]
        root = self.root

        logging = means[LOGGING] + root[LOGGING, 0] * first
        if self.above is not None:
            logging += self.above[LOGGING, 1] * second
        return ActionScores(
            logging=logging,
            target=means[TARGET] + root[TARGET, 0] * first + root[TARGET, 1] * second,
            reward=means[REWARD] + root[REWARD, 0] * first + root[REWARD, 1] * second,
        )

    def _reward_of(self, score: Array) -> Array:
        click = (score > 0).astype(score.dtype)
        return jnp.where(self.is_binary, click, jnp.maximum(score, 0))

    def _response(self, policy: int, propensity: Array, reward_noise: Array) -> Array:
        """A factor of 1, with the derivative of a propensity as its score takes on the action's reward noise.

        The other actions' reward noise is independent of all that is logged, and so has no first-order effect.
        """
        assert self.above is not None
        change = self.above[policy, REWARD] * reward_noise
        return 1 + self.sharpness[policy] * change * (1 - propensity)

    def _reward_moments(self, score: Array) -> tuple[Array, Array]:
        """The mean and mean square of the reward, given its score's expectation m.

        Let s be the spread of the reward's own noise, and z = m / s. Both moments of a binary reward are Phi(z). Those
        of a continuous one are m Phi(z) + s phi(z) and (m^2 + s^2) Phi(z) + m s phi(z).
        """
        spread = jnp.abs(self.root[REWARD, REWARD])
        without_noise = jnp.where(score > 0, _CERTAIN_Z, -_CERTAIN_Z)
        z = jnp.clip(ratio(score, spread, without_noise), -_CERTAIN_Z, _CERTAIN_Z)

        positive = lax.erfc(-z * np.float32(np.sqrt(0.5))) / 2
        bend = spread * jax.scipy.stats.norm.pdf(z)
        mean = score * positive + bend
        square = (score**2 + spread**2) * positive + score * bend
        return jnp.where(self.is_binary, positive, mean), jnp.where(self.is_binary, positive, square)

    def _moment_slopes(self, score: Array) -> tuple[Array, Array]:
        """How fast `_reward_moments` change with the reward's own noise. They have no gradient themselves."""
        spread = jnp.broadcast_to(self.root[REWARD, REWARD], score.shape)
        _, slopes = jax.jvp(self._reward_moments, [score], [spread])
        return lax.stop_gradient(slopes)

    def _expected(self, scores: ActionScores, chosen_score: Array) -> Expected:
        each, _ = self._reward_moments(scores.reward)
        target = choosing.probabilities(scores.target, self.sharpness[TARGET])
        logged, _ = self._reward_moments(chosen_score)
        return Expected(logged=logged, target=(target * each).sum(0), uniform=each.mean(0))
