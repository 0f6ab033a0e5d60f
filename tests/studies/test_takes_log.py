"""Estimators of whole logs, and environments that define `sample_log`, in every kind of study."""

import dataclasses
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from polars.testing import assert_frame_equal

import dcips_jax as dc
from dcips_jax.backend import numerics
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.kernels.sweep import kernel
from dcips_jax.kernels.sweep.cells import function_cells
from dcips_jax.studies.montecarlo import samplers
from dcips_jax.studies.spec.estimators import resolve_estimator
from dcips_jax.studies.tuning import spaces

KEY = jax.random.key(0)
BANDIT = dc.LinearBandit(rounds=60, actions=4, model_quality=0.7)
SHIFT = [0.0]
OF_ARRAYS = ["tuned", "dcips", "cips", "psis"]
OF_LOGS = ["dr_dcips", "cab"]


@dc.takes_log
def clipped(log, least=0.1):
    rounds = jnp.arange(log.logging_policy.shape[0])
    propensities = jnp.maximum(log.logging_policy[rounds, log.actions], least)
    return jnp.mean(log.rewards * log.target_policy[rounds, log.actions] / propensities)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Arms(dc.Environment):
    """Two arms that pay 0.2 and 0.6. The target's value is 0.52."""

    knows_model: bool = True

    def sample_log(self, key, rounds):
        action_key, reward_key = jax.random.split(key)
        logging, target, rates = jnp.array([[0.75, 0.25], [0.2, 0.8], [0.2, 0.6]])
        actions = jax.random.categorical(action_key, jnp.log(logging), shape=(rounds,))
        return dc.Log(
            rewards=jax.random.bernoulli(reward_key, rates[actions]),
            weights=(target / logging)[actions],
            contexts={"shift": jnp.full(rounds, SHIFT[0])},
            actions=actions,
            logging_policy=jnp.tile(logging, (rounds, 1)),
            target_policy=jnp.tile(target, (rounds, 1)),
            expected_rewards=jnp.tile(rates, (rounds, 1)),
            predicted_rewards=jnp.full((rounds, 2), 0.3) if self.knows_model else None,
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bare(dc.Environment):
    def sample(self, key, rounds):
        return jax.random.uniform(key, (rounds,)), jnp.ones(rounds)


@pytest.mark.slow
def test_simulate_sweep_and_compare_agree_with_the_built_in():
    by_name = dc.simulate(KEY, BANDIT, functools.partial(dc.estimators.clipped_propensity, least=0.1), 20)
    np.testing.assert_allclose(dc.simulate(KEY, BANDIT, jax.jit(clipped), 20), by_name, rtol=1e-5)

    for estimator in (clipped, "clipped_propensity"):
        swept = dc.sweep(BANDIT, estimator=estimator, grid={"least": [0.1, 0.3]}, repetitions=20, keep_estimates=True)
        np.testing.assert_allclose(swept.estimates[:, 0], by_name, rtol=1e-5)

    estimators = {"mine": clipped, "bolder": functools.partial(clipped, least=0.3), "dr": dc.estimators.dr}
    table = dc.compare(BANDIT, estimators=estimators, repetitions=20).table
    np.testing.assert_allclose(table["mse"][1:3], swept.table["mse"], rtol=1e-4)
    assert table["coverage"].is_nan().to_list() == [False, True, True, False]


@pytest.fixture(scope="module")
def by_functions():
    def of_arrays(rewards, weights):
        return {name: getattr(dc.estimators, name)(rewards, weights) for name in OF_ARRAYS}

    @dc.takes_log
    def of_log(log):
        return {name: getattr(dc.estimators, name)(log) for name in OF_LOGS}

    return dc.simulate(KEY, BANDIT, of_arrays, 20) | dc.simulate(KEY, BANDIT, of_log, 20)


@pytest.mark.slow
@pytest.mark.parametrize("name", OF_ARRAYS + OF_LOGS)
def test_a_name_gives_what_its_function_does(name, by_functions):
    np.testing.assert_allclose(dc.simulate(KEY, BANDIT, name, 20), by_functions[name], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "parameter", "values"),
    [(clipped, "least", "0.02:0.5:30"), ("capped_snips", "upper", "1:30:30"), ("cab", "cab_threshold", "0.01:10:30")],
)
def test_tune_does_as_well_as_the_best_cell_of_a_sweep(estimator, parameter, values):
    start = {parameter: 0.05} if callable(estimator) else None
    tuned = dc.tune(BANDIT, estimator=estimator, start=start, steps=30)
    best = dc.sweep(BANDIT, estimator=estimator, grid={parameter: values}, repetitions=2000).table["mse"].min()

    assert list(tuned.parameters) == [parameter]
    assert tuned.table["mse"].item() < best + tuned.table["mse_se"].item()


