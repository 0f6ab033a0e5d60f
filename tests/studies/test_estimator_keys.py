"""An estimator's `key` is fresh for each log, fixed by the seed, and independent of the log's own draws."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc

LOGS = 200


def drawn(rewards, weights, key):
    return jax.random.uniform(key, dtype=jnp.float32)


def estimates_of(study, estimator=drawn, **options):
    result = dc.compare(study, estimators={"mine": estimator}, repetitions=LOGS, keep_estimates=True, **options)
    return result.repetitions.filter(estimator="mine")["estimate"].to_numpy()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Uniform(dc.Environment):
    """It uses its key in the three ways that an estimator is likeliest to."""

    rounds: int = 3

    def sample(self, key, rounds):
        keys = [key, jax.random.split(key)[0], jax.random.fold_in(key, 1)]
        first = jnp.stack([jax.random.uniform(each, dtype=jnp.float32) for each in keys])
        return jnp.resize(first, rounds), jnp.ones(rounds, jnp.float32)


@pytest.fixture(scope="module")
def expected():
    return np.asarray(dc.simulate(jax.random.key(0), dc.LinearBandit(), drawn, LOGS))


def test_it_is_uniform_and_independent_of_the_log():
    count = 20_000
    numbers, rewards = dc.simulate(jax.random.key(0), Uniform(), lambda r, w, key: (drawn(r, w, key), r), count)

    assert stats.kstest(numbers, "uniform").pvalue > 0.001
    for column in [*np.asarray(rewards).T, np.roll(numbers, 1), *np.roll(rewards, 1, axis=0).T]:
        assert abs(np.corrcoef(numbers, column)[0, 1]) < 4 / count**0.5


def test_a_comparison_and_a_sweep_give_the_keys_of_simulate(expected):
    np.testing.assert_array_equal(estimates_of(dc.LinearBandit()), expected)

    def scaled(rewards, weights, factor, key):
        return factor * drawn(rewards, weights, key)

    swept = dc.sweep(estimator=scaled, grid={"factor": [1.0, 2.0]}, repetitions=LOGS, keep_estimates=True)
    np.testing.assert_array_equal(swept.estimates, np.outer(expected, [1, 2]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "options"),
    [
        (dc.LinearBandit(), {"chunk_size": 7}),
        (dc.LinearBandit(rounds=20_000), {}),
        (dc.LinearBandit(user_rounds=5), {}),
        (dc.Synthetic(), {"problems": 3, "prepare": "fit_rewards"}),
        ({"environment": {"target_sharpness": [1.0, 2.0]}}, {}),
    ],
)
def test_it_depends_on_the_seed_and_the_repetition_alone(expected, study, options):
    by_setting = estimates_of(study, **options).reshape(-1, LOGS)
    np.testing.assert_array_equal(by_setting, np.broadcast_to(expected, by_setting.shape))


def test_an_extended_run_goes_on_with_the_next_keys(expected, tmp_path):
    dc.compare(dc.LinearBandit(), estimators={"mine": drawn}, repetitions=50, keep_estimates=True, out=tmp_path)
    np.testing.assert_array_equal(estimates_of(dc.LinearBandit(), out=tmp_path), expected)


def test_another_seed_gives_other_keys(expected):
    assert not np.isin(estimates_of(dc.LinearBandit(), seed=1), expected).any()


def test_a_function_of_a_whole_log_gets_it_too(expected):
    of_log = dc.takes_log(jax.jit(lambda log, key: drawn(log.rewards, log.weights, key)))
    np.testing.assert_array_equal(dc.simulate(jax.random.key(0), dc.LinearBandit(), of_log, LOGS), expected)


def test_a_key_that_has_a_value_keeps_it():
    given = jax.random.key(5)

    @functools.wraps(drawn)
    def decorated(*arguments, **named):
        return drawn(*arguments, key=given, **named)

    for estimator in (functools.partial(drawn, key=given), lambda r, w, key=given: drawn(r, w, key), decorated):
        found = dc.simulate(jax.random.key(0), dc.LinearBandit(), estimator, 2)
        np.testing.assert_array_equal(found, [drawn(None, None, given)] * 2)


@pytest.mark.slow
def test_tune_gives_each_log_its_key():
    """The estimate is factor x u for a uniform u, so its MSE is least at 1.5 times the true value."""

    def scaled(rewards, weights, factor, key):
        return factor * drawn(rewards, weights, key)

    found = dc.tune(estimator=scaled, start={"factor": 1.0}, steps=30).parameters["factor"]
    error = 0.789 * (0.3 / 2000) ** 0.5  # By the delta method, from Var(u - 1.5 u^2) = 1 / 30.
    assert found == pytest.approx(1.5 * 0.789177, abs=4 * error)
