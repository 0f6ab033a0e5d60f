"""A user's log with both policies and its expected rewards is summed over its actions."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polars.testing import assert_frame_equal
from scipy import special

import dcips_jax as dc
from dcips_jax.studies.spec.study import resolve
from dcips_jax.theory.integral import integrate
from experiments.own_environments import Densities, LogNormal, Neural, bandit_log, clicks, layers

KEY = jax.random.key(0)
RATES = np.array([0.2, 0.5, 0.9])
SCORES = np.array([1.0, 0.0, -1.0])
TARGET = np.array([0.1, 0.2, 0.7])


def gaussian(key, means):
    return means + means * jax.random.normal(key, means.shape)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Arms(dc.Environment):
    sharpness: float = 1.0
    scale: float = 1.0
    boost: float = 0.0
    reward_of: Callable = clicks
    alter: Callable = lambda log: log

    def sample_log(self, key, rounds):
        logging = jax.nn.softmax(self.sharpness * SCORES)
        target = jax.nn.softmax(np.log(TARGET) + self.boost * SCORES)
        tables = (jnp.tile(table, (rounds, 1)) for table in (logging, target, self.scale * RATES))
        return self.alter(bandit_log(key, *tables, self.reward_of))


def exact_mse(reward_of, sharpness=1.0, scale=1.0, boost=0.0):
    """Of dcIPS at U = 3 and L = 2, on 300 rounds."""
    logging = special.softmax(sharpness * SCORES)
    target = special.softmax(np.log(TARGET) + boost * SCORES)
    means = scale * RATES
    squares = means if reward_of is clicks else 2 * means**2

    clipped = (target / logging).clip(0.5, 3)
    mean = logging @ (means * clipped)
    return (mean - target @ means) ** 2 + (logging @ (squares * clipped**2) - mean**2) / 300


def slopes(function, environment):
    return jax.jit(jax.grad(function))(environment)


@pytest.mark.slow
@pytest.mark.parametrize(("reward_of", "tolerance"), [(clicks, 1e-4), (gaussian, 2e-3)])
def test_the_moments_have_the_exact_gradient_in_the_logging_policy_and_the_rewards(reward_of, tolerance):
    environment = Arms(reward_of=reward_of)
    assert dc.dcips_moments(KEY, environment, 3, 2).mse == pytest.approx(exact_mse(reward_of), rel=tolerance)

    found = slopes(lambda arms: dc.dcips_moments(KEY, arms, 3, 2).mse, environment)
    for name in ("sharpness", "scale", "boost"):
        at = getattr(environment, name)
        rise = exact_mse(reward_of, **{name: at + 1e-5}) - exact_mse(reward_of, **{name: at - 1e-5})
        assert getattr(found, name) == pytest.approx(rise / 2e-5, rel=tolerance)


def without_expected_rewards(log):
    return dataclasses.replace(log, expected_rewards=None)


def capped(log):
    return dataclasses.replace(log, weights=jnp.minimum(log.weights, 2))


def by_moments(environment):
    return dc.dcips_moments(KEY, environment, 3, 2, size=2**10).mse


def by_logs(environment):
    return dc.simulate(KEY, environment, dc.ips, 2).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "environment", "invalid", "valid"),
    [
        (by_moments, Arms(alter=without_expected_rewards), "sharpness", "boost"),
        (by_moments, Arms(alter=capped), "sharpness", "boost"),
        (by_moments, Arms(propensity_noise=0.1), "sharpness scale", "boost propensity_noise"),
        (by_logs, Arms(), "sharpness scale", "boost"),
        (by_logs, Arms(reward_of=gaussian), "sharpness", "boost scale"),
        (by_moments, dc.Slate(), "logging_sharpness logging_quality", "target_sharpness target_quality"),
        (by_moments, dc.Slate(slots=1), "", "logging_sharpness target_sharpness"),
        (by_moments, dc.Ranking(items=4, positions=2), "logging_sharpness position_decay", "target_sharpness"),
        (by_moments, dc.LinearBandit(propensity_noise=0.1), "logging_sharpness", "target_sharpness"),
        (by_logs, dc.LinearBandit(), "logging_sharpness reward_threshold target_weights", "target_sharpness"),
        (by_logs, dc.LinearBandit(reward="continuous"), "logging_weights", "target_weights reward_threshold"),
        (by_logs, dc.Recommender(click_rate=0.3), "click_rate logging_exploration", "target_exploration"),
    ],
)
def test_a_gradient_that_misses_a_change_in_the_draws_is_nan(function, environment, invalid, valid):
    found = slopes(function, environment)
    assert all(np.isnan(getattr(found, name)).all() for name in invalid.split())
    assert all(np.isfinite(getattr(found, name)).all() for name in valid.split())


def test_a_valid_gradient_is_finite_in_forward_mode_too():
    assert np.isfinite(jax.jit(jax.jacfwd(lambda boost: by_logs(Arms(boost=boost))))(0.0))


@pytest.mark.parametrize("alter", [capped, lambda log: dataclasses.replace(log, rewards=5 * log.rewards)])
def test_moments_take_the_draws_as_they_are_if_the_tables_contradict_them(alter):
    plain = Arms(alter=lambda log: without_expected_rewards(alter(log)))
    assert by_moments(Arms(alter=alter)) == pytest.approx(float(by_moments(plain)), rel=1e-4)


@pytest.mark.parametrize("reward_of", [clicks, gaussian])
def test_without_contexts_the_sum_is_exact(reward_of, caplog):
    truth = dc.true_values(Arms(reward_of=reward_of))
    assert truth == pytest.approx((TARGET @ RATES, special.softmax(SCORES) @ RATES), rel=1e-6)
    assert not caplog.messages


@pytest.mark.slow
def test_a_summed_truth_is_as_near_to_numpys_as_its_error_says():
    first, second = map(np.asarray, layers())
    contexts = np.random.default_rng(0).normal(size=(2 * 10**6, 5)).astype(np.float32)
    scores = np.tanh(contexts @ first) @ second
    values = (special.softmax(scores, 1) * special.expit(0.3 * scores + contexts[:, :1] - 1)).sum(1, dtype=float)

    row = dc.population_moments(Neural(layers=layers()), upper=2, lower=2).table.row(0, named=True)
    error = np.hypot(row["target_value_se"], values.std() / len(values) ** 0.5)
    assert row["target_value"] == pytest.approx(values.mean(), abs=4 * error)
    assert row["target_value_se"] < 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    "alter",
    [
        lambda log: dataclasses.replace(log, expected_rewards=1.015 * log.expected_rewards),
        lambda log: dataclasses.replace(log, expected_rewards=log.expected_rewards[:, ::-1]),
        lambda log: dataclasses.replace(log, expected_rewards=jnp.nan * log.expected_rewards),
    ],
)
def test_tables_that_the_draws_contradict_are_named_and_not_summed(alter, caplog):
    assert dc.true_values(Arms(alter=alter)).target == pytest.approx(TARGET @ RATES, abs=2e-3)
    assert [record.code for record in caplog.records] == ["tables-contradicted"]


@pytest.mark.slow
def test_the_sample_grows_with_the_study_and_declared_values_need_less():
    def pieces(environment, rounds, is_declared=False):
        (setting,) = resolve(environment).settings
        return integrate(setting.sampler().simulator, rounds, is_declared).pieces

    assert pieces(LogNormal(), 10**5) == 1
    assert pieces(LogNormal(), 10**9) == 8  # 2^23 rounds in all.
    assert pieces(Densities(), 3 * 10**6, is_declared=True) == 1 < pieces(Densities(), 3 * 10**6)


@pytest.mark.slow
@pytest.mark.parametrize("command", [dc.sweep, dc.compare])
def test_a_run_that_outgrows_its_true_value_ends_as_an_unbroken_one(command, tmp_path):
    options = {"upper": 5, "lower": 2, "measures": "mae"} if command is dc.sweep else {"estimators": ["snips"]}
    short = command(LogNormal(), repetitions=100, out=tmp_path, **options).table
    extended = command(LogNormal(), repetitions=8000, out=tmp_path, **options).table

    assert short["target_value"][0] != extended["target_value"][0]
    unbroken = command(LogNormal(), repetitions=8000, **options).table
    assert_frame_equal(extended, unbroken, rel_tol=1e-9)
