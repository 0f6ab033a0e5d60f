"""One user's code is never taken for another's, nor for what it was before."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import mutable_study
import numpy as np
import pytest
from mutable_study import Catalogue, lookup, through_callback

import dcips_jax as dc

UNCLIPPED = {"upper": "inf", "lower": "inf"}


@pytest.mark.slow
@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_catalogues_that_differ_in_a_long_array_are_kept_apart(as_array):
    study = {str(rate): Catalogue(rates=as_array(np.full(1000, rate))) for rate in (0.1, 0.9)}
    table = dc.sweep(study, repetitions=50, **UNCLIPPED).table
    np.testing.assert_allclose(table["mean"], [0.1, 0.9], atol=4 * table["mean_se"].max())
    np.testing.assert_allclose(table["target_value"], [0.1, 0.9], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("make", [lookup, through_callback])
def test_estimators_that_differ_in_what_their_text_hides_are_kept_apart(make):
    bandit = dc.LinearBandit()
    for level in (1.0, 2.0):
        estimator = make(np.full(1000, level))

        swept = dc.sweep(bandit, estimator=estimator, repetitions=2).table
        assert swept["mean"][0] == pytest.approx(level)

        compared = dc.compare(bandit, estimators=[estimator], repetitions=2).table.row(1, named=True)
        assert compared["bias"] + compared["target_value"] == pytest.approx(level)


def test_estimators_that_differ_only_in_which_array_they_read_are_kept_apart():
    for estimator in (lambda rewards, weights: rewards.mean(), lambda rewards, weights: weights.mean()):
        expected = dc.simulate(jax.random.key(0), dc.LinearBandit(), estimator, 2).mean()
        assert dc.sweep(estimator=estimator, repetitions=2).table["mean"][0] == pytest.approx(expected)


def test_code_compiled_for_an_array_does_not_follow_later_writes_to_it():
    values = np.full(1000, 3.0)
    dc.sweep(estimator=lookup(values), repetitions=2)
    values[:] = 4.0

    as_before = np.full(1000, 3.0)
    table = dc.sweep(estimator=lookup(as_before), repetitions=2).table
    assert table["mean"][0] == pytest.approx(3.0)


def test_rows_that_only_the_population_reads_count_too():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Cycle(dc.Environment):
        rewards: np.ndarray

        def sample(self, key, rounds):
            return jnp.asarray(np.resize(self.rewards, rounds)), jnp.ones(rounds)

    study = {str(late): Cycle(rewards=np.array([0.0, late]), rounds=1) for late in (2.0, 4.0)}
    table = dc.sweep(study, repetitions=2, **UNCLIPPED).table
    assert table["target_value"].to_list() == pytest.approx([1, 2])


@pytest.mark.slow
def test_a_subclass_keeps_its_own_reward_model():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Mine(dc.LinearBandit):
        pass

    def biases(kind):
        study = {str(quality): kind(model_quality=quality) for quality in (0.0, 1.0)}
        return dc.compare(study, estimators=["dm"], repetitions=5).table["bias"]

    np.testing.assert_allclose(biases(Mine), biases(dc.LinearBandit), atol=1e-6)


@pytest.mark.slow
def test_unchanged_code_is_not_compiled_again(compilations):
    def run():
        def top_five(rewards, weights):
            return jnp.sort(rewards * weights)[-5:].mean()

        environment = Catalogue(rates=jnp.asarray(np.full(1000, 0.5)))
        dc.sweep(environment, estimator=top_five, repetitions=2)

    run()
    compilations.clear()
    run()
    assert not compilations


def test_a_key_can_be_a_field():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Seeded(dc.Environment):
        problem: jax.Array

        def sample(self, key, rounds):
            return jnp.full(rounds, jax.random.uniform(self.problem, dtype=jnp.float32)), jnp.ones(rounds)

    keys = [jax.random.key(seed) for seed in (1, 2)]
    study = {str(index): Seeded(problem=key) for index, key in enumerate(keys)}
    table = dc.sweep(study, repetitions=2, **UNCLIPPED).table
    np.testing.assert_allclose(table["mean"], [jax.random.uniform(key) for key in keys], rtol=1e-6)


@pytest.fixture(scope="module")
def in_a_new_process(python):
    return json.loads(python(mutable_study.__file__).stdout)


@pytest.mark.slow
@pytest.mark.parametrize("case", mutable_study.CASES, ids=", ".join)
def test_after_any_one_change_the_result_is_that_of_a_new_process(case, in_a_new_process, tmp_path):
    run, change = mutable_study.set_up(case)
    before = run(out=tmp_path)
    change()
    after = run()

    expected = in_a_new_process[mutable_study.CASES.index(case)]
    assert after != before
    assert after == pytest.approx(expected, rel=1e-9)
    with pytest.raises(dc.InputError, match="Choose another folder"):
        run(out=tmp_path)
