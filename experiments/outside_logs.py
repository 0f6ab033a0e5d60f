"""Logs from plain NumPy, which share nothing with the package's simulators. The experiments and the tests use them."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special


class Shop(NamedTuple):
    """A production-like problem. Its tables are shaped (contexts, actions)."""

    logging: np.ndarray
    target: np.ndarray
    click_rates: np.ndarray
    rounds: int
    sale_spread: float  # A click earns a lognormal amount of mean 1, whose logarithm has this deviation.

    @property
    def target_value(self) -> float:
        return (self.target * self.click_rates).sum(1).mean()

    def draw(self, rng: Generator, logs: int) -> tuple[np.ndarray, np.ndarray]:
        """Rewards and weights, shaped (logs, rounds)."""
        shape = (logs, self.rounds)
        cells = rng.choice(self.logging.size, shape, p=self.logging.ravel() / len(self.logging))
        clicked = rng.random(shape) < self.click_rates.ravel()[cells]
        sales = rng.lognormal(-(self.sale_spread**2) / 2, self.sale_spread, shape)
        return clicked * sales, self.target.ravel()[cells] / self.logging.ravel()[cells]


def factor_shop(rng: Generator) -> Shop:
    """Clicks follow a logistic model of five factors. Both policies act on noisy scores, the target on better ones."""
    contexts = 400
    actions = rng.choice([5, 10, 20, 50])
    shape = (contexts, actions)

    tastes = rng.standard_normal((contexts, 5)) @ rng.standard_normal((5, actions)) / 5**0.5
    scores = rng.choice([0.4, 0.8]) * tastes + 0.4 * rng.standard_normal(actions)
    keenness = 0.5 * rng.standard_normal((contexts, 1))
    base = np.log(rng.choice([0.005, 0.01, 0.02, 0.05])) - 0.5

    error = rng.standard_normal(shape)
    old_scores = scores + rng.choice([0.5, 1]) * error
    new_scores = scores + rng.choice([0.3, 0.6]) * (0.6 * error + 0.8 * rng.standard_normal(shape))

    def policy(believed: np.ndarray, exploration: float) -> np.ndarray:
        if rng.random() < 0.5:
            return special.softmax(3 * believed, 1)
        is_best = believed == believed.max(1, keepdims=True)
        return (1 - exploration) * is_best + exploration / actions

    return Shop(
        logging=policy(old_scores, rng.choice([0.05, 0.1, 0.2])),
        target=policy(new_scores, rng.choice([0, 0.05])),
        click_rates=special.expit(base + keenness + scores),
        rounds=rng.choice([3000, 10_000]),
        sale_spread=rng.choice([0, 0, 1]),
    )


def thompson_shop(rng: Generator) -> Shop:
    """Click rates are independent. Both policies are Thompson samplers, and the target has seen more clicks."""
    actions = rng.choice([8, 30, 80])
    rate = rng.choice([0.005, 0.01, 0.03])
    click_rates = rng.beta(3, 3 / rate, (12, actions))

    def policy(clicks_seen: int) -> np.ndarray:
        views = int(clicks_seen / rate)
        clicks = rng.binomial(views, click_rates)
        beliefs = rng.beta(1 + clicks, 1 / rate + views - clicks, (500, *clicks.shape))
        return (beliefs == beliefs.max(2, keepdims=True)).mean(0)

    exploration = rng.choice([0.03, 0.1])
    return Shop(
        logging=(1 - exploration) * policy(rng.choice([2, 6])) + exploration / actions,
        target=policy(rng.choice([6, 20])),
        click_rates=click_rates,
        rounds=rng.choice([3000, 10_000, 20_000]),
        sale_spread=rng.choice([0, 0, 0.8]),
    )


class Bandit(NamedTuple):
    """One problem of the synthetic bandit. Its tables are shaped (contexts, actions)."""

    logging: np.ndarray
    target: np.ndarray
    expected_rewards: np.ndarray
    rounds: int
    reward: str

    @property
    def target_value(self) -> float:
        return (self.target * self.expected_rewards).sum(1).mean()

    def draw_cells(self, rng: Generator, logs: int) -> tuple[np.ndarray, np.ndarray]:
        """Rewards, and each round's index in the flattened tables, shaped (logs, rounds)."""
        shape = (logs, self.rounds)
        cells = rng.choice(self.logging.size, shape, p=self.logging.ravel() / len(self.logging))
        expected = self.expected_rewards.ravel()[cells]
        if self.reward == "binary":
            return (rng.random(shape) < expected).astype(float), cells
        return rng.normal(expected), cells

    def draw(self, rng: Generator, logs: int) -> tuple[np.ndarray, np.ndarray]:
        """Rewards and weights, shaped (logs, rounds)."""
        rewards, cells = self.draw_cells(rng, logs)
        return rewards, self.target.ravel()[cells] / self.logging.ravel()[cells]


