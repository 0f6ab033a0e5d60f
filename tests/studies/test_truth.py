"""The integrated truth of a user's environment, and what is said when it or the sampler cannot be relied on."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc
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
        return self.alter((z + noise > 0).astype(float), jnp.exp(z - 0.5))

    def true_values(self):
        return self.declared


def theory(environment):
    return dc.population_moments(environment, **ONE_CELL).table.row(0, named=True)


def test_the_truth_moves_with_the_rewards_origin_and_its_error_does_not(caplog):
    near, far = theory(LogNormal()), theory(LogNormal(alter=lambda r, w: (r + 1000, w)))
    assert near["target_value"] == pytest.approx(TARGET_VALUE, abs=4 * near["target_value_se"])
    assert far["target_value"] - 1000 == pytest.approx(near["target_value"], abs=1e-8)
    assert far["target_value_se"] == pytest.approx(near["target_value_se"], rel=1e-4)
    assert not caplog.messages


def test_snips_covers_as_often_far_from_the_origin():
    study = {"near": LogNormal(), "far": LogNormal(alter=lambda r, w: (r + 1000, w))}
    near, far = dc.compare(study, estimators=["snips"], repetitions=1000).table.filter(estimator="snips")["coverage"]
    assert near == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / 1000))
    assert far == near


def test_the_standard_error_is_the_spread_between_populations():
    """Against the exact value, on 200 small populations that NumPy draws."""
    z, noise = np.random.default_rng(0).standard_normal((2, 200, 16, 2000, 1))
    r, w = 1000 + (z + noise > 0), np.exp(z - 0.5)
    means = np.stack([r, w, r * w, w**2, r * w**2], 1).mean(3)
    values, errors = np.array([target_value(Means(*each)) for each in means]).T
    scores = (values - 1000 - TARGET_VALUE) / errors
    assert scores.mean() == pytest.approx(0, abs=4 * stats.sem(scores))
    assert scores.std() == pytest.approx(stats.t(15).std(), rel=4 / np.sqrt(2 * 200))


def test_padded_lists_keep_their_plain_mean(caplog):
    def pad(rewards, weights):
        has_second = jnp.roll(rewards, 1)
        return jnp.stack([rewards, rewards * has_second], 1), jnp.stack([weights, weights * has_second], 1)

    row = theory(LogNormal(alter=pad))
    assert row["target_value"] == pytest.approx(1.5 * TARGET_VALUE, abs=4 * row["target_value_se"])
    assert "taken to be the mean of reward x weight" in caplog.text


@pytest.mark.parametrize(
    "run",
    [
        lambda study: dc.sweep(study, estimator="snips", repetitions=5),
        lambda study: dc.compare(study, estimators=["snips"], repetitions=5),
    ],
    ids=["sweep", "compare"],
)
def test_a_truth_that_is_rough_beside_the_errors_is_said(run, caplog):
    run(LogNormal(rounds=10**6, declared=(TARGET_VALUE, 0.5)))
    run(LogNormal())
    assert not caplog.messages
    run(LogNormal(rounds=10**6))
    assert "not small beside the least root MSE" in caplog.text


@pytest.mark.parametrize("declared", [None, (TARGET_VALUE, 0.5)])
@pytest.mark.parametrize("run", [dc.sweep, dc.compare, dc.search, dc.tune, dc.population_moments])
def test_swapped_arrays_are_refused(run, declared):
    with pytest.raises(dc.InputError, match=r"LogNormal.* seems to return \(weights, rewards\)"):
        run(LogNormal(alter=lambda r, w: (w, r), declared=declared))


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({"alter": lambda r, w: (r, w * np.exp(0.5))}, "have mean 1.6"),
        ({"alter": lambda r, w: (r, w**5)}, "not 1"),
        ({"alter": lambda r, w: (r * 0 + 1, w / 2)}, "have mean 0.5"),
        ({"alter": lambda r, w: (2 * r, w / 2), "declared": (2 * TARGET_VALUE, 1.0)}, "have mean 0.5"),
        ({"declared": (0.5, TARGET_VALUE)}, "(target value, logging value), in that order"),
        ({"declared": (0.3, 0.5)}, "a target value of 0.3, but its draws give 0.76"),
        ({"alter": lambda r, w: (2 * r, jnp.minimum(w, 10))}, "have mean 0.99"),
        ({"unlogged_share": 0.5}, None),
        ({"alter": lambda r, w: (r * 0, w * 0 + 1)}, None),
        ({"alter": lambda r, w: (r, w**4 * np.exp(2 - 8))}, None),
    ],
)
def test_a_sampler_that_breaks_the_rules_is_named(fields, said, caplog):
    theory(LogNormal(**fields))
    assert [said in message for message in caplog.messages] == ([True] if said else [])
