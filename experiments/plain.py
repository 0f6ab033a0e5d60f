"""Literal NumPy versions of the environments and estimators: the tests' oracle and the benchmark's baseline.

The estimators take `r` for the rewards and `w` for the weights, both shaped (rounds,), as their formulas do.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize, special

import dcips_jax as dc

Log = tuple[np.ndarray, np.ndarray]
DrawLog = Callable[[np.random.Generator], Log]


def choose(rng: np.random.Generator, probabilities: np.ndarray) -> np.ndarray:
    """One action from each distribution along the last axis."""
    levels = rng.random((*probabilities.shape[:-1], 1))
    thresholds = probabilities.cumsum(-1)[..., :-1]
    return (levels > thresholds).sum(-1)


def linear_log(rng: np.random.Generator, bandit: dc.LinearBandit, rounds: int) -> Log:
    """The paper's appendix, drawing every feature."""
    noise = rng.standard_normal((rounds, bandit.actions, bandit.actions))
    features = np.eye(bandit.actions) + bandit.feature_noise * noise

    finite_sharpness = min(bandit.target_sharpness, 1e20)
    logging = special.softmax(bandit.logging_sharpness * features @ bandit.logging_weights, 1)
    target = special.softmax(finite_sharpness * (features @ bandit.target_weights), 1)

    logged = np.arange(rounds), choose(rng, logging)
    score = features[logged] @ bandit.reward_weights - bandit.reward_threshold
    rewards = (score > 0).astype(float) if bandit.reward == "binary" else np.maximum(score, 0)
    return rewards, target[logged] / logging[logged]


def ranking_marginals(scores: np.ndarray, positions: int) -> np.ndarray:
    """The probability of each item at each position, (contexts, positions, items), by adding up every list."""
    contexts, items = scores.shape
    marginals = np.zeros((contexts, positions, items))
    for order in itertools.permutations(range(items), positions):
        marginals[:, range(positions), order] += list_probability(scores, order)[:, None]
    return marginals


def list_probability(scores: np.ndarray, order: tuple[int, ...]) -> np.ndarray:
    """The Plackett-Luce probability that a list begins with these items. The scores' last axis is the items."""
    strengths = np.exp(scores)
    probability = 1.0
    for place, item in enumerate(order):
        not_yet_placed = np.delete(strengths, list(order[:place]), -1)
        probability = probability * strengths[..., item] / not_yet_placed.sum(-1)
    return probability


def list_sampler(environment: dc.Ranking | dc.Slate) -> DrawLog:
    """A function that draws one log of the environment's own random problem."""
    if isinstance(environment, dc.Slate):
        return _slate_sampler(environment)
    return _ranking_sampler(environment)


def _slate_sampler(slate: dc.Slate) -> DrawLog:
    logging_scores, target_scores, appeal = slate._draw_problem(slate.slots, slate.actions)
    logging = special.softmax(logging_scores, -1)
    target = special.softmax(target_scores, -1)

    def draw(rng: np.random.Generator) -> Log:
        context = rng.integers(slate.contexts, size=slate.rounds)
        actions = choose(rng, logging[context])
        cells = context[:, None], np.arange(slate.slots), actions

        converts = rng.random(slate.rounds) < appeal[cells].mean(1)
        rewards = np.repeat(converts.astype(float)[:, None], slate.slots, 1)
        return rewards, target[cells] / logging[cells]

    return draw


def _ranking_sampler(ranking: dc.Ranking) -> DrawLog:
    logging_scores, target_scores, appeal = ranking._draw_problem(ranking.items)
    logging = ranking_marginals(logging_scores, ranking.positions)
    target = ranking_marginals(target_scores, ranking.positions)
    weights = target / logging
    places = np.arange(ranking.positions)

    def list_propensities(ordered_scores: np.ndarray) -> np.ndarray:
        """From the scores of all items in the order drawn, (rounds, items)."""
        strengths = np.exp(ordered_scores)
        not_yet_placed = strengths[:, ::-1].cumsum(-1)[:, ::-1]
        return (strengths / not_yet_placed)[:, places].prod(-1)

    def draw(rng: np.random.Generator) -> Log:
        context = rng.integers(ranking.contexts, size=(ranking.rounds, 1))
        utility = logging_scores[context[:, 0]] + rng.gumbel(size=(ranking.rounds, ranking.items))
        order = np.argsort(-utility)
        shown = order[:, places]

        click_rates = appeal[context, shown] / (1 + places) ** ranking.position_decay
        clicks = (rng.random(shown.shape) < click_rates).astype(float)
        if ranking.estimator == "item_position":
            return clicks, weights[context, places, shown]

        logging_propensities = list_propensities(logging_scores[context, order])
        target_propensities = list_propensities(target_scores[context, order])
        return clicks.sum(1), target_propensities / logging_propensities

    return draw


def dcips(r: np.ndarray, w: np.ndarray, upper: float, lower: float = np.inf) -> float:
    return np.mean(r * np.maximum(np.minimum(w, upper), 1 / lower))