@pytest.mark.slow
def test_the_four_constants_of_tuned_are_swept_and_tuned():
    table = dc.sweep(BANDIT, estimator="tuned", grid={"cap_factor": [0.5, 1.24], "evidence": 2}, repetitions=20).table
    assert table["mean"][1] == pytest.approx(float(dc.simulate(KEY, BANDIT, "tuned", 20).mean()), rel=1e-5)
    assert table["mean"][0] != table["mean"][1]

    tuned = dc.tune(BANDIT, estimator="tuned", steps=4, repetitions=50)
    assert list(tuned.parameters) == ["cap_factor", "balance_power", "boldness", "evidence"]
    assert tuned.trace["loss"][-1] <= tuned.trace["loss"][0]
    with pytest.raises(dc.InputError, match="no constant to tune"):
        dc.tune(estimator="snips")


@pytest.mark.slow
def test_a_folder_extends_and_refuses_a_changed_field(tmp_path, monkeypatch):
    @dc.takes_log
    def shifted(log):
        return clipped(log) + log.contexts["shift"].mean()

    def run(repetitions, **where):
        return dc.sweep(Arms(rounds=20), estimator=shifted, repetitions=repetitions, **where).table

    run(10, out=tmp_path)
    assert_frame_equal(run(30, out=tmp_path), run(30), rel_tol=1e-6)

    before = run(30)["mean"].item()
    monkeypatch.setitem(globals(), "SHIFT", [1.0])
    assert run(30)["mean"].item() == pytest.approx(before + 1)
    with pytest.raises(dc.InputError, match="computes something else"):
        run(40, out=tmp_path)


@pytest.mark.slow
def test_an_environment_of_whole_logs_serves_the_model_estimators():
    rewards, _ = Arms().sample(KEY, 9)
    np.testing.assert_array_equal(rewards, Arms().sample_log(KEY, 9).rewards)

    table = dc.compare(Arms(rounds=40), repetitions=500).table
    dm, dr = (table.filter(estimator=name).row(0, named=True) for name in ("dm", "dr"))
    assert dm["bias"] == pytest.approx(0.3 - 0.52, abs=2e-3)
    assert abs(dr["bias"]) < 4 * dr["bias_se"]

    assert dc.simulate(KEY, Arms(knows_model=False, model_quality=1), "dm", 1).item() == pytest.approx(0.52)
    with pytest.raises(dc.InputError, match="predicted_rewards"):
        dc.simulate(KEY, Arms(knows_model=False), "dm", 1)


@pytest.mark.slow
def test_a_subclass_may_change_its_parents_log():
    class Doubled(dc.LinearBandit):
        def sample_log(self, key, rounds):
            log = super().sample_log(key, rounds)
            return dataclasses.replace(log, rewards=2 * log.rewards)

    class Halved(dc.LinearBandit):
        def sample(self, key, rounds):
            rewards, weights = super().sample(key, rounds)
            return rewards / 2, weights

    plain = dc.simulate(KEY, dc.LinearBandit(), dc.ips, 2)
    np.testing.assert_allclose(dc.simulate(KEY, Doubled(), dc.ips, 2), 2 * plain, rtol=1e-5)
    assert Halved().sample_log(KEY, 50).rewards.max() == 0.5
    assert Halved().sample_log(KEY, 50).expected_rewards is None


@pytest.mark.slow
def test_a_log_that_contradicts_itself_is_caught(caplog):
    class Both(Arms):
        sample_log = Arms.sample_log

        def sample(self, key, rounds):
            return jnp.ones(rounds), jnp.ones(rounds)

    class Unrelated(Arms):
        def sample_log(self, key, rounds):
            return dataclasses.replace(super().sample_log(key, rounds), weights=jnp.ones(rounds))

    class Pair(dc.Environment):
        def sample_log(self, key, rounds):
            return jnp.ones(rounds), jnp.ones(rounds)

    with pytest.raises(dc.InputError, match="different rounds"):
        dc.sweep(Both(), estimator=clipped, repetitions=2)
    with pytest.raises(dc.InputError, match=r"must be a dc\.Log"):
        dc.sweep(Pair(), repetitions=2)
    dc.sweep(Unrelated(), estimator=clipped, repetitions=2)
    assert "not target_policy / logging_policy" in caplog.text


@pytest.mark.parametrize(
    "use",
    [
        lambda field: field,
        lambda field: field.mean(),
        lambda field: jnp.mean(field),
        lambda field: jnp.asarray(field).sum(),
        lambda field: (jnp.ones(3) * field).sum(),
        lambda field: (field == 0) * 1.0,
        lambda field: jnp.ones(3)[field].sum(),
        lambda field: jnp.ones((3, 2))[jnp.arange(3), field].sum(),
        lambda field: jnp.average(jnp.ones(3), weights=field),
        lambda field: jnp.einsum("i,i", jnp.ones(3), field),
        lambda field: jax.nn.one_hot(field, 2).sum(),
        lambda field: jax.jit(jnp.sum)(field),
        lambda field: jax.vmap(jnp.sum)(field).sum(),
        lambda field: jax.vmap(jnp.multiply)(jnp.ones(3), field).sum(),
    ],
)
def test_any_use_of_a_missing_field_is_refused_by_name(use):
    with pytest.raises(dc.InputError, match=r"log\.actions"):
        dc.simulate(KEY, Bare(rounds=3), dc.takes_log(lambda log: use(log.actions)), 2)


