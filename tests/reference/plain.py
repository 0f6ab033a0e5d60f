"""Literal NumPy versions of the samplers and estimators: the tests' oracle and the benchmark's baseline."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

import dcips_jax as dc
from dcips_jax.estimators.tuned import Rule

Log = tuple[np.ndarray, np.ndarray]


def choose(rng: np.random.Generator, probabilities: np.ndarray) -> np.ndarray:
    return (rng.random((*probabilities.shape[:-1], 1)) > probabilities.cumsum(-1)[..., :-1]).sum(-1)


def linear_log(rng: np.random.Generator, bandit: dc.LinearBandit, rounds: int) -> Log:
    """The paper's appendix, drawing every feature."""
    actions, rows = bandit.actions, np.arange(rounds)
    features = np.eye(actions) + bandit.feature_noise * rng.standard_normal((rounds, actions, actions))
    logging = special.softmax(bandit.logging_sharpness * features @ bandit.logging_weights, 1)
    target = special.softmax(min(bandit.target_sharpness, 1e20) * (features @ bandit.target_weights), 1)
    action = choose(rng, logging)
    score = features[rows, action] @ bandit.reward_weights - bandit.reward_threshold
    rewards = (score > 0).astype(float) if bandit.reward == "binary" else np.maximum(score, 0)
    return rewards, target[rows, action] / logging[rows, action]


def ranking_marginals(scores: np.ndarray, positions: int) -> np.ndarray:
    """(contexts, positions, items), by adding up every list."""
    marginals = np.zeros((len(scores), positions, scores.shape[1]))
    for order in itertools.permutations(range(scores.shape[1]), positions):
        marginals[:, range(positions), order] += list_probability(scores, order)[:, None]
    return marginals


def list_probability(scores: np.ndarray, order: tuple[int, ...]) -> np.ndarray:
    strengths, chance = np.exp(scores), 1.0
    for place, item in enumerate(order):
        chance = chance * strengths[..., item] / np.delete(strengths, list(order[:place]), -1).sum(-1)
    return chance


def list_sampler(environment: dc.Ranking | dc.Slate) -> Callable[[np.random.Generator], Log]:
    """Draws one log of the environment's own random problem."""
    rounds, slate = environment.rounds, isinstance(environment, dc.Slate)
    if slate:
        logging, target, appeal = environment._draw_problem(environment.slots, environment.actions)
        logging, target = special.softmax(logging, -1), special.softmax(target, -1)
    else:
        logging, target, appeal = environment._draw_problem(environment.items)
        ratios = ranking_marginals(target, environment.positions) / ranking_marginals(logging, environment.positions)

    def draw_slates(rng: np.random.Generator) -> Log:
        x = rng.integers(len(appeal), size=rounds)
        cell = x[:, None], np.arange(environment.slots), choose(rng, logging[x])
        total = (rng.random(rounds) < appeal[cell].mean(1)).astype(float)
        return np.repeat(total[:, None], environment.slots, 1), target[cell] / logging[cell]

    def draw_rankings(rng: np.random.Generator) -> Log:
        x, places = rng.integers(len(appeal), size=(rounds, 1)), np.arange(environment.positions)
        order = np.argsort(-logging[x[:, 0]] - rng.gumbel(size=(rounds, environment.items)))
        shown = order[:, places]
        clicks = (rng.random(shown.shape) < appeal[x, shown] / (1 + places) ** environment.position_decay) * 1.0
        if environment.estimator == "item_position":
            return clicks, ratios[x, places, shown]
        strengths = np.exp([logging[x, order], target[x, order]])
        chances = (strengths / strengths[..., ::-1].cumsum(-1)[..., ::-1])[..., places].prod(-1)
        return clicks.sum(1), chances[1] / chances[0]

    return draw_slates if slate else draw_rankings


def dcips(r: np.ndarray, w: np.ndarray, upper: float, lower: float = np.inf) -> float:
    return np.mean(r * np.maximum(np.minimum(w, upper), 1 / lower))


def auto(r: np.ndarray, w: np.ndarray, cap: float = 0, boldness: float = 1, evidence: float = 1.5) -> float:
    ridge = len(w) * np.clip((w.mean() - 1) ** 2 - 9 * w.var() / len(w), 0, 1e-4)

    def baseline(q: np.ndarray) -> float:
        centre = np.sum(q * r) / np.sum(q)
        return np.clip(
            centre + boldness * np.mean(q**2 * (r - centre)) / (np.mean((q - 1) ** 2) + ridge), r.min(), r.max()
        )

    kept = np.minimum(w, cap or len(w) ** 0.25)
    tail = (w - kept) * (r - baseline(kept))
    if tail.sum() ** 2 > evidence * np.sum(tail**2):
        kept = kept + (1 - evidence * np.sum(tail**2) / tail.sum() ** 2) * (w - kept)
    return np.clip(np.mean(kept * r) + baseline(kept) * (1 - kept.mean()), r.min(), r.max())


def tuned(r: np.ndarray, w: np.ndarray) -> float:
    rule, place = Rule(), (r.mean() - r.min()) / np.ptp(r)
    cap = rule.cap_factor * len(w) ** 0.25 * (4 * place * (1 - place)) ** rule.balance_power
    return auto(r, w, max(cap, 1), rule.boldness, rule.evidence)


def select(r: np.ndarray, w: np.ndarray) -> tuple[float, float]:
    """For rewards of one sign, where the estimate is monotone in both constants."""
    goal, start = auto(r, w), len(w) ** 0.25

    def solve(gap: Callable[[float], float], low: float, high: float) -> float:
        return low if gap(low) >= 0 else high if gap(high) <= 0 else optimize.brentq(gap, low, high)

    if goal <= dcips(r, w, start):
        return solve(lambda upper: dcips(r, w, upper) - goal, 1, start), np.inf
    if goal <= dcips(r, w, start, 1):
        return start, 1 / solve(lambda floor: dcips(r, w, start, 1 / floor) - goal, 1e-12, 1)
    return solve(lambda upper: dcips(r, w, upper, 1) - goal, start, max(w.max(), start)), 1


def slope(r: np.ndarray, w: np.ndarray) -> float:
    n, seen = len(r), []
    terms = [r * np.minimum(w, upper) for upper in (1, 2, 5, 10, 50, 100, np.inf)]
    quantile = special.stdtrit(n - 1, 0.9)
    for width, mean in sorted(((quantile * np.sqrt(x.var() / (n - 1)), x.mean()) for x in terms), reverse=True):
        if any(abs(mean - other) > width + (6**0.5 - 1) * other_width for other_width, other in seen):
            break
        seen.append((width, mean))
    return seen[-1][1]


def estimates(r: np.ndarray, w: np.ndarray) -> dict[str, float]:
    """The default estimators of `compare`, without intervals."""
    n = len(r)
    covariance = np.cov(w, w * r)
    power = min(np.sqrt(2 * np.log(20) / (3 * n * max(np.mean(w**2), 1))), 1)
    rate = 1 / np.sqrt(n) / r.max()
    return {
        "ips": np.mean(w * r),
        "snips": np.sum(w * r) / np.sum(w),
        "cips": slope(r, w),
        "dcips": dcips(r, w, *select(r, w)),
        "auto": auto(r, w),
        "beta_ips": np.mean(w * r) + covariance[0, 1] / covariance[0, 0] * (1 - w.mean()),
        "truncated": dcips(r, w, np.sqrt(n)),
        "subgaussian": np.mean(r * w / (1 - power + power * w)),
        "log_smoothing": np.mean(np.log1p(rate * w * r)) / rate,
    }
