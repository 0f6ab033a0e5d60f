"""The integrated truth of a user's environment, and what is said when it or the sampler cannot be relied on."""

import dataclasses
import re
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.errors import without_notices
from dcips_jax.theory.integration import Means, target_value

TARGET_VALUE = stats.norm.cdf(0.5**0.5)
ONE_CELL = {"upper": 5, "lower": 2}


@dataclasses.dataclass(frozen=True, kw_only=True)
class LogNormal(dc.Environment):
    """Weights exp(z - 1/2), and a reward of 1 if z + noise > 0. `alter` has the last word on both."""

    alter: Callable = lambda rewards, weights: (rewards, weights)
    declared: tuple | None = None

    def sample(self, key, rounds):
        z, noise = jax.random.normal(key, (2, rounds))
        rewards = (z + noise > 0).astype(float)
        weights = jnp.exp(z - 0.5)
        return self.alter(rewards, weights)

    def true_values(self):
        return self.declared


def theory(environment):
    return dc.population_moments(environment, **ONE_CELL).table.row(0, named=True)


def far_from_the_origin(rewards, weights):
    return rewards + 1000, weights


@pytest.mark.slow
def test_the_truth_moves_with_the_rewards_origin_and_its_error_does_not(caplog):
    near = theory(LogNormal())
    far = theory(LogNormal(alter=far_from_the_origin))

    assert near["target_value"] == pytest.approx(TARGET_VALUE, abs=4 * near["target_value_se"])
    assert far["target_value"] - 1000 == pytest.approx(near["target_value"], abs=1e-8)
    assert far["target_value_se"] == pytest.approx(near["target_value_se"], rel=1e-4)
    assert not caplog.messages


@pytest.mark.slow
def test_snips_covers_as_often_far_from_the_origin():
    study = {"near": LogNormal(), "far": LogNormal(alter=far_from_the_origin)}
    table = dc.compare(study, estimators=["snips"], repetitions=1000).table

    near, far = table.filter(estimator="snips")["coverage"]
    assert near == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 1000))
    assert far == near


def test_the_standard_error_is_the_spread_between_populations():
    """Against the exact value, on 200 small populations that NumPy draws."""
    populations = 200
    replicates = 16
    z, noise = np.random.default_rng(0).standard_normal((2, populations, replicates, 2000, 1))
    all_rewards = np.where(z + noise > 0, 1001, 1000)
    all_weights = np.exp(z - 0.5)

    scores = []
    for rewards, weights in zip(all_rewards, all_weights, strict=True):
        means = Means(
            reward=rewards.mean(1),
            weight=weights.mean(1),
            weighted_reward=(rewards * weights).mean(1),
            square_weight=(weights**2).mean(1),
            square_weighted_reward=(rewards * weights**2).mean(1),
        )
        value, error = target_value(means)
        scores.append((value - 1000 - TARGET_VALUE) / error)

    assert np.mean(scores) == pytest.approx(0, abs=4 * stats.sem(scores))
    assert np.std(scores) == pytest.approx(stats.t(replicates - 1).std(), rel=4 / np.sqrt(2 * populations))


@pytest.mark.slow
def test_padded_lists_keep_their_plain_mean(caplog):
    def pad(rewards, weights):
        has_second = jnp.roll(rewards, 1)
        padded_rewards = jnp.stack([rewards, rewards * has_second], axis=1)
        padded_weights = jnp.stack([weights, weights * has_second], axis=1)
        return padded_rewards, padded_weights

    row = theory(LogNormal(alter=pad))
    assert row["target_value"] == pytest.approx(1.5 * TARGET_VALUE, abs=4 * row["target_value_se"])
    assert "taken to be the mean of reward x weight" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda study: dc.sweep(study, estimator="snips", repetitions=5),
        lambda study: dc.compare(study, estimators=["snips"], repetitions=5),
    ],
    ids=["sweep", "compare"],
)
def test_a_truth_that_is_rough_beside_the_errors_is_said(run, caplog):
    with without_notices("unreliable"):  # Five logs are.
        run(LogNormal(rounds=10**6, declared=(TARGET_VALUE, 0.5)))
        run(LogNormal())
    assert not caplog.messages

    run(LogNormal(rounds=10**6))
    assert "not small beside the least root MSE" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("declared", [None, (TARGET_VALUE, 0.5)])
@pytest.mark.parametrize("run", [dc.sweep, dc.compare, dc.search, dc.tune, dc.population_moments])
def test_swapped_arrays_are_refused(run, declared):
    swapped = LogNormal(alter=lambda rewards, weights: (weights, rewards), declared=declared)
    with pytest.raises(dc.InputError, match=r"LogNormal.* seems to return \(weights, rewards\)"):
        run(swapped)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"alter": lambda r, w: (r, w * np.exp(0.5))}, "have mean 1.6"),
        ({"alter": lambda r, w: (r, w**5)}, "not 1"),
        ({"alter": lambda r, w: (jnp.ones_like(r), w / 2)}, r"have mean 0\.(499|500)"),
        ({"alter": lambda r, w: (2 * r, w / 2), "declared": (2 * TARGET_VALUE, 1.0)}, r"have mean 0\.(499|500)"),
        ({"declared": (0.5, TARGET_VALUE)}, r"\(target value, logging value\), in that order"),
        ({"declared": (0.3, 0.5)}, "a target value of 0.3, but its draws give 0.76"),
        ({"alter": lambda r, w: (2 * r, jnp.minimum(w, 10))}, "have mean 0.989"),
        ({"unlogged_share": 0.5}, None),
        ({"alter": lambda r, w: (jnp.zeros_like(r), jnp.ones_like(w))}, None),
        ({"alter": lambda r, w: (r, w**4 * np.exp(2 - 8))}, None),
    ],
)
def test_a_sampler_that_breaks_the_rules_is_named(fields, said, caplog):
    theory(LogNormal(**fields))
    if said is None:
        assert not caplog.messages
    else:
        assert len(caplog.messages) == 1
        assert re.search(said, caplog.messages[0])
