"""Two baselines for the standard sweep: the paper's bandit, 300 rounds, a 64 x 64 grid.

`plain_numpy` is what a researcher writes first. `tuned_numba` is the fastest peer we know:
compiled, threaded, and using the same algebraic shortcuts that dcips_jax can use.
Both return the mean of the first four powers of the error, shaped (4, upper, lower).
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from scipy.special import softmax

ROUNDS, ACTIONS, TARGET_VALUE = 300, 8, 0.789177
LOGGING = np.arange(1, 9) / 9
BETAS = np.stack([LOGGING, LOGGING[::-1], [0, 0.5, 0, 0.5, 0, 0, 0, 0]])
GRID = np.geomspace(1, 100, 64)


def plain_numpy(repetitions: int) -> np.ndarray:
    rng, rows = np.random.default_rng(0), np.arange(ROUNDS)
    sums = np.zeros((4, len(GRID), len(GRID)))
    for _ in range(repetitions):
        features = rng.standard_normal((ROUNDS, ACTIONS, ACTIONS)) + np.eye(ACTIONS)
        logging, target = softmax(features @ BETAS[0], 1), softmax(features @ BETAS[1], 1)
        action = (rng.random((ROUNDS, 1)) > logging.cumsum(1)[:, :-1]).sum(1)
        weights = target[rows, action] / logging[rows, action]
        rewards = (features[rows, action] @ BETAS[2] > 0).astype(float)
        clipped = np.maximum(np.minimum(weights, GRID[:, None, None]), 1 / GRID[:, None])
        error = clipped @ rewards / ROUNDS - TARGET_VALUE
        sums += np.cumprod([error] * 4, axis=0)
    return sums / repetitions


@numba.njit(nogil=True, fastmath=True)
def _error_power_sums(
    rng: np.random.Generator, repetitions: int, grid: np.ndarray, means: np.ndarray, factor: np.ndarray
) -> np.ndarray:
    size, zero, floors = len(grid), np.float32(0), np.float32(1) / grid
    sums, capped, lifted = np.zeros((4, size, size)), np.empty(size), np.empty(size)
    weights = np.empty(ROUNDS, np.float32)
    logging, target, score = np.empty((3, ACTIONS), np.float32)
    for _ in range(repetitions):
        rewarded = 0
        for _ in range(ROUNDS):
            logging_total = target_total = zero
            for j in range(ACTIONS):
                a, b = rng.standard_normal(dtype=np.float32), rng.standard_normal(dtype=np.float32)
                logging[j] = np.exp(means[0, j] + factor[0, 0] * a)
                target[j] = np.exp(means[1, j] + factor[1, 0] * a + factor[1, 1] * b)
                score[j] = means[2, j] + factor[2, 0] * a + factor[2, 1] * b
                logging_total += logging[j]
                target_total += target[j]
            draw, action, reached = rng.random() * logging_total, 0, logging[0]
            while reached < draw and action < ACTIONS - 1:
                action += 1
                reached += logging[action]
            if score[action] + factor[2, 2] * rng.standard_normal() > 0:
                weights[rewarded] = target[action] / target_total * logging_total / logging[action]
                rewarded += 1
        for k in range(size):
            cap = lift = zero
            for i in range(rewarded):
                cap += min(weights[i], grid[k])
                lift += max(floors[k] - weights[i], zero)
            capped[k], lifted[k] = cap / ROUNDS, lift / ROUNDS
        for u in range(size):
            for v in range(size):
                error = capped[u] + lifted[v] - TARGET_VALUE
                sums[0, u, v] += error
                sums[1, u, v] += error**2
                sums[2, u, v] += error**3
                sums[3, u, v] += error**4
    return sums


def tuned_numba(repetitions: int) -> np.ndarray:
    threads = os.cpu_count() or 1
    constants = [x.astype(np.float32) for x in (GRID, BETAS, np.linalg.cholesky(BETAS @ BETAS.T))]

    def share(k: int) -> np.ndarray:
        return _error_power_sums(np.random.default_rng(k), len(range(k, repetitions, threads)), *constants)

    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(share, range(threads))) / repetitions
