"""The draws of the synthetic bandit. Its arrays have the rounds last, so that a CPU works on whole vectors of them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from dcips_jax.backend import compiling, hardware, numerics, threefry
from dcips_jax.backend.arrays import PyTree
from dcips_jax.environments import choosing, draws, pytrees
from dcips_jax.environments.choosing import Strengths
from dcips_jax.environments.simulator import Draw, Expected, Population, Simulator, blunted
from dcips_jax.environments.sobol import sobol_words
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.estimators.whole_log import Log

_STEP_CELLS = 2**16  # Contexts x actions in a step of `values`, on a CPU.
_BYTES_PER_CELL = 16  # Four tables of float32.
_LEAST_STEP = 64  # Contexts.


class _Tables(NamedTuple):
    """What follows from some contexts. Each table is (actions, rounds)."""

    expected: Array
    logging: Array
    target: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SyntheticSimulator(Simulator):
    coefficients: Array  # (actions, 1 + dimensions): each action's intercept, and then its slopes.
    sharpness: Array  # (2,): logging, target.
    exploration: Array  # Of the target.
    noise: Array | None  # None if the rewards are binary.
    supported_actions: int = dataclasses.field(metadata=pytrees.STATIC)

    @property
    def _dimensions(self) -> int:
        return self.coefficients.shape[1] - 1

    def action_count(self) -> int:
        return len(self.coefficients)

    def sample(self, key: Array, rounds: int, model_quality: float | None, whole: bool, features: PyTree) -> Draw:
        """The tables are most of the work, so a whole log shares them with its draws."""
        drawn = self._draw_whole(key, rounds, with_model=model_quality is not None)
        assert drawn.whole is not None
        return drawn._replace(whole=blunted(drawn.whole, model_quality) if whole else None)

    def draw(self, key: Array, rounds: int, with_model: bool) -> Draw:
        return self._draw_whole(key, rounds, with_model)._replace(whole=None)

    def whole_log(self, key: Array, drawn: Draw, features: None) -> Log:
        log = self._draw_whole(key, len(drawn.rewards), with_model=False).whole
        assert log is not None
        return log

    def _draw_whole(self, key: Array, rounds: int, with_model: bool) -> Draw:
        context_key, level_key = threefry.split(draws.key_words(key), 2)
        contexts = compiling.materialise(draws.normal(threefry.bits(context_key, (self._dimensions, rounds))))
        action_words, reward_words = threefry.word_pairs(level_key, (rounds,))
        tables = self._tables(contexts)

        supported = Strengths(each=tables.logging[: self.supported_actions], total=jnp.ones(rounds, jnp.float32))
        actions, _ = choosing.choose(supported, draws.uniform(action_words), columns=())
        logged = jax.tree.map(lambda table: jnp.take_along_axis(table, actions[None], 0)[0], tables)
        weights = jnp.minimum(logged.target / logged.logging, MAX_WEIGHT)

        if self.noise is None:
            rewards = (draws.uniform(reward_words) < logged.expected).astype(jnp.float32)
        else:
            rewards = logged.expected + self.noise * draws.normal(reward_words)

        expected = Expected(
            logged=logged.expected,
            target=choosing.total(tables.target * tables.expected),
            uniform=choosing.total(tables.expected) / self.action_count(),
        )
        log = Log(
            rewards=rewards,
            weights=weights,
            contexts=contexts.T,
            actions=actions,
            logging_policy=tables.logging.T,
            target_policy=tables.target.T,
            expected_rewards=tables.expected.T,
            predicted_rewards=tables.expected.T,
        )
        return Draw(
            rewards=rewards,
            weights=weights,
            propensities=logged.logging,
            expected=expected if with_model else None,
            actions=actions,
            whole=log,
        )

    def _tables(self, contexts: Array) -> _Tables:
        """From contexts shaped (dimensions, rounds)."""
        scores = self._scores(contexts)
        expected = compiling.materialise(jax.nn.sigmoid(scores) if self.noise is None else scores)

        logging = _softmax(expected[: self.supported_actions], self.sharpness[0])
        logging = jnp.pad(logging, ((0, self.action_count() - self.supported_actions), (0, 0)))
        exploiting = _softmax(expected, self.sharpness[1])
        target = (1 - self.exploration) * exploiting + self.exploration / self.action_count()
        return _Tables(expected=expected, logging=logging, target=target)

    def _scores(self, contexts: Array) -> Array:
        intercepts = self.coefficients[:, :1]
        return intercepts + numerics.exact_dot(self.coefficients[:, 1:], contexts)

    def _even_contexts(self, key: Array, count: int, part: Array | None) -> Array:
        """Quasi-random contexts, shaped (dimensions, contexts). Their number is `count`, down to a power of two."""
        words = sobol_words(key, self._dimensions, count.bit_length() - 1, part)
        return compiling.materialise(draws.normal(words))

    def sums_over_actions(self) -> bool:
        return True

    def population(self, key: Array, size: int, part: Array | None = None) -> Population:
        """Every action in some contexts."""
        contexts = self._even_contexts(key, max(size // self.action_count(), 2), part)
        expected, logging, target = self._tables(contexts)

        # Where an action is never logged, probability * weight is still the target's probability.
        logging = jnp.maximum(logging, target / MAX_WEIGHT)
        return Population.of_actions(
            mass=logging / contexts.shape[1],
            expected=expected,
            weights=target / jnp.where(logging > 0, logging, 1),
            noise=self.noise,
        )

    def values(self, key: Array, contexts: int, part: Array | None = None) -> Array:
        """A population of thousands of actions has room for few contexts. This sum takes them a step at a time."""
        cells = _STEP_CELLS if hardware.on_cpu() else hardware.budget() // _BYTES_PER_CELL
        most_contexts = max(cells // self.action_count(), _LEAST_STEP)
        step = min(2 ** (most_contexts.bit_length() - 1), contexts)
        by_step = self._even_contexts(key, contexts, part).reshape(self._dimensions, -1, step).swapaxes(0, 1)

        def of_step(some: Array) -> Array:
            expected, logging, target = self._tables(some)
            by_context = jnp.stack([choosing.total(target * expected), choosing.total(logging * expected)])
            return by_context.astype(float).mean(1)

        return lax.map(of_step, by_step).mean(0)


def _softmax(expected: Array, sharpness: Array) -> Array:
    """Along the first axis, for a sharpness of either sign."""
    sign = jnp.where(sharpness < 0, -1, 1).astype(expected.dtype)
    return choosing.probabilities(sign * expected, sign * sharpness)
