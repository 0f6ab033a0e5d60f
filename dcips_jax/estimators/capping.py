"""The three steps of `auto` and `tuned`: cap the weights, impute what is missing, and give the tail back on evidence.

Arrays here are shaped (positions, 1). Rewards are standardised, so that nothing overflows or depends on their origin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from dcips_jax.inference.arithmetic import ratio
from dcips_jax.inference.overview import Overview
from dcips_jax.inference.procedures import Rounds

SIGNIFICANT = 3.0  # Standard errors between the mean weight and 1 that chance does not explain.
_LARGEST_FLAW = 0.01  # The baseline is guarded against an error this large in the mean weight, and no larger.
_TINY = 1e-18  # Dividing by less would overflow a float32 gradient.


def starting_cap(rounds: Array) -> Array:
    return rounds**0.25


class Imputed(NamedTuple):
    """An estimate, and the baseline reward at which it imputed the missing weight."""

    value: Array
    baseline: Array


class WeightMeans(NamedTuple):
    """Means of some weights q and the standardised reward r."""

    weight: Array  # q
    weighted_reward: Array  # q r
    square: Array  # q^2
    square_reward: Array  # q^2 r


class CapSplit(NamedTuple):
    """A log's weights, split at a cap: w = kept + largest_excess * excess."""

    overview: Overview
    cap: Array
    reward_scale: Array  # Rewards are standardised as (reward - mean) / reward_scale.
    largest_excess: Array
    reward: Array  # The mean standardised reward. It is 0, but as a mean it gives each row an influence.
    kept: WeightMeans
    kept_about_one: Array  # The mean of (kept - 1)^2.
    kept_square_reward: Array  # The mean of kept * reward^2.
    excess: WeightMeans
    square_excess_reward: Array  # The mean of (excess * reward)^2.

    def impute(self, share: Array | float, boldness: Array | float = 1.0, *, normalises: bool) -> Imputed:
        """The estimate mean(q r) + b (1 - mean(q)), for the weights q that get `share` of their excess back.

        So q - 1 is a control variate, though a biased one where a cap binds. With c the self-normalised estimate, its
        coefficient is b = c + boldness mean(u^2 (r - c)) / (Var(u) + (1 - mean(q))^2), for u = q. A boldness of 1 gives
        the least variance, but for the last term, which holds b towards c where much weight is missing.

        If it `normalises`, u is q / mean(q). Then b follows the larger weights even if all of them are small, as they
        are where a few rounds carry nearly all of the target's probability.
        """
        means, about_one = self._with_excess(share)
        centre = ratio(means.weighted_reward, means.weight, self.reward)

        # A baseline multiplies any error in E[w] = 1, so it is held back by a ridge and by the rewards' range.
        ridge = _ridge(self.overview) + 16 * jnp.finfo(centre.dtype).eps
        covariance = means.square_reward - centre * means.square
        if normalises:
            square_mean = jnp.maximum(means.weight**2, _TINY)
            covariance = covariance / square_mean
            variance = jnp.maximum(means.square - means.weight**2, 0) / square_mean
            spread = variance + (1 - means.weight) ** 2
        else:
            spread = about_one
        baseline = centre + boldness * covariance / (spread + ridge)

        low = ratio(self.overview.low - self.overview.mean_reward, self.reward_scale)
        high = ratio(self.overview.high - self.overview.mean_reward, self.reward_scale)
        baseline = jnp.clip(baseline, low, high)

        value = means.weighted_reward + baseline * (1 - means.weight)
        return Imputed(value=jnp.clip(value, low, high), baseline=baseline)

    def share_to_give_back(self, baseline: Array, evidence: Array | float) -> Array:
        """The positive-part James-Stein factor, max(1 - evidence / t^2, 0).

        t^2 is n mean(x)^2 / mean(x^2), for the terms that the cap ignores: x = excess (r - baseline).

        If no round of large weight was rewarded, all these terms are small and of one sign, which looks like strong
        evidence. So mean(x^2) counts as at least mean(excess^2) times the reward's variance under the kept weights.
        """
        excess = self.excess
        signal = self.overview.rows * (excess.weighted_reward - baseline * excess.weight) ** 2
        mean_square = self.square_excess_reward - 2 * baseline * excess.square_reward + baseline**2 * excess.square

        kept_mean = ratio(self.kept.weighted_reward, self.kept.weight)
        kept_variance = ratio(self.kept_square_reward, self.kept.weight) - kept_mean**2
        least_mean_square = excess.square * jnp.maximum(kept_variance, 0)

        noise = jnp.maximum(mean_square, least_mean_square) * evidence
        convincing_signal = jnp.where(signal > noise + _TINY, signal, 0)
        return ratio(signal - noise, convincing_signal)

    def uncapped_at(self, baseline: Array) -> Array:
        """mean(w r) + baseline (1 - mean(w)), with no cap. The baseline and the result are not standardised."""
        means, _ = self._with_excess(1.0)
        weighted_reward = self.overview.mean_reward * means.weight + self.reward_scale * means.weighted_reward
        return weighted_reward + baseline * (1 - means.weight)

    def in_rewards(self, standardised: Imputed) -> Imputed:
        origin = self.overview.mean_reward
        return Imputed(
            value=origin + self.reward_scale * standardised.value,
            baseline=origin + self.reward_scale * standardised.baseline,
        )

    def _with_excess(self, share: Array | float) -> tuple[WeightMeans, Array]:
        """The means of q = kept + given * excess, and that of (q - 1)^2. Wherever there is excess, kept is the cap."""
        kept = self.kept
        excess = self.excess
        given = share * self.largest_excess

        added_square = 2 * self.cap * excess.weight + given * excess.square
        added_square_reward = 2 * self.cap * excess.weighted_reward + given * excess.square_reward
        added_about_one = 2 * (self.cap - 1) * excess.weight + given * excess.square
        means = WeightMeans(
            weight=kept.weight + given * excess.weight,
            weighted_reward=kept.weighted_reward + given * excess.weighted_reward,
            square=kept.square + given * added_square,
            square_reward=kept.square_reward + given * added_square_reward,
        )
        return means, self.kept_about_one + given * added_about_one