def test_every_study_refuses_a_missing_field_and_a_missing_mark():
    def unmarked(log, least=0.1):
        return least

    for estimator, message in [(clipped, r"log\.logging_policy"), (unmarked, r"@dc\.takes_log")]:
        for run in (dc.sweep, functools.partial(dc.tune, start={"least": 0.1})):
            with pytest.raises(dc.InputError, match=message):
                run(Bare(), estimator=estimator)
        with pytest.raises(dc.InputError, match=message):
            dc.compare(Bare(), estimators=[estimator])


def test_an_estimator_may_bring_its_own_model():
    @dc.takes_log
    def with_constant_model(log):
        return dc.estimators.dm(dataclasses.replace(log, predicted_rewards=jnp.full_like(log.target_policy, 0.25)))

    assert dc.simulate(KEY, dc.LinearBandit(), with_constant_model, 1).item() == pytest.approx(0.25)


@pytest.mark.slow
def test_the_compiled_sweep_holds_no_field_that_is_not_read():
    def has_features(function):
        estimator = resolve_estimator(function)
        sampler = Sampler.of(dc.LinearBandit(actions=13, rounds=50), 0, whole=estimator.needs_whole_log)
        cells = function_cells(estimator, {}, sampler)
        with numerics.fixed_numerics():
            rows = jax.jit(lambda sampler: kernel._rows(Stack.of([sampler]), cells, 0, 4, count=4, with_reward=False))
            program = rows.lower(sampler).compile().as_text()
        return re.search(r"\b13,14\]", program) is not None

    assert has_features(dc.takes_log(lambda log: log.contexts.mean()))
    assert not has_features(clipped)


def test_a_log_that_is_too_large_is_refused_only_if_it_is_read():
    bandit = dc.LinearBandit(actions=200, rounds=5000)
    assert samplers.numbers_read(lambda log: log.whole.actions, Sampler.of(bandit, 0, whole=True)) == 5000
    with pytest.raises(dc.InputError, match="at most 3,355 rounds"):
        dc.sweep(bandit, estimator=dc.takes_log(lambda log: log.contexts.mean()))


@pytest.mark.slow
def test_a_class_is_a_kind_and_a_partial_has_a_readable_name():
    study = {"environment": {"kind": Arms, "knows_model": [True, False], "rounds": 10}}
    estimator = functools.partial(dc.estimators.capped_snips, upper=2)
    wide = dc.compare(study, estimators=[estimator], repetitions=3).summary("mse")
    assert wide.columns[:5] == ["knows_model", "ips", "ips_se", "capped_snips(upper=2)", "capped_snips(upper=2)_se"]
    assert wide.columns[5:] == ["ips_reliable", "capped_snips(upper=2)_reliable"]


def test_arguments_in_the_wrong_order_get_a_warning(caplog):
    dc.simulate(KEY, Bare(), lambda weights, rewards: rewards.mean(), 1)
    assert "names its weights first" in caplog.text


@pytest.mark.slow
def test_of_sample_and_sample_log_the_subclasss_method_draws():
    class Doubled(Bare):
        def sample_log(self, key, rounds):
            log = super().sample_log(key, rounds)
            return dataclasses.replace(log, rewards=2 * log.rewards)

    class WithHelper(Bare):
        def sample_log(self, path):
            return {"path": path}

    class Both(Arms):
        sample_log = Arms.sample_log

        def sample(self, key, rounds):
            log = self.sample_log(key, rounds)
            return log.rewards, log.weights

    plain = dc.simulate(KEY, Bare(), "ips", 2)
    np.testing.assert_allclose(dc.simulate(KEY, Doubled(), "ips", 2), 2 * plain)
    np.testing.assert_allclose(dc.simulate(KEY, WithHelper(), "ips", 2), plain)

    rounded = [dc.simulate(KEY, kind(propensity_digits=1), "dr", 2) for kind in (Arms, Both)]
    np.testing.assert_allclose(*rounded)


def test_inherited_true_values_that_the_draws_contradict_get_a_warning(caplog):
    class Doubled(dc.Recommender):
        def sample(self, key, rounds):
            rewards, weights = super().sample(key, rounds)
            return 2 * rewards, weights

    dc.true_values(Doubled(contexts=5))
    assert "must define it again" in caplog.text


def test_a_built_ins_ranges_hold_for_its_partial_and_its_start_obeys_bounds():
    with pytest.raises(dc.InputError, match="cap_factor is -5"):
        dc.sweep(estimator=functools.partial(dc.estimators.tuned, boldness=1), grid={"cap_factor": [-5, 2]})
    assert spaces.estimator_space(resolve_estimator("capped_snips"), None, {"upper": (3, 10)}).start.tolist() == [3]