class Synthetic(NamedTuple):
    """A setting of the field's synthetic bandit, as in the Open Bandit Pipeline."""

    actions: int = 10
    rounds: int = 1000
    sharpness: float = -1  # The logging policy is the softmax of this times the expected reward.
    epsilon: float = 0.1  # The target is epsilon-greedy on the expected reward.
    reward: str = "binary"  # Or "gaussian", with noise of variance 1.
    dimensions: int = 5

    def problem(self, rng: Generator, contexts: int = 1000) -> Bandit:
        """New coefficients, and standard normal contexts. Logs draw from these contexts, so the true value is exact."""
        coefficients = rng.uniform(-1, 1, (self.dimensions + 1, self.actions + 1))
        of_actions = coefficients[:, :1] + coefficients[:, 1:]
        scores = of_actions[0] + rng.standard_normal((contexts, self.dimensions)) @ of_actions[1:]
        expected = special.expit(scores) if self.reward == "binary" else scores

        is_best = np.arange(self.actions) == scores.argmax(1, keepdims=True)
        return Bandit(
            logging=special.softmax(self.sharpness * expected, 1),
            target=(1 - self.epsilon) * is_best + self.epsilon / self.actions,
            expected_rewards=expected,
            rounds=self.rounds,
            reward=self.reward,
        )


def synthetic_settings(*, held_out: bool) -> list[Synthetic]:
    """Thirty settings for each kind of reward, from a grid over the field's range.

    `auto` was designed on those that are not held out. No setting is in both lists.
    """
    actions = (2, 5, 10, 20, 50, 100, 250, 1000)
    rounds = (250, 500, 1000, 2000, 4000, 8000)
    sharpnesses = (-5, -3, -1, 0, 1, 3, 5)
    epsilons = (0, 0.1, 0.2, 0.4, 0.6, 0.8)
    grid = list(itertools.product(actions, rounds, sharpnesses, epsilons))

    order = np.random.default_rng(0).permutation(len(grid))
    binary, gaussian = order[:120].reshape(2, 2, 30)[int(held_out)]
    settings = [Synthetic(*grid[index], reward="binary") for index in sorted(binary)]
    return settings + [Synthetic(*grid[index], reward="gaussian") for index in sorted(gaussian)]


def ragged_lists(rng: Generator, lengths: np.ndarray, decay: float = 0.0) -> tuple[dict[str, np.ndarray], float]:
    """A ranking log with lists of these lengths, and the target's value. Each position chooses from four items."""
    logging = np.array([0.4, 0.3, 0.2, 0.1])
    target = logging[::-1]
    click_rates = np.array([0.1, 0.2, 0.3, 0.5])

    position = np.concatenate([np.arange(length) for length in lengths])
    attention = (1.0 + position) ** -decay
    item = rng.choice(4, len(position), p=logging)
    log = {
        "list_id": np.repeat(np.arange(len(lengths)), lengths),
        "position": position,
        "reward": rng.random(len(position)) < attention * click_rates[item],
        "logging_propensity": logging[item],
        "target_propensity": target[item],
    }
    return log, attention.sum() / len(lengths) * (target @ click_rates)