def split_at(log: Rounds, cap: Array) -> CapSplit:
    overview = log.overview
    reward_scale = jnp.maximum(overview.high - overview.mean_reward, overview.mean_reward - overview.low)
    reward = (log.rewards - overview.mean_reward) * ratio(1.0, reward_scale)

    largest_excess = jnp.maximum(overview.max_weight - cap, 0)
    kept = jnp.minimum(log.weights, cap)
    excess = jnp.maximum(log.weights - cap, 0) * ratio(1.0, largest_excess)

    def means(weights: Array) -> WeightMeans:
        return WeightMeans(
            weight=log.mean(weights),
            weighted_reward=log.mean(weights * reward),
            square=log.mean(weights**2),
            square_reward=log.mean(weights**2 * reward),
        )

    return CapSplit(
        overview=overview,
        cap=cap,
        reward_scale=reward_scale,
        largest_excess=largest_excess,
        reward=log.mean(reward),
        kept=means(kept),
        kept_about_one=log.mean((kept - 1) ** 2),
        kept_square_reward=log.mean(kept * reward**2),
        excess=means(excess),
        square_excess_reward=log.mean((excess * reward) ** 2),
    )


def _ridge(overview: Overview) -> Array:
    """The penalty on a baseline's size: n times the squared error in the mean weight that is beyond chance.

    That error counts up to `_LARGEST_FLAW`.
    """
    unexplained = overview.unexplained_gap(SIGNIFICANT)  # NaN if float32 squares overflow.
    return overview.rows * jnp.where(unexplained > 0, jnp.minimum(unexplained, _LARGEST_FLAW**2), 0)
