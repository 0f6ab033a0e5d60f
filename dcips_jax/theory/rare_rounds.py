"""The kinds of round that most of an environment's logs lack, and that a simulation may therefore never meet."""

from typing import NamedTuple

import numpy as np

from dcips_jax.environments.flaws import Flaws
from dcips_jax.environments.streams import Sampler
from dcips_jax.estimators.arrays import MAX_WEIGHT
from dcips_jax.theory.integration import Replicate
from dcips_jax.theory.outline import Outline
from dcips_jax.theory.pieces import Integral
from dcips_jax.theory.values import REPLICATES

_FURTHER_STEPS = 3  # Beyond the sample, each to rounds that are `REPLICATES` times as rare.
_HEAVIER = 3  # A factor between two weights.
_SAME_REWARD = 0.5  # Relative.
_NORMAL_STEP = 0.5  # Between the nodes of a log-normal factor, in standard deviations.


class RareRounds(NamedTuple):
    """Kinds of round, alone and in pairs, each of which a log holds less than once on average.

    Every kind has room for two rounds. The second of a lone one has no copies.
    """

    rates: np.ndarray  # (kinds,): that average.
    rewards: np.ndarray  # (kinds, 2, positions), as are the weights.
    weights: np.ndarray
    copies: np.ndarray  # (kinds, 2): how many rows a round fills. A returning user may repeat it.


def rare_rounds(sampler: Sampler, integral: Integral) -> RareRounds:
    """Those of the sampler's logs, with their flaws."""
    rounds = sampler.rounds
    outline = _continued(integral.outline, integral.replicates)
    outline = _with_reward_spread(outline, sampler.simulator.reward_spread())
    outline = _with_flawed_weights(outline, sampler.flaws)

    # The largest weight marks an action that is never logged. No float32 draw passes it.
    is_possible = np.maximum(outline.weights, np.abs(outline.rewards)).max(1) < MAX_WEIGHT / 2
    outline = outline.take(is_possible)

    parts = []
    copies = []
    for share, count in _repeats(sampler.flaws, rounds):
        kinds = outline.scaled(mass=share * rounds)
        parts.append(kinds.take((kinds.mass > 0) & (kinds.mass < 1)))
        copies += [count] * len(parts[-1].mass)
    return _alone_and_in_pairs(Outline.join(parts), np.array(copies, int))


def _alone_and_in_pairs(rare: Outline, copies: np.ndarray) -> RareRounds:
    """An estimator that fits a baseline, as beta-IPS does, can absorb one large weight, but not two of other rewards.

    So each round of large weight also comes with a heavier one whose reward differs: the commonest stands for them all.
    """
    weights = rare.weights.max(1)
    rewards = rare.rewards.sum(1)
    is_heavier = (weights[None] > _HEAVIER * weights[:, None]) & (weights[:, None] > 1)
    is_partner = is_heavier & ~np.isclose(rewards[None], rewards[:, None], rtol=_SAME_REWARD, atol=0)
    partner_rates = np.where(is_partner, rare.mass[None], 0)  # (kinds, partners)

    members = [(kind, kind) for kind in range(len(weights))]
    rates = list(rare.mass)
    for kind in np.flatnonzero(is_partner.any(1)).tolist():
        members.append((kind, partner_rates[kind].argmax()))
        rates.append(rare.mass[kind] * min(partner_rates[kind].sum(), 1))

    pairs = np.array(members, int).reshape(-1, 2)
    pair_copies = copies[pairs]
    pair_copies[: len(weights), 1] = 0
    return RareRounds(
        rates=np.array(rates), rewards=rare.rewards[pairs], weights=rare.weights[pairs], copies=pair_copies
    )


def _continued(outline: Outline, replicates: Replicate) -> Outline:
    """A sample cannot see the tail that it lacks, so its largest round is followed by larger and rarer ones.

    They grow as the extremes do from one replicate to all of them, which is not at all if the population is bounded.
    """
    weight_growth = _growth(np.asarray(replicates.greatest_weight))
    reward_growth = _growth(np.maximum(np.abs(replicates.least_reward), np.abs(replicates.greatest_reward)))
    if np.isin(outline.rewards, [0, 1]).all():
        reward_growth = 1.0  # The replicates' extremes are of a click's probability, and a click cannot grow.
    if weight_growth == reward_growth == 1:
        return outline

    largest = outline.take(np.array([outline.sizes.argmax()]))
    parts = [outline]
    for _ in range(_FURTHER_STEPS):
        largest = largest.scaled(mass=1 / REPLICATES, rewards=reward_growth, weights=weight_growth)
        parts.append(largest)
    return Outline.join(parts)


def _growth(extremes: np.ndarray) -> float:
    positive = extremes[extremes > 0]
    return positive.max() / np.median(positive) if len(positive) else 1.0


def _with_reward_spread(outline: Outline, spread: float) -> Outline:
    """Spread each reward into a log-normal one that is as much more frequent as keeps its mean and its variance."""
    if spread == 0:
        return outline

    outline = outline.scaled(rewards=np.exp(-1.5 * spread**2))
    frequency = np.where(outline.sizes > 0, np.exp(spread**2), 1)
    outline = outline._replace(mass=outline.mass * frequency)
    parts = [outline.scaled(mass=chance, rewards=factor) for chance, factor in _log_normal(spread)]
    return Outline.join(parts).condensed()


def _with_flawed_weights(outline: Outline, flaws: Flaws) -> Outline:
    """What `flaws.spoil_weights` does to the large weights."""
    noise = flaws.propensity_noise
    if noise:
        parts = [outline.scaled(mass=chance, weights=factor) for chance, factor in _log_normal(float(noise))]
        outline = Outline.join(parts).condensed()

    digits = flaws.propensity_digits
    if digits is not None:
        outline = outline._replace(weights=np.minimum(outline.weights, 10.0**digits)).condensed()

    unlogged_share = flaws.unlogged_share or 0
    return outline.scaled(weights=1 - float(unlogged_share))


def _log_normal(spread: float) -> list[tuple[float, float]]:
    """Probabilities and values of exp(spread z), for a standard normal z, out to where its fourth moment lies."""
    nodes = np.arange(-3, 4 * spread + 4, _NORMAL_STEP)
    density = np.exp(-(nodes**2) / 2)
    return list(zip(density / density.sum(), np.exp(spread * nodes), strict=True))


def _repeats(flaws: Flaws, rounds: int) -> list[tuple[float, int]]:
    """The share of a log's rounds that are new draws, and the rows that each fills: a user's first, and the others."""
    user_rounds = min(flaws.user_rounds or 1, rounds)
    if user_rounds == 1:
        return [(1.0, 1)]

    repeat = flaws.user_repeat
    first_share = 1 / user_rounds
    first_copies = 1 + int(np.ceil(repeat * (user_rounds - 1)))
    return [(first_share, first_copies), ((1 - first_share) * (1 - repeat), 1)]
