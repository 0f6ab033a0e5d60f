"""The benchmark's baseline for many problems: a loop of NumPy and scikit-learn, as one would write it with care.

Usage: python experiments/problem_loop.py

Everything but the fits is vectorised, and scikit-learn's checks of its input are off. The true value has as many
quasi-random contexts as ours, and they are made once. It takes no intervals, and never imports JAX.
"""

import numpy as np
import sklearn
from numpy.random import Generator
from scipy import special, stats
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

DIMENSIONS = 5
EXPLORATION = 0.1
LOG2_TRUTH_CONTEXTS = 14


def cross_fitted_ridge(contexts: np.ndarray, actions: np.ndarray, rewards: np.ndarray, count: int) -> np.ndarray:
    predicted = np.zeros((len(rewards), count))
    for train, test in KFold(3).split(contexts):
        slopes = np.zeros((count, DIMENSIONS))
        intercepts = np.zeros(count)
        for action in np.unique(actions[train]):
            rows = train[actions[train] == action]
            model = Ridge(alpha=1.0).fit(contexts[rows], rewards[rows])
            slopes[action] = model.coef_
            intercepts[action] = model.intercept_
        predicted[test] = contexts[test] @ slopes.T + intercepts
    return predicted


def estimates(rewards: np.ndarray, weights: np.ndarray, residuals: np.ndarray, direct: float) -> list[float]:
    """IPS, SNIPS, beta-IPS, truncated IPS, the direct method, DR, Switch and shrinkage."""
    rounds = len(rewards)
    terms = weights * rewards
    baseline = np.cov(terms, weights)[0, 1] / weights.var(ddof=1)
    return [
        terms.mean(),
        terms.sum() / weights.sum(),
        terms.mean() + baseline * (1 - weights.mean()),
        (np.minimum(weights, rounds**0.5) * rewards).mean(),
        direct,
        direct + (weights * residuals).mean(),
        direct + (np.where(weights <= rounds**0.5, weights, 0) * residuals).mean(),
        direct + (weights / (1 + weights**2 / rounds) * residuals).mean(),
    ]


def errors_of_one_problem(rng: Generator, count: int, rounds: int, truth_contexts: np.ndarray) -> np.ndarray:
    bilinear = rng.uniform(-1, 1, (DIMENSIONS + 1, count + 1))
    coefficients = bilinear[:, :1] + bilinear[:, 1:]

    def expected_rewards(contexts: np.ndarray) -> np.ndarray:
        return special.expit(coefficients[0] + contexts @ coefficients[1:])

    of_truth = expected_rewards(truth_contexts)
    truth = (1 - EXPLORATION) * of_truth.max(1).mean() + EXPLORATION * of_truth.mean()

    contexts = rng.standard_normal((rounds, DIMENSIONS))
    expected = expected_rewards(contexts)
    logging = special.softmax(-expected, 1)
    target = np.full((rounds, count), EXPLORATION / count)
    target[np.arange(rounds), expected.argmax(1)] += 1 - EXPLORATION

    actions = (logging.cumsum(1)[:, :-1] < rng.random((rounds, 1))).sum(1)
    logged = np.arange(rounds), actions
    rewards = 1.0 * (rng.random(rounds) < expected[logged])
    predicted = cross_fitted_ridge(contexts, actions, rewards, count)

    direct = (target * predicted).sum(1).mean()
    return np.array(estimates(rewards, target[logged] / logging[logged], rewards - predicted[logged], direct)) - truth


def errors(problems: int = 200, actions: int = 100, rounds: int = 3000) -> np.ndarray:
    """Shaped (problems, estimators)."""
    rng = np.random.default_rng(0)
    truth_contexts = special.ndtri(stats.qmc.Sobol(DIMENSIONS, rng=rng).random_base2(LOG2_TRUTH_CONTEXTS))
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        return np.array([errors_of_one_problem(rng, actions, rounds, truth_contexts) for _ in range(problems)])


if __name__ == "__main__":
    print((errors() ** 2).mean(0))
