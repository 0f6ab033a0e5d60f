"""`auto` and `tuned` on the synthetic bandit, where rewards are rare, and where lists are ragged."""

import jax
import numpy as np
import pytest

import dcips_jax as dc
from experiments import outside_logs, plain
from tests.shortcuts import estimates


@pytest.mark.slow
def test_large_weights_without_a_reward_are_no_evidence(x64):
    """Twenty such rounds, at a click rate of 1%, are what one should expect. Their excess stays capped."""
    weights = np.repeat([40, 0.8, 0.8], [20, 40, 3940])
    rewards = np.repeat([0.0, 1, 0], [20, 40, 3940])
    never_given_back = plain.auto(rewards, weights, evidence=np.inf)
    assert dc.auto_estimate(rewards, weights) == pytest.approx(never_given_back)


@pytest.mark.slow
@pytest.mark.parametrize("generator", [outside_logs.factor_shop, outside_logs.thompson_shop])
def test_tuned_keeps_up_with_capped_snips(generator):
    rng = np.random.default_rng(1)
    log_ratios = []
    for _ in range(8):
        shop = generator(rng)._replace(rounds=3000)
        drawn = shop.draw(rng, 100)
        tuned = jax.vmap(dc.estimators.tuned)(*drawn) - shop.target_value
        rival = jax.vmap(dc.estimators.capped_snips)(*drawn) - shop.target_value
        log_ratios.append(np.log(np.mean(tuned**2) / np.mean(rival**2)))
    assert np.mean(log_ratios) < np.log(1.05)


def test_no_synthetic_setting_is_both_tuned_on_and_held_out():
    tuning = set(outside_logs.synthetic_settings(held_out=False))
    held_out = set(outside_logs.synthetic_settings(held_out=True))
    assert len(tuning) == len(held_out) == 60
    assert not tuning & held_out


@pytest.mark.parametrize("reward", ["binary", "gaussian"])
def test_ips_is_unbiased_on_the_synthetic_bandit(reward):
    rng = np.random.default_rng(0)
    bandit = outside_logs.Synthetic(reward=reward, sharpness=-0.5).problem(rng)
    rewards, weights = bandit.draw(rng, 200)
    terms = rewards * weights
    assert terms.mean() == pytest.approx(bandit.target_value, abs=4 * terms.std() / np.sqrt(terms.size))


@pytest.mark.slow
@pytest.mark.parametrize(("reward", "sharpness"), [("binary", -3), ("gaussian", -1)])
def test_auto_keeps_up_with_beta_ips_where_few_rounds_carry_the_target(reward, sharpness):
    """The best of 50 actions is seldom logged. A baseline of weights that are not normalised stays too low."""
    rng = np.random.default_rng(0)
    setting = outside_logs.Synthetic(actions=50, sharpness=sharpness, reward=reward)
    errors = []
    for _ in range(60):
        bandit = setting.problem(rng)
        drawn = bandit.draw(rng, 10)
        found = [
            jax.vmap(dc.estimators.auto)(*drawn),
            jax.vmap(dc.estimators.beta_ips)(*drawn),
            [plain.auto(*log, normalises=False) for log in zip(*drawn, strict=True)],
        ]
        errors.append(np.array(found) - bandit.target_value)

    auto, beta_ips, not_normalised = np.square(errors).mean((0, 2))
    assert auto < 1.15 * beta_ips
    assert auto < 0.6 * not_normalised


@pytest.mark.slow
@pytest.mark.parametrize("long_lists", [1, 6])
def test_the_bias_of_thin_positions_does_not_add_up(long_lists):
    rng = np.random.default_rng(0)
    lengths = np.repeat([2, 150], [600, long_lists])
    errors = []
    for _ in range(60):
        log, value = outside_logs.ragged_lists(rng, lengths)
        found = estimates(dc.evaluate(log, upper=2, lower=2))
        errors.append([found["auto"] - value, found["ips"] - value])

    auto, ips = np.transpose(errors)
    assert abs(auto.mean()) < 3 * auto.std() / np.sqrt(len(auto))
    assert np.mean(auto**2) < 1.25 * np.mean(ips**2)
