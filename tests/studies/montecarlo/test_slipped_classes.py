"""The slips in a user's class that give wrong numbers are named once, and a right class is left in peace."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcips_jax as dc
from experiments.own_environments import right_environments

pytestmark = pytest.mark.slow


@dataclasses.dataclass(frozen=True, kw_only=True)
class SeededProblem(dc.Environment):
    """The two arms' rewards come from a fixed seed, with no dtype. The target always plays the first."""

    def sample(self, key, rounds):
        rewards = jax.random.uniform(jax.random.key(0), (2,))
        is_first = jax.random.bernoulli(key, 0.5, (rounds,))
        return jnp.where(is_first, rewards[0], rewards[1]), 2.0 * is_first


@dataclasses.dataclass(frozen=True, kw_only=True)
class NumpyNoise(dc.Environment):
    """NumPy draws the noise once, when the method is traced, so every log has the same."""

    def sample(self, key, rounds):
        took_b = jax.random.bernoulli(key, 0.5, (rounds,))
        noise = np.random.default_rng(0).normal(size=rounds)
        return took_b + noise, jnp.where(took_b, 1.6, 0.4)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FixedKey(dc.Environment):
    def sample(self, key, rounds):
        took_b = jax.random.bernoulli(jax.random.key(42), 0.5, (rounds,))
        return 1.0 * took_b, jnp.where(took_b, 1.6, 0.4)


@dataclasses.dataclass(frozen=True, kw_only=True)
class RedrawnProblem(dc.Environment):
    """Its author means a new click rate for each log. A long log gets a new one for each block."""

    def sample(self, key, rounds):
        problem_key, click_key = jax.random.split(key)
        rate = jax.random.uniform(problem_key, (), jnp.float32, 0.3, 0.7)
        return 1.0 * jax.random.bernoulli(click_key, rate, (rounds,)), jnp.ones(rounds)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FittedInside(dc.Environment):
    """Its author means to fit a reward model to the whole log. It sees one block at a time."""

    def sample_log(self, key, rounds):
        action_key, reward_key = jax.random.split(key)
        rates = jnp.linspace(0.1, 0.9, 50, dtype=jnp.float32)
        actions = jax.random.randint(action_key, (rounds,), 0, 50, jnp.int32)
        rewards = 1.0 * jax.random.bernoulli(reward_key, rates[actions])

        is_logged = jax.nn.one_hot(actions, 50)
        fitted = (rewards @ is_logged + 2.5) / (is_logged.sum(0) + 5)
        return dc.Log(
            rewards=rewards,
            weights=50.0 * (actions == 49),
            actions=actions,
            logging_policy=jnp.full((rounds, 50), 1 / 50),
            target_policy=jnp.zeros((rounds, 50)).at[:, -1].set(1),
            predicted_rewards=jnp.broadcast_to(fitted, (rounds, 50)),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Altered(dc.Environment):
    """Normal rewards and uniform weights. `alter` takes them and a key, and has the last word."""

    alter: object

    def sample(self, key, rounds):
        reward_key, weight_key, other_key = jax.random.split(key, 3)
        rewards = jax.random.normal(reward_key, (rounds,), jnp.float32)
        return self.alter(rewards, 2 * jax.random.uniform(weight_key, (rounds,), jnp.float32), other_key)


def faint_fixed_noise(rewards, weights, key):
    return rewards + 0.15 * jax.random.normal(jax.random.key(1), rewards.shape, jnp.float32), weights


def unseeded_problem(rewards, weights, key):
    return rewards + np.random.default_rng().normal(), weights


def faint_shared_draw(rewards, weights, key):
    return rewards + 0.1 * jax.random.normal(key, (), jnp.float32), weights


def shared_sign(rewards, weights, key):
    """Neither the rewards nor the weights show it, but their product does."""
    return jax.random.rademacher(key, ()) * (weights - 1), weights


def normalised(rewards, weights, key):
    return rewards, weights / weights.mean()


def seeded_indices(rewards, weights, key):
    return rewards + jax.random.randint(jax.random.key(3), (), 0, 1000), weights


def codes_of(study, caplog):
    dc.sweep(study, upper=5, lower=2, repetitions=100)
    return [record.code for record in caplog.records if record.code not in ("unreliable", "rough-truth")]


@pytest.mark.parametrize(
    ("environment", "code", "words"),
    [
        (SeededProblem(), "problem-depends-on-dtype", "dtype"),
        (Altered(alter=seeded_indices), "problem-depends-on-dtype", "dtype"),
        (NumpyNoise(), "ignores-key", "randomness that ignores the key"),
        (FixedKey(), "ignores-key", "randomness that ignores the key"),
        (Altered(alter=faint_fixed_noise), "ignores-key", "alike"),
        (Altered(alter=unseeded_problem), "ignores-key", "each time that it is traced"),
        (RedrawnProblem(rounds=1000), "shared-draw", "share a draw"),
        (RedrawnProblem(rounds=100), "shared-draw", "share a draw"),
        (Altered(alter=faint_shared_draw), "shared-draw", "share a draw"),
        (Altered(alter=shared_sign), "shared-draw", "share a draw"),
        (FittedInside(rounds=8192), "depends-on-block", "the rest of its block"),
        (Altered(alter=normalised, rounds=1000), "depends-on-block", "normalised"),
    ],
    ids=lambda value: getattr(getattr(value, "alter", value), "__name__", None),
)
def test_a_slip_is_named_once(environment, code, words, caplog):
    study = {"one": environment, "another": dataclasses.replace(environment, propensity_float32=True)}
    assert codes_of(study, caplog) == [code]
    assert words in caplog.text


@pytest.mark.parametrize("environment", [FittedInside(rounds=512), Altered(alter=normalised)])
def test_a_log_of_one_block_may_depend_on_all_of_it(environment, caplog):
    assert not codes_of(environment, caplog)


def test_a_slip_of_a_later_setting_is_found(caplog):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Drifting(dc.Environment):
        spread: float

        def sample(self, key, rounds):
            noise = jax.random.normal(key, (rounds + 1,), jnp.float32)
            return noise[1:] + self.spread * noise[0], jnp.ones(rounds)

    assert codes_of({"environment": {"kind": Drifting, "spread": [0, 0.5]}}, caplog) == ["shared-draw"]


@pytest.mark.parametrize("name", right_environments())
def test_a_right_class_gets_no_warning(name, caplog):
    assert not codes_of(right_environments()[name], caplog)
    assert "rough-truth" not in [record.code for record in caplog.records]


def test_whoever_has_float64_on_sees_one_problem(x64, caplog):
    assert not codes_of(SeededProblem(), caplog)


def test_declared_values_are_those_of_the_problem_that_a_study_draws():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Declared(SeededProblem):
        def true_values(self):
            rewards = jax.random.uniform(jax.random.key(0), (2,))
            return rewards[0], rewards.mean()

    row = dc.sweep(Declared(), upper="inf", lower="inf", repetitions=200).table.row(0, named=True)
    assert row["target_value"] == pytest.approx(0.418, abs=5e-4)
    assert row["bias"] == pytest.approx(0, abs=4 * row["bias_se"])
