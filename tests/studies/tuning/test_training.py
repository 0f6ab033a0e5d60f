"""`tune` with arrays: closed forms, what it keeps back to judge, and what its status claims."""

import dataclasses
import functools
import gc
import json
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import dcips_jax as dc
from dcips_jax.studies.tuning import on_minibatches, progress
from dcips_jax.studies.tuning.trainable import Trainable

LOGGING = np.array([0.6, 0.25, 0.1, 0.04, 0.01])
TARGET = np.array([0.05, 0.1, 0.15, 0.3, 0.4])
MEANS = np.array([0.1, 0.4, 1.0, -0.5, 2.0])
NOISE = 0.5


def bandit(rounds=100, means=MEANS):
    tables = {"logging_policy": LOGGING, "target_policy": TARGET, "expected_rewards": means}
    return dc.Tabular(**tables, reward="gaussian", reward_noise=NOISE, rounds=rounds)


@dc.takes_log
def by_action(log, factors):
    return (factors[log.actions] * log.rewards).mean()


def quadratic(rounds, means=MEANS):
    """The MSE of `by_action` is f A f - 2 b f + c."""
    first = LOGGING * means
    covariance = np.diag(LOGGING * (means**2 + NOISE**2)) - np.outer(first, first)
    value = TARGET @ means
    return np.outer(first, first) + covariance / rounds, value * first, value**2


def exact_mse(factors, rounds, means=MEANS):
    matrix, vector, constant = quadratic(rounds, means)
    factors = np.asarray(factors, float)
    return factors @ matrix @ factors - 2 * vector @ factors + constant


def least_mse(rounds):
    return exact_mse(np.linalg.solve(*quadratic(rounds)[:2]), rounds)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rounds", "start", "optimizer"),
    [
        (100, np.zeros(5), None),
        (100, [1, 1, 1, 1, 1], optax.sgd(optax.cosine_decay_schedule(0.3, 1000), momentum=0.9)),
        (1000, jnp.float32(TARGET / LOGGING), None),
    ],
)
def test_a_vector_reaches_its_closed_form(rounds, start, optimizer):
    result = dc.tune(bandit(rounds), estimator=by_action, start={"factors": start}, optimizer=optimizer)
    found = exact_mse(result.parameters["factors"], rounds)
    assert found < 1.02 * least_mse(rounds)

    row = result.table.row(0, named=True)
    assert row["mse"] == pytest.approx(found, abs=4 * row["mse_se"])
    assert row["status"] == "improved"
    assert result.trace.columns == ["step", "loss"]


