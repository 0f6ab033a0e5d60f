"""Environments as users write them, all of them right, and how often the checks of a user's class fire on them.

Usage: python experiments/own_environments.py [SEEDS]
"""

import dataclasses
import functools
import logging
import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import dcips_jax as dc

environment = dataclasses.dataclass(frozen=True, kw_only=True)


def bandit_log(
    key: Array,
    logging: Array,
    target: Array,
    expected: Array,
    reward_of: Callable[[Array, Array], Array],
    **fields: Array,
) -> dc.Log:
    """A log of these tables. `reward_of` takes a key and the logged actions' expected rewards."""
    action_key, reward_key = jax.random.split(key)
    actions = jax.random.categorical(action_key, jnp.log(logging))
    logged = jnp.arange(len(logging)), actions
    return dc.Log(
        rewards=reward_of(reward_key, expected[logged]),
        weights=target[logged] / logging[logged],
        actions=actions,
        logging_policy=logging,
        target_policy=target,
        expected_rewards=expected,
        **fields,
    )


def clicks(key: Array, rates: Array) -> Array:
    return jax.random.bernoulli(key, rates).astype(jnp.float32)


@environment
class Neural(dc.Environment):
    """The manual's."""

    layers: tuple[Array, Array]
    sharpness: float = 1.0

    def sample_log(self, key: Array, rounds: int) -> dc.Log:
        context_key, action_key, reward_key = jax.random.split(key, 3)
        contexts = jax.random.normal(context_key, (rounds, 5), jnp.float32)
        scores = jnp.tanh(contexts @ self.layers[0]) @ self.layers[1]

        logging = jax.nn.softmax(0.2 * scores)
        target = jax.nn.softmax(self.sharpness * scores)
        expected = jax.nn.sigmoid(0.3 * scores + contexts[:, :1] - 1)

        actions = jax.random.categorical(action_key, jnp.log(logging))
        logged = jnp.arange(rounds), actions
        return dc.Log(
            rewards=jax.random.bernoulli(reward_key, expected[logged]).astype(jnp.float32),
            weights=target[logged] / logging[logged],
            contexts=contexts,
            actions=actions,
            logging_policy=logging,
            target_policy=target,
            expected_rewards=expected,
        )


def layers(seed: int = 0) -> tuple[Array, Array]:
    first, second = jax.random.split(jax.random.key(seed))
    return jax.random.normal(first, (5, 16), jnp.float32), jax.random.normal(second, (16, 10), jnp.float32)


@environment
class LogNormal(dc.Environment):
    """Its draws name no dtype, which is harmless where they differ in every round."""

    spread: float = 1.0

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        z, noise = jax.random.normal(key, (2, rounds))
        return (z + noise > 0).astype(float), jnp.exp(self.spread * z - self.spread**2 / 2)


@environment
class Pareto(dc.Environment):
    """Weights of infinite variance, and rewards of both signs."""

    shape: float = 1.5

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        weight_key, reward_key = jax.random.split(key)
        weights = jax.random.pareto(weight_key, self.shape, (rounds,)) * (self.shape - 1) / self.shape
        return jax.random.t(reward_key, 3, (rounds,)), weights


@environment
class RareRevenue(dc.Environment):
    """One round in 20,000 earns a log-normal amount."""

    rate: float = 5e-5

    def sample_log(self, key: Array, rounds: int) -> dc.Log:
        def revenue(key: Array, means: Array) -> Array:
            click_key, amount_key = jax.random.split(key)
            return clicks(click_key, means / 40) * 40 * jnp.exp(jax.random.normal(amount_key, (rounds,)) - 0.5)

        logging = jnp.tile(jnp.array([0.9, 0.09, 0.01]), (rounds, 1))
        expected = jnp.tile(40 * self.rate * jnp.array([1, 2, 3]), (rounds, 1))
        return bandit_log(key, logging, logging[:, ::-1], expected, revenue)


@environment
class SeededTable(dc.Environment):
    """A problem from a fixed seed, with its dtype named, a greedy target, and a reward model of its own."""

    problem_seed: int = 0

    def sample_log(self, key: Array, rounds: int) -> dc.Log:
        rates = jax.random.uniform(jax.random.key(self.problem_seed), (256, 4), jnp.float32)
        context_key, log_key = jax.random.split(key)
        expected = rates[jax.random.randint(context_key, (rounds,), 0, 256)]
        greedy = jax.nn.one_hot(expected.argmax(1), 4)
        logging = jax.nn.softmax(-3 * expected)
        return bandit_log(log_key, logging, greedy, expected, clicks, predicted_rewards=0.8 * expected)