def auto(
    r: np.ndarray, w: np.ndarray, cap: float = 0, boldness: float = 1, evidence: float = 1.75, normalises: bool = True
) -> float:
    """Capped weights, some of the excess if the log is evidence for it, and a baseline for the weight that is missing.

    A `cap` of 0 stands for n^(1/4).
    """
    n = len(w)
    unexplained_imbalance = (w.mean() - 1) ** 2 - 9 * w.var() / n
    ridge = n * np.clip(unexplained_imbalance, 0, 1e-4)

    def baseline(q: np.ndarray) -> float:
        centre = np.sum(q * r) / np.sum(q)
        u = q / q.mean() if normalises else q
        shift = boldness * np.mean(u**2 * (r - centre)) / (u.var() + (1 - q.mean()) ** 2 + ridge)
        return np.clip(centre + shift, r.min(), r.max())

    kept = np.minimum(w, cap or n**0.25)
    tail = (w - kept) * (r - baseline(kept))
    signal = tail.sum() ** 2
    kept_variance = np.average((r - np.average(r, weights=kept)) ** 2, weights=kept)
    noise = evidence * max(np.sum(tail**2), np.sum((w - kept) ** 2) * kept_variance)
    if signal > noise:
        kept = kept + (1 - noise / signal) * (w - kept)

    estimate = np.mean(kept * r) + baseline(kept) * (1 - kept.mean())
    return np.clip(estimate, r.min(), r.max())


def tuned(r: np.ndarray, w: np.ndarray) -> float:
    """`auto` with the tuned rule, whose cap depends on where the mean reward lies in the rewards' range."""
    place = (r.mean() - r.min()) / np.ptp(r)
    balance = 4 * place * (1 - place)
    cap = 1.24 * len(w) ** 0.25 * balance**0.44
    return auto(r, w, max(cap, 1), boldness=0.94, evidence=2, normalises=False)


def select(r: np.ndarray, w: np.ndarray) -> tuple[float, float]:
    """The U and L at which dcIPS is nearest to `auto`, for rewards of one sign, where it is monotone in both."""
    goal = auto(r, w)
    start = len(w) ** 0.25

    def solve(estimate: Callable[[float], float], low: float, high: float) -> float:
        if estimate(low) >= goal:
            return low
        if estimate(high) <= goal:
            return high
        return optimize.brentq(lambda value: estimate(value) - goal, low, high)

    if goal <= dcips(r, w, start):
        upper = solve(lambda upper: dcips(r, w, upper), 1, start)
        return upper, np.inf

    if goal <= dcips(r, w, start, 1):
        floor = solve(lambda floor: dcips(r, w, start, 1 / floor), 1e-12, 1)
        return start, 1 / floor

    upper = solve(lambda upper: dcips(r, w, upper, 1), start, max(w.max(), start))
    return upper, 1


def slope(r: np.ndarray, w: np.ndarray) -> float:
    """Capped IPS, going from the widest interval to narrower ones for as long as they agree with all before."""
    n = len(r)
    quantile = special.stdtrit(n - 1, 0.9)

    candidates = []
    for upper in (1, 2, 5, 10, 50, 100, np.inf):
        terms = r * np.minimum(w, upper)
        width = quantile * np.sqrt(terms.var() / (n - 1))
        candidates.append((width, terms.mean()))

    accepted = []
    for width, mean in sorted(candidates, reverse=True):
        if any(abs(mean - other) > width + (6**0.5 - 1) * other_width for other_width, other in accepted):
            break
        accepted.append((width, mean))

    _, narrowest_mean = accepted[-1]
    return narrowest_mean


def log_sum_exp(r: np.ndarray, w: np.ndarray, strength: float) -> float:
    return -special.logsumexp(-strength * w * r, b=1 / len(r)) / strength


def logarithmic_smoothing(r: np.ndarray, w: np.ndarray, strength: float) -> float:
    return np.mean(np.log(1 + strength * w * r)) / strength


def estimates(r: np.ndarray, w: np.ndarray) -> dict[str, float]:
    """The default estimators of `compare`, without intervals."""
    n = len(r)
    covariance = np.cov(w, w * r)
    baseline = covariance[0, 1] / covariance[0, 0]

    second_moment = max(np.mean(w**2), 1)
    power = min(np.sqrt(2 * np.log(20) / (3 * n * second_moment)), 1)
    rate = 1 / np.sqrt(n) / r.max()
    return {
        "ips": np.mean(w * r),
        "snips": np.sum(w * r) / np.sum(w),
        "cips": slope(r, w),
        "dcips": dcips(r, w, *select(r, w)),
        "auto": auto(r, w),
        "beta_ips": np.mean(w * r) + baseline * (1 - w.mean()),
        "truncated": dcips(r, w, np.sqrt(n)),
        "subgaussian": np.mean(r * w / (1 - power + power * w)),
        "log_smoothing": np.mean(np.log1p(rate * w * r)) / rate,
    }
