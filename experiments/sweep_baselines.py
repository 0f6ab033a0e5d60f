"""Two baselines for the standard sweep, which has the paper's bandit, 300 rounds and a 64 x 64 grid.

`plain_numpy` is what a researcher writes first. `tuned_numba` is the fastest peer we know: it is compiled and threaded,
and uses the same algebraic shortcuts that dcips_jax can use.
Both return the mean of the first four powers of the error, shaped (4, upper, lower).
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from scipy.special import softmax

ROUNDS = 300
ACTIONS = 8
TARGET_VALUE = 0.789177
POWERS = 4
GRID = np.geomspace(1, 100, 64)

# An action's features times these vectors give its three scores.
LOGGING = np.arange(1, 9) / 9
TARGET = LOGGING[::-1].copy()
REWARD = np.array([0, 0.5, 0, 0.5, 0, 0, 0, 0])


def plain_numpy(repetitions: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    rows = np.arange(ROUNDS)
    sums = np.zeros((POWERS, len(GRID), len(GRID)))
    for _ in range(repetitions):
        features = rng.standard_normal((ROUNDS, ACTIONS, ACTIONS)) + np.eye(ACTIONS)
        logging = softmax(features @ LOGGING, 1)
        target = softmax(features @ TARGET, 1)

        thresholds = logging.cumsum(1)[:, :-1]
        action = (rng.random((ROUNDS, 1)) > thresholds).sum(1)
        weights = target[rows, action] / logging[rows, action]
        rewards = (features[rows, action] @ REWARD > 0).astype(float)

        capped = np.minimum(weights, GRID[:, None, None])
        clipped = np.maximum(capped, 1 / GRID[:, None])
        error = clipped @ rewards / ROUNDS - TARGET_VALUE
        sums += np.cumprod([error] * POWERS, axis=0)
    return sums / repetitions


@numba.njit(nogil=True, fastmath=True)
def _error_power_sums(
    rng: np.random.Generator, repetitions: int, grid: np.ndarray, means: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    """`means` is (3, actions), for the three scores, and `factor` is the Cholesky factor of their covariance."""
    size = len(grid)
    zero = np.float32(0)
    floors = np.float32(1) / grid

    sums = np.zeros((POWERS, size, size))
    capped = np.empty(size)
    raised = np.empty(size)
    weights = np.empty(ROUNDS, np.float32)
    logging, target, reward_score = np.empty((3, ACTIONS), np.float32)

    for _ in range(repetitions):
        # Draw a log, and keep the weights of its rewarded rounds. The others add nothing to any estimate.
        rewarded = 0
        for _ in range(ROUNDS):
            logging_total = zero
            target_total = zero
            for j in range(ACTIONS):
                first = rng.standard_normal(dtype=np.float32)
                second = rng.standard_normal(dtype=np.float32)
                logging[j] = np.exp(means[0, j] + factor[0, 0] * first)
                target[j] = np.exp(means[1, j] + factor[1, 0] * first + factor[1, 1] * second)
                reward_score[j] = means[2, j] + factor[2, 0] * first + factor[2, 1] * second
                logging_total += logging[j]
                target_total += target[j]

            draw = rng.random() * logging_total
            action = 0
            reached = logging[0]
            while reached < draw and action < ACTIONS - 1:
                action += 1
                reached += logging[action]

            if reward_score[action] + factor[2, 2] * rng.standard_normal() > 0:
                weights[rewarded] = target[action] / target_total * logging_total / logging[action]
                rewarded += 1

        # An estimate is a capped mean, which depends only on U, plus what the floor adds, which depends only on L.
        for k in range(size):
            capped_sum = zero
            raised_sum = zero
            for i in range(rewarded):
                capped_sum += min(weights[i], grid[k])
                raised_sum += max(floors[k] - weights[i], zero)
            capped[k] = capped_sum / ROUNDS
            raised[k] = raised_sum / ROUNDS

        for u in range(size):
            for v in range(size):
                error = capped[u] + raised[v] - TARGET_VALUE
                sums[0, u, v] += error
                sums[1, u, v] += error**2
                sums[2, u, v] += error**3
                sums[3, u, v] += error**4
    return sums


def tuned_numba(repetitions: int) -> np.ndarray:
    threads = os.cpu_count() or 1
    vectors = np.stack([LOGGING, TARGET, REWARD])
    grid = GRID.astype(np.float32)
    means = vectors.astype(np.float32)
    factor = np.linalg.cholesky(vectors @ vectors.T).astype(np.float32)

    def run_share(thread: int) -> np.ndarray:
        share = len(range(thread, repetitions, threads))
        return _error_power_sums(np.random.default_rng(thread), share, grid, means, factor)

    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(run_share, range(threads))) / repetitions