@environment
class NumpyProblem(dc.Environment):
    """A problem that NumPy draws once, with Gaussian rewards far from 0."""

    problem_seed: int = 0

    @functools.cached_property
    def coefficients(self) -> np.ndarray:
        return np.random.default_rng(self.problem_seed).normal(size=(3, 40))

    def sample_log(self, key: Array, rounds: int) -> dc.Log:
        context_key, log_key = jax.random.split(key)
        scores = jax.random.normal(context_key, (rounds, 3)) @ self.coefficients

        def noisy(key: Array, means: Array) -> Array:
            return means + jax.random.normal(key, (rounds,))

        return bandit_log(log_key, jax.nn.softmax(0.3 * scores), jax.nn.softmax(scores), 1000 + scores, noisy)


@environment
class Densities(dc.Environment):
    """A continuous action, drawn a round at a time under `vmap`, and declared values."""

    shift: float = 0.5

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        def one_round(key: Array) -> tuple[Array, Array]:
            action = jax.random.normal(key, (), jnp.float32)
            return action**2, jnp.exp(self.shift * action - self.shift**2 / 2)

        return jax.vmap(one_round)(jax.random.split(key, rounds))

    def true_values(self) -> tuple[float, float]:
        return 1 + self.shift**2, 1.0


@environment
class Lists(dc.Environment):
    """Three positions that share their round's user."""

    appeal: tuple[float, ...] = (0.5, 0.3, 0.1)

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        user_key, click_key, weight_key = jax.random.split(key, 3)
        keenness = jax.random.beta(user_key, 2, 2, (rounds, 1))
        weights = jax.random.exponential(weight_key, (rounds, 3))
        return clicks(click_key, keenness * jnp.array(self.appeal)[None]), weights


@environment
class Episodes(dc.Environment):
    """Each round is an episode of five steps, in a `scan`."""

    chance: float = 0.7

    def sample(self, key: Array, rounds: int) -> tuple[Array, Array]:
        def step(state: tuple[Array, Array], key: Array) -> tuple[tuple[Array, Array], None]:
            place, weights = state
            goes_up = jax.random.bernoulli(key, 0.5, (rounds,))
            return (place + goes_up, weights * 2 * jnp.where(goes_up, self.chance, 1 - self.chance)), None

        (place, weights), _ = jax.lax.scan(step, (jnp.zeros(rounds), jnp.ones(rounds)), jax.random.split(key, 5))
        return place, weights


@environment
class Unrewarded(dc.Environment):
    """Equal policies, and no rewards."""

    def sample_log(self, key: Array, rounds: int) -> dc.Log:
        uniform = jnp.full((rounds, 2), 0.5)
        return bandit_log(key, uniform, uniform, jnp.zeros((rounds, 2)), clicks)


@environment
class Counts(dc.Environment):
    """Poisson rewards, from users who return."""

    mean: float = 0.2

    def sample_log(self, key: Array, rounds: int) -> dc.Log:
        logging = jnp.tile(jnp.array([0.7, 0.3]), (rounds, 1))
        expected = jnp.tile(self.mean * jnp.array([1, 3]), (rounds, 1))
        return bandit_log(key, logging, 1 - logging, expected, jax.random.poisson)


def right_environments(seed: int = 0) -> dict[str, dc.Environment]:
    """The seed picks the problem, where there is one. The logs are long enough to come in blocks."""
    each = [
        Neural(layers=layers(seed)),
        LogNormal(),
        Pareto(),
        RareRevenue(),
        SeededTable(problem_seed=seed),
        NumpyProblem(problem_seed=seed),
        Densities(),
        Lists(),
        Episodes(),
        Unrewarded(),
        Counts(user_rounds=5),
    ]
    return {type(one).__name__: dataclasses.replace(one, rounds=1000) for one in each}


def main(seeds: int) -> None:
    """The checks have a stream of their own, which no seed of a study moves. So each seed here replaces that."""
    from dcips_jax.environments import streams
    from dcips_jax.studies.montecarlo import slips
    from dcips_jax.theory import pieces

    notices = []
    handler = logging.Handler()
    handler.emit = notices.append
    logging.getLogger("dcips_jax").addHandler(handler)

    for seed in range(seeds):
        slips.KEY = streams.stream_key(seed, streams.CHECK_STREAM)
        pieces.KEY = streams.stream_key(seed, streams.VALUE_STREAM)
        for module in (slips, pieces):
            for member in vars(module).values():
                getattr(member, "cache_clear", lambda: None)()

        for name, one in right_environments(seed % 2).items():
            notices.clear()
            dc.sweep(one, upper=5, lower=2, repetitions=100, seed=seed)
            for notice in notices:
                if notice.code != "unreliable":
                    print(f"seed {seed}, {name}: {notice.getMessage()}", flush=True)
    print(f"Ran {len(right_environments())} environments on {seeds} seeds.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)
