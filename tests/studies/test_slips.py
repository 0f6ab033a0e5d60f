"""A newcomer's slips with estimators and arguments are named."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest

import dcips_jax as dc

KEY = jax.random.key(0)
BANDIT = dc.LinearBandit()
COMMANDS = {
    "compare": lambda estimator: dc.compare(BANDIT, estimators=[estimator], repetitions=2),
    "sweep": lambda estimator: dc.sweep(estimator=estimator, grid={"cap": [2, 5]}, repetitions=2),
    "tune": lambda estimator: dc.tune(estimator=estimator, start={"cap": 3.0}, repetitions=20),
}


def returning(*offsets):
    """An estimator that returns cIPS moved by each offset, which is a multiple of the weights' spread."""

    def mine(rewards, weights, cap=3.0):
        estimate = dc.cips(rewards, weights, cap)
        return tuple(estimate + offset * weights.std() for offset in offsets)

    return mine


@pytest.mark.parametrize("command", COMMANDS)
def test_an_estimate_between_its_ends_is_refused(command):
    with pytest.raises(dc.InputError, match=r"mine seems to return \(low, estimate, high\)"):
        COMMANDS[command](returning(-1, 0, 1))


def test_an_estimate_after_its_ends_is_refused():
    with pytest.raises(dc.InputError, match=r"seems to return \(low, high, estimate\)"):
        COMMANDS["compare"](returning(-1, 1, 0))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("offsets", "is_said"),
    [
        ((-1, 0, 2), True),
        ((0, 1, -2), True),
        ((0, -1, 2), False),
        ((0, 0, 0), False),
        ((0, -1, jnp.inf), False),
    ],
)
def test_an_estimate_that_is_never_in_its_interval_is_said(offsets, is_said, caplog):
    table = COMMANDS["compare"](returning(*offsets)).table
    assert ("outside its own interval" in caplog.text) == is_said
    assert table["failures"][1] == 0


@pytest.mark.slow
def test_an_interval_of_nan_is_a_failure_and_having_none_is_not(caplog):
    def fragile(rewards, weights):
        return rewards.mean(), jnp.where(rewards[0] > 0, 0, jnp.nan), 1.0

    def hopeless(rewards, weights):
        return rewards.mean(), jnp.nan, jnp.nan

    estimators = {"fragile": fragile, "hopeless": hopeless, "plain": dc.ips}
    table = dc.compare(BANDIT, estimators=estimators, repetitions=100).table

    first_rewards = dc.simulate(KEY, BANDIT, lambda rewards, weights: rewards[0], 100)
    unrewarded = jnp.count_nonzero(first_rewards == 0)
    assert table["failures"].to_list() == [0, unrewarded, 100, 0]
    assert "fragile, hopeless gave NaN" in caplog.text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dc.simulate(KEY, dc.LinearBandit, dc.ips, 5), r"is a class.*LinearBandit\(\)"),
        (lambda: dc.simulate(KEY, {"rounds": 5}, dc.ips, 5), "is a dict"),
        (lambda: dc.simulate(BANDIT, KEY, dc.ips, 5), r"in this order: simulate\(key, environment"),
        (lambda: dc.simulate(KEY, dc.ips, BANDIT, 5), r"in this order: simulate\(key, environment"),
        (lambda: dc.simulate(KEY, BANDIT, 5, dc.ips), "The estimator is 5"),
        (lambda: dc.simulate(0, BANDIT, dc.ips, 5), r"jax\.random\.key\(0\)"),
        (lambda: dc.dcips_moments(BANDIT, KEY, 2, 2), r"in this order: dcips_moments\(key, environment"),
        (lambda: dc.dcips_moments(KEY, dc.Slate, 2, 2), "Slate is a class"),
        (lambda: dc.sweep(dc.Slate), "Slate is a class"),
        (lambda: dc.compare({"bandit": BANDIT, "slate": dc.Slate}), "Slate is a class"),
    ],
)
def test_arguments_of_the_wrong_kind_are_named(call, message):
    with pytest.raises(dc.InputError, match=message):
        call()


def test_a_sample_that_ignores_its_number_of_rounds_is_named():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Stubborn(dc.Environment):
        def sample(self, key, rounds):
            return jnp.ones(self.rounds), jnp.ones(self.rounds)

    with pytest.raises(dc.InputError, match=r"returned 300\. Use its argument"):
        dc.sweep(Stubborn(), repetitions=2)