@pytest.mark.slow
@pytest.mark.parametrize("padding", [0, 60])
def test_a_blend_of_nearly_equal_estimators_follows_its_narrow_valley(padding):
    """Plain Adam takes over when numbers that do nothing are added, and must at least come near."""
    caps = np.array([0.1, 0.5, 2, 10, 40])
    by_cap = np.minimum((TARGET / LOGGING)[:, None], caps[None])  # (actions, caps), so a blend gives any factors.

    def blend(rewards, weights, shares):
        return jax.vmap(lambda cap: (rewards * jnp.minimum(weights, cap)).mean())(caps) @ shares[:5]

    result = dc.tune(bandit(1000), estimator=blend, start={"shares": np.full(5 + padding, 0.2)})
    assert exact_mse(by_cap @ result.parameters["shares"][:5], 1000) < (2 if padding else 1.02) * least_mse(1000)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_small_batches_of_several_settings_reach_the_least_objective(objective):
    """With the logarithm of each batch's own MSE, batches of two would end far from this."""
    cases = [(100, MEANS), (100, MEANS[::-1]), (30, MEANS + 1)]

    def loss(factors):
        ratios = np.log([exact_mse(factors, *case) / exact_mse(TARGET / LOGGING, *case) for case in cases])
        return ratios.mean() if objective == "mean" else ratios.max()

    best = optimize.minimize(loss, np.ones(5), method="Nelder-Mead", options={"maxiter": 10_000, "adaptive": True})
    study = {str(index): bandit(*case) for index, case in enumerate(cases)}
    options = {"objective": objective, "steps": 4000, "batch_size": 2 if objective == "mean" else 32}
    result = dc.tune(study, estimator=by_action, start={"factors": best.x + 1}, **options)
    assert loss(result.parameters["factors"]) < best.fun + 0.02


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.polyak_sgd(0.1, f_min=-9), optax.contrib.muon(0.01)])
def test_an_equinox_network_trains_beside_a_number(optimizer):
    def mine(rewards, weights, network, scale):
        return scale * (rewards * jax.vmap(network)(jnp.log1p(weights))).mean()

    network = eqx.nn.MLP("scalar", "scalar", 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    start = {"scale": 2, "network": network}
    result = dc.tune(bandit(), estimator=mine, start=start, optimizer=optimizer, steps=40, repetitions=200)

    trained = result.parameters["network"]
    assert trained.activation is jnp.tanh
    assert trained.layers[0].weight.dtype == jnp.float32
    assert result.table.columns[:2] == ["scale", "bias"]
    assert result.table["status"][0] == "improved"
    assert result.trace["scale"][0] == 2

    again = dc.compare(bandit(), estimators=[functools.partial(mine, **result.parameters)], repetitions=200)
    assert again.table["mse"][1] == pytest.approx(result.table["mse"][0], rel=1e-9)


@pytest.mark.slow
def test_an_optimiser_is_given_the_loss_of_the_trace():
    def update(gradient, state, arrays, *, value, value_fn, **others):
        return {"factors": -0.01 * gradient["factors"], "seen": (value + value_fn(arrays)) / 2 - arrays["seen"]}, state

    optimizer = optax.GradientTransformationExtraArgs(lambda arrays: (), update)
    mine = dc.takes_log(lambda log, factors, seen: by_action(log, factors))
    trace = dc.tune(
        bandit(), estimator=mine, start={"factors": np.ones(5), "seen": 0}, optimizer=optimizer, steps=9
    ).trace
    np.testing.assert_allclose(trace["seen"][1:], trace["loss"][:-1])


def test_lists_of_numbers_become_arrays_at_any_depth():
    start = Trainable.of({"p": {"a": [0, 1], "b": 2, "c": [[1], [2, 3]]}}, bounds={}).start
    assert jax.tree.map(np.shape, start) == {"p": {"a": (2,), "b": (), "c": [(1,), (2,)]}}


def test_shared_contexts_stay_shared_in_as_many_problems_as_rows():
    tables = dataclasses.replace(bandit(), expected_rewards=np.ones((20, 4, 5)), contexts=np.eye(4))
    np.testing.assert_array_equal(tables.held_problem(slice(16, 20)).held_problem(1).contexts, np.eye(4))


@pytest.mark.slow
def test_a_training_sees_prepared_logs():
    """The ridge of a bandit with one context is nearly exact, so `dm` needs no scaling."""
    mine = dc.takes_log(lambda log, scales: scales[0] * dc.estimators.dm(log))
    even = dataclasses.replace(bandit(), logging_policy=np.full(5, 0.2))
    prepare = functools.partial(dc.fit_rewards, penalty=1e-3)
    result = dc.tune(even, estimator=mine, start={"scales": [3]}, prepare=prepare, steps=200, batch_size=16)
    assert result.parameters["scales"][0] == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_bounds_hold_and_an_optimiser_sees_the_tree_of_the_start(caplog):
    @dc.takes_log
    def mine(log, factors, options):
        return by_action(log, factors) + options["shift"]

    optimizer = optax.partition(
        {"on": optax.adam(0.1), "off": optax.set_to_zero()}, {"factors": "on", "options": "off"}
    )
    start = {"factors": np.ones(5), "options": {"shift": 0.0}}
    result = dc.tune(
        bandit(), estimator=mine, start=start, bounds={"factors": (0.5, 2)}, optimizer=optimizer, steps=200
    )

    factors = result.parameters["factors"]
    assert (factors.min(), factors.max()) == (0.5, 2)
    assert result.parameters["options"] == {"shift": 0}
    assert "options did not move" in caplog.text


@dataclasses.dataclass(frozen=True, kw_only=True)
class Level(dc.Environment):
    """Every reward is the level, but for noise. Its problems have levels from 0 to 1."""

    level: float = 0.5
    rounds: int = 10

    def draw_problem(self, key):
        return dataclasses.replace(self, level=jax.random.uniform(key, (), jnp.float32))

    def sample(self, key, rounds):
        return self.level + jax.random.normal(key, (rounds,), jnp.float32), jnp.ones(rounds, jnp.float32)

    def true_values(self):
        return float(self.level), float(self.level)


def line(rewards, weights, coefficients):
    return coefficients[0] + coefficients[1] * rewards.mean()


@pytest.mark.slow
def test_problems_come_in_waves_and_give_the_posterior_line(monkeypatch):
    """The level has the variance 1 / 12 and a log's mean 1 / 10 around it, so the best slope is 5 / 11."""
    monkeypatch.setattr(on_minibatches, "_HELD_PROBLEMS", 200)
    alive = weakref.WeakValueDictionary()
    levels = []

    class Watched(Level):
        def draw_problem(self, key):
            problem = super().draw_problem(key)
            alive[len(levels)] = problem
            levels.append(float(problem.level))
            return problem

    most_alive = []

    def watch(done, total):
        if done % 100 == 0:
            gc.collect()
            most_alive.append((len(alive), set(levels)))

    start = {"coefficients": [0, 1]}
    result = dc.tune(Watched(), estimator=line, start=start, problems=1000, repetitions=300, progress=watch)
    np.testing.assert_allclose(result.parameters["coefficients"], [3 / 11, 5 / 11], atol=0.04)

    assert max(count for count, _ in most_alive) < 220
    _, seen_in_training = most_alive[-1]
    assert len(seen_in_training) >= 1000
    assert len(set(levels) - seen_in_training) == 299  # The first that judges was drawn before, for its shapes.


@pytest.mark.slow
def test_held_out_scenarios_only_judge(caplog):
    scenarios = [{"name": "home", "level": 1.0}, {"name": "away", "level": -1.0, "held_out": True}]
    study = {"environment": {"kind": Level}, "scenario": scenarios}
    result = dc.tune(study, estimator=line, start={"coefficients": [0, 1]}, steps=300)

    np.testing.assert_allclose(result.parameters["coefficients"], [1, 0], atol=0.01)
    assert result.table.select("held_out", "status").rows() == [(False, "improved"), (True, "worse")]
    assert result.table["start_relative_mse"].to_list() == pytest.approx([1, 1])
    assert "worse than its start in 1 of 2" in caplog.text


@pytest.mark.slow
def test_the_last_fifth_of_the_tables_problems_only_judge():
    means = np.repeat([1.0, 3.0], [8, 2])[:, None, None] * np.ones((1, 5))
    result = dc.tune(bandit(means=means), estimator=line, start={"coefficients": [0.5, 0]}, steps=500)
    intercept, slope = result.parameters["coefficients"].tolist()
    assert (intercept, slope) == pytest.approx((1, 0), abs=0.02)
    assert result.table["bias"][0] == pytest.approx(-2, abs=0.05)


@pytest.mark.slow
def test_a_start_that_is_best_already_is_not_improved():
    best = np.linalg.solve(*quadratic(100)[:2])
    result = dc.tune(bandit(), estimator=by_action, start={"factors": best})
    assert result.table["status"][0] == "undecided"


@pytest.mark.slow
def test_steps_that_are_not_finite_are_skipped_and_counted(caplog):
    def failing(rewards, weights, coefficients, key, rate):
        return jnp.where(jax.random.uniform(key) < rate, jnp.nan, line(rewards, weights, coefficients))

    options = {"start": {"coefficients": [0, 1]}, "steps": 50}
    result = dc.tune(Level(), estimator=functools.partial(failing, rate=0.003), **options)
    skipped = result.trace["loss"].is_nan().sum()
    assert 0 < skipped < 50
    assert f"{skipped} of 50 steps were skipped" in caplog.text
    assert result.table["status"][0] == "not_converged"

    with pytest.raises(dc.InputError, match="At every step"):
        dc.tune(Level(), estimator=functools.partial(failing, rate=1), **options)


@pytest.mark.slow
@pytest.mark.parametrize("start", [{"coefficients": [0, 1]}, {"slope": 1.0}])
def test_progress_is_told_of_each_step(start):
    def mine(rewards, weights, coefficients=(0, 0), slope=0):
        return line(rewards, weights, coefficients) + slope * rewards.mean()

    told = []
    dc.tune(Level(), estimator=mine, start=start, steps=6, repetitions=100, progress=lambda *step: told.append(step))
    assert told == [(step, 6) for step in range(1, 7)]


def test_only_a_long_tuning_prints_its_progress(monkeypatch, capsys):
    times = iter(range(0, 100, 4))
    monkeypatch.setattr(progress.time, "monotonic", lambda: next(times))
    report = progress.printing_progress()
    for step in range(1, 7):
        report(step, 10)
    monkeypatch.undo()
    lines = ["Tuning: step 3 of 10, about 28 s left.", "Tuning: step 6 of 10, about 16 s left."]
    assert capsys.readouterr().err.splitlines() == lines


@pytest.mark.slow
def test_the_command_trains_a_vector(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def line(r, w, v):\n    return v[0] + v[1] * r.mean()\n")
    command = ["tune", "--import", tmp_path / "mine.py", "--estimator", "line", "--start", "v=0,1", "--steps", 200]
    assert json.loads(cli(*command, "--format", "json").out)["parameters"]["v"] == pytest.approx([0.789, 0], abs=0.01)
    assert "Tuned constants: v = 0.7" in cli(*command).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": {"coefficients": np.array([0, 1])}}, "give a number, or arrays of floats"),
        ({"start": {"coefficients": []}}, "give a number, or arrays of floats"),
        ({"start": {"coefficients": [0, np.nan]}}, "NaN or inf"),
        ({"start": {"coefficient": [0, 1]}}, "Did you mean 'coefficients'"),
        ({"start": np.ones(2)}, "start is a ndarray; give a dict"),
        ({"bounds": {"coefficients": (0.5, 2)}}, "its start between them"),
        ({"progress": True}, "give a function of"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"batch_size": 10**5, "rounds": 10**4}, "a smaller batch_size"),
        ({"optimizer": optax.lookahead(optax.adam(0.1), 5, 0.5)}, "lookahead cannot be used"),
        ({"optimizer": optax.adam}, "give an optax optimiser"),
        ({"study": {"scenario": [{"name": "only", "held_out": True}]}}, "nothing to train on"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(dc.InputError, match=message):
        dc.tune(**{"estimator": line, "start": {"coefficients": [0, 1]}} | arguments)
