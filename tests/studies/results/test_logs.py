"""`Result.log` gives the very log that the estimators saw."""

import dataclasses
import pickle
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dcips_jax as dc


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tilted(dc.Environment):
    """Its draws name no dtype, so they are others outside a study."""

    tilt: float = 0.5

    def sample(self, key, rounds):
        normal = jax.random.normal(key, (rounds,))
        return jax.nn.sigmoid(normal), jnp.exp(self.tilt * normal - self.tilt**2 / 2)

    def draw_problem(self, key):
        return dataclasses.replace(self, tilt=jax.random.uniform(key, (), jnp.float32))


def doubled(log):
    return dataclasses.replace(log, rewards=2 * log.rewards)


def ips_of(log):
    return np.sum(np.asarray(log.rewards) * np.asarray(log.weights)) / len(log.weights)


CASES = {
    "several blocks": (dc.LinearBandit(rounds=1100), {}),
    "flaws": (dc.LinearBandit(propensity_noise=0.3, user_rounds=3), {}),
    "lists": (dc.Ranking(rounds=50), {}),
    "slates": (dc.Slate(rounds=50), {}),
    "problems": (dc.Synthetic(rounds=50, actions=3), {"problems": 5, "prepare": "fit_propensities"}),
    "own": (Tilted(), {}),
    "own problems": (Tilted(), {"problems": 5, "prepare": doubled}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_log_gives_the_kept_estimate(name):
    environment, options = CASES[name]
    result = dc.sweep(environment, estimator="ips", repetitions=10, seed=3, keep_estimates=True, **options)
    for repetition in (0, 8):
        assert ips_of(result.log(repetition)) == pytest.approx(result.estimates[repetition], rel=1e-5)


def test_a_loaded_or_unpickled_result_has_its_logs(tmp_path):
    study = {"one": dc.LinearBandit(), "two": dc.LinearBandit(logging_sharpness=2.0)}
    result = dc.sweep(study, upper="inf", lower="inf", repetitions=10, keep_estimates=True, out=tmp_path)
    for again in (dc.load(tmp_path), pickle.loads(pickle.dumps(result))):
        assert ips_of(again.log(4, "two")) == pytest.approx(result.estimates[1, 4].item(), rel=1e-5)
        assert again.log(4, 1).contexts.shape == (300, 8, 8)


@pytest.mark.slow
def test_a_pickle_holds_no_code_and_says_how_to_get_the_logs():
    result = dc.sweep(Tilted(), estimator="ips", repetitions=10, prepare=lambda log: log)
    with pytest.raises(dc.InputError, match="Repeat the last call"):
        pickle.loads(pickle.dumps(result)).log(0)


@pytest.mark.slow
def test_a_replayed_file_that_has_changed_is_refused(data, tmp_path):
    path = shutil.copy(data / "clean.csv", tmp_path)
    study = {"environment": {"kind": "log", "table": path, "rounds": 20}}
    result = dc.sweep(study, upper="inf", lower="inf", repetitions=10, keep_estimates=True, out=tmp_path / "run")
    assert ips_of(dc.load(tmp_path / "run").log(2)) == pytest.approx(result.estimates[2].item(), rel=1e-5)

    shutil.copy(data / "negative_rewards.csv", path)
    with pytest.raises(dc.InputError, match="has changed since the run"):
        dc.load(tmp_path / "run").log(2)


@pytest.mark.parametrize(("arguments", "message"), [((-1,), "repetition"), ((0, 1), "setting"), ((0, "a"), "setting")])
def test_a_log_that_is_not_there_is_named(arguments, message):
    with pytest.raises(dc.InputError, match=message):
        dc.sweep(upper="inf", lower="inf", repetitions=10).log(*arguments)
