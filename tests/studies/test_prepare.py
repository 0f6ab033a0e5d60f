"""The step that prepares each whole log."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polars.testing import assert_frame_equal

import dcips_jax as dc

KEY = jax.random.key(0)
BANDIT = dc.Synthetic(actions=3, dimensions=2, rounds=600)  # It is drawn in two blocks.


def mean_model(log):
    return dataclasses.replace(log, predicted_rewards=jnp.full_like(log.target_policy, log.rewards.mean()))


def uniform_logger(log):
    return log.with_policies(logging=jnp.full(3, 1 / 3))


def by_hand(prepare, estimator, repetitions):
    """The errors on the study's own logs, which `simulate` gives for the same seed."""
    with jax.enable_x64():
        estimates = dc.simulate(KEY, BANDIT, dc.takes_log(lambda log: estimator(prepare(log))), repetitions)
    return np.asarray(estimates, float) - dc.true_values(BANDIT).target


@pytest.mark.slow
def test_every_estimator_sees_the_whole_prepared_log_and_keeps_its_interval():
    def both(log):
        return dc.fit_rewards(dc.fit_propensities(log), folds=2)

    @dc.takes_log
    def mine(log):
        return (log.target_policy * log.predicted_rewards).sum(1).mean()

    steps = ["fit_propensities", {"name": "fit_rewards", "folds": 2}]
    table = dc.compare(BANDIT, estimators=["dr", "dm", mine], prepare=steps, repetitions=40).table
    functions = [lambda log: dc.ips(log.rewards, log.weights), dc.estimators.dr, dc.estimators.dm, mine]
    errors = by_hand(both, lambda log: jnp.stack([function(log) for function in functions]), 40)
    np.testing.assert_allclose(table["mse"], (errors**2).mean(0), rtol=1e-3)
    assert table["width"].is_finite().to_list() == [True, True, True, False]


@pytest.mark.parametrize("estimator", [None, functools.partial(dc.dcips, lower=2)])
def test_a_sweep_sees_the_prepared_weights(estimator):
    axes = {"upper": 2} if estimator else {"upper": 2, "lower": 2}
    table = dc.sweep(BANDIT, estimator=estimator, **axes, prepare=uniform_logger, repetitions=20).table
    errors = by_hand(uniform_logger, lambda log: dc.dcips(log.rewards, log.weights, 2, 2), 20)
    assert table["bias"][0] == pytest.approx(errors.mean(), abs=1e-6)


@pytest.mark.slow
def test_a_log_is_prepared_once_for_all_the_cells():
    calls = []

    def counted(log):
        def count(rewards):
            calls.append(1)
            return rewards

        rewards = jax.pure_callback(count, log.rewards, log.rewards, vmap_method="sequential")
        return mean_model(dataclasses.replace(log, rewards=rewards))

    dc.sweep(BANDIT, estimator="dr_dcips", upper="1:9:8", lower="1:9:8", prepare=counted, repetitions=64)
    assert 64 <= len(calls) < 2 * 64


@pytest.mark.slow
def test_a_fitted_model_brings_the_estimators_that_use_one(cli, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('repetitions = 4\n[environment]\nkind = "synthetic"\n')
    done = cli("compare", study, "--prepare", "fit_rewards", "--format=csv")
    assert ",dr," in done.out


@pytest.mark.slow
def test_a_tuning_is_done_and_judged_on_prepared_logs():
    def tripled(log):
        return dataclasses.replace(log, weights=3 * log.weights)

    equal = dc.Synthetic(logging_sharpness=0, target_exploration=1)
    result = dc.tune(equal, estimator="cips", prepare=tripled, repetitions=200, steps=30)
    assert result.parameters["upper"] == pytest.approx(1, abs=0.02)
    assert result.table["relative_mse"][0] < 0.01


@pytest.mark.slow
def test_a_folder_extends_by_its_own_steps_and_refuses_others(tmp_path):
    def run(study, repetitions, **options):
        return dc.sweep(study, estimator="dm", repetitions=repetitions, **options).table

    ridge = functools.partial(dc.fit_rewards, penalty=9)
    run(BANDIT, 8, prepare=ridge, out=tmp_path)
    assert_frame_equal(run(tmp_path, 16, out=tmp_path), run(BANDIT, 16, prepare=ridge))
    with pytest.raises(dc.InputError, match="different study"):
        run(BANDIT, 24, prepare=dc.fit_rewards, out=tmp_path)


def test_a_folder_knows_a_users_step_by_what_it_computes(tmp_path):
    def run(study, factor):
        def scaled(log):
            return dataclasses.replace(log, rewards=factor * log.rewards)

        return dc.sweep(study, upper=2, lower=2, prepare=scaled, repetitions=8, out=tmp_path)

    run(BANDIT, 2)
    assert dc.load(tmp_path).table.equals(run(tmp_path, 2).table)
    with pytest.raises(dc.InputError, match="prepare computes something else"):
        run(tmp_path, 3)
    with pytest.raises(dc.InputError, match="pass `prepare` again"):
        dc.sweep(tmp_path)


@pytest.mark.slow
def test_the_command_resumes_an_imported_step_with_constants(cli, tmp_path):
    code = tmp_path / "mine.py"
    code.write_text(
        "import dataclasses\ndef scale(log, by): return dataclasses.replace(log, rewards=0 * log.rewards + by)"
    )
    study = tmp_path / "study.toml"
    study.write_text('prepare = { name = "scale", by = 0.25 }\nrepetitions = 2\n[grid]\nupper = 1\nlower = 1')

    cli("sweep", study, "--import", code, "--out", tmp_path / "run")
    cli("resume", tmp_path / "run", "--import", code, "--repetitions", 4)
    assert dc.load(tmp_path / "run").table["repetitions", "mean"].row(0) == pytest.approx((4, 0.25))


def test_a_step_that_leaves_the_weights_behind_is_named(caplog):
    def forgetful(log):
        return dataclasses.replace(log, logging_policy=jnp.full_like(log.logging_policy, 1 / 3))

    for step in (uniform_logger, mean_model, forgetful):
        assert "with_policies" not in caplog.text
        dc.sweep(BANDIT, upper=2, lower=2, prepare=step, repetitions=20)
    assert "the log that prepare returns" in caplog.text


@pytest.mark.parametrize(
    ("prepare", "message"),
    [
        ("fit_reward", "Did you mean 'fit_rewards'"),
        ({"name": "fit_rewards", "fold": 2}, "Did you mean 'folds'"),
        ({"folds": 2}, "has no name"),
        (3, "give a function"),
        (lambda log: log.rewards, "must be a dc.Log"),
        (lambda log: jax.tree.map(lambda array: array[:10], log), "keep every round"),
        (lambda log: dataclasses.replace(log, rewards=log.predicted_rewards[:, 0]), "log.predicted_rewards"),
    ],
)
def test_a_bad_step_is_refused(prepare, message):
    with pytest.raises(dc.InputError, match=message):
        dc.sweep(BANDIT, prepare=prepare, repetitions=2)
