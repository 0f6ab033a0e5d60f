"""The functions of `dc.estimators`, against `evaluate`, literal formulas and finite differences."""

import ast
import functools
import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.estimators import catalog
from experiments import plain
from tests.reference import stub

ONLY_IN_SIMULATOR = ["soft_dcips", "cab", "clipped_propensity", "implicit_exploration", "exponential_smoothing"]
NEEDED = {"soft_dcips": {"upper": 3.0, "lower": 2.0, "temperature": 0.2}}
ROUNDS = 200


@pytest.fixture(scope="module")
def whole():
    """A log of four actions with continuous rewards, from NumPy alone."""
    rng = np.random.default_rng(1)
    logging, target = rng.dirichlet(np.ones(4), (2, ROUNDS))
    expected = rng.random((ROUNDS, 4)) + target / (target + logging)
    logged = np.arange(ROUNDS), plain.choose(rng, logging)
    return dc.Log(
        rewards=expected[logged] * rng.exponential(size=ROUNDS),
        weights=target[logged] / logging[logged],
        actions=logged[1],
        logging_policy=logging,
        target_policy=target,
        predicted_rewards=expected + 0.2 * rng.standard_normal((ROUNDS, 4)),
    )


def call(name, log, **constants):
    function = getattr(dc.estimators, name)
    constants = NEEDED.get(name, {}) | constants
    if "log" in inspect.signature(function).parameters:
        return function(log, **constants)
    return function(log.rewards, log.weights, **constants)


def evaluated(log, **constants):
    table = {
        "reward": log.rewards,
        "weight": log.weights,
        "logged": log.predicted_rewards[np.arange(ROUNDS), log.actions],
        "mean": (log.predicted_rewards * log.target_policy).sum(1),
    }
    names = [name for name in catalog.ESTIMATORS if name not in ONLY_IN_SIMULATOR]
    columns = {"weight": "weight", "predicted": "logged", "predicted_target": "mean"}
    return dict(
        dc.evaluate(table, columns=columns, estimators=names, **constants).table["estimator", "estimate"].rows()
    )


@pytest.mark.slow
def test_each_function_is_its_row_in_evaluate(whole, x64):
    rows = evaluated(whole)
    assert {*rows, *ONLY_IN_SIMULATOR} == set(dc.estimators.__all__)
    for name, estimate in rows.items():
        assert call(name, whole) == pytest.approx(estimate, rel=1e-7), name


@pytest.mark.slow
def test_float32_gives_the_same(whole):
    for name, estimate in evaluated(whole).items():
        assert call(name, whole) == pytest.approx(estimate, rel=1e-4), name


@pytest.mark.slow
@pytest.mark.parametrize("constants", [{"upper": 3}, {"lower": 2}, {"upper": 3, "lower": 2}])
def test_given_constants_are_those_of_evaluate_which_leaves_rivals_alone(constants, whole, x64):
    rows = evaluated(whole, **constants)
    for name in ("dcips", "dr_dcips"):
        assert call(name, whole, **constants) == pytest.approx(rows[name], rel=1e-7)
    for name in ("capped_snips", "truncated"):
        assert call(name, whole) == pytest.approx(rows[name], rel=1e-7)


def test_constants_are_keywords(whole, x64):
    r, w = whole.rewards, whole.weights
    assert call("capped_snips", whole, upper=2) == pytest.approx(np.average(r, weights=np.minimum(w, 2)))
    assert call("truncated", whole, upper=2) == pytest.approx(plain.dcips(r, w, 2))
    assert call("soft_dcips", whole, temperature=1e-9) == pytest.approx(plain.dcips(r, w, 3, 2))

    tuned = call("tuned", whole, cap_factor=0.5, balance_power=0, boldness=0.7, evidence=0.2)
    assert tuned == pytest.approx(plain.auto(r, w, 0.5 * ROUNDS**0.25, boldness=0.7, evidence=0.2, normalises=False))


def test_cab_is_its_definition_and_goes_from_the_direct_method_to_ips(whole, x64):
    total = 0.0
    for i, logged in enumerate(whole.actions):
        blend = np.minimum(1.7 * whole.logging_policy[i] / whole.target_policy[i], 1)
        total += np.sum(whole.target_policy[i] * (1 - blend) * whole.predicted_rewards[i])
        total += whole.weights[i] * blend[logged] * whole.rewards[i]

    assert call("cab", whole, cab_threshold=1.7) == pytest.approx(total / ROUNDS)
    assert call("cab", whole, cab_threshold=0) == pytest.approx(float(call("dm", whole)), rel=1e-12)
    assert call("cab", whole, cab_threshold=np.inf) == pytest.approx(float(call("ips", whole)), rel=1e-12)


def test_cab_leaves_an_action_that_is_never_logged_to_the_model():
    log = dc.Log([1.0], [0.5], None, [0], [[1.0, 0.0]], [[0.5, 0.5]], None, [[0.2, 0.4]])
    assert dc.estimators.cab(log, cab_threshold=np.inf) == pytest.approx(0.5 + 0.5 * 0.4)


def test_propensity_clipping_is_its_definition(whole, x64):
    logged = np.arange(ROUNDS), whole.actions
    weights = whole.target_policy[logged] / np.maximum(whole.logging_policy[logged], 0.2)
    assert call("clipped_propensity", whole, least=0.2) == pytest.approx(np.mean(whole.rewards * weights))
    assert call("clipped_propensity", whole, least=0) == pytest.approx(float(call("ips", whole)))


def test_self_normalised_dr_is_its_definition(whole, x64):
    direct = np.mean((whole.target_policy * whole.predicted_rewards).sum(1))
    residuals = whole.rewards - whole.predicted_rewards[np.arange(ROUNDS), whole.actions]
    assert call("sndr", whole) == pytest.approx(direct + np.average(residuals, weights=whole.weights))
    assert call("sndr", dc.Log(**vars(whole) | {"weights": np.zeros(ROUNDS)})) == pytest.approx(direct)


@pytest.mark.parametrize(
    ("name", "constants", "denominator"),
    [
        ("implicit_exploration", {}, lambda logging: logging + ROUNDS**-0.5),
        ("implicit_exploration", {"exploration_gamma": 0.3}, lambda logging: logging + 0.3),
        ("implicit_exploration", {"exploration_gamma": 0}, lambda logging: logging),
        ("exponential_smoothing", {}, lambda logging: logging ** (1 - ROUNDS**-0.25)),
        ("exponential_smoothing", {"smoothing_alpha": 0.3}, lambda logging: logging**0.3),
        ("exponential_smoothing", {"smoothing_alpha": 1}, lambda logging: logging),
        ("exponential_smoothing", {"smoothing_alpha": 0}, lambda logging: 1),
    ],
)
def test_a_smoothed_propensity_is_its_definition(name, constants, denominator, whole, x64):
    logged = np.arange(ROUNDS), whole.actions
    terms = whole.rewards * whole.target_policy[logged] / denominator(whole.logging_policy[logged])
    assert call(name, whole, **constants) == pytest.approx(terms.mean())

    _, low, high = catalog.ESTIMATORS[name].function(whole, **constants)
    assert [low, high] == pytest.approx(stats.norm.interval(0.95, terms.mean(), stats.sem(terms)))

    # A flaw changes the weights and leaves the policies.
    flawed = dc.Log(**vars(whole) | {"weights": 0.9 * whole.weights})
    assert call(name, flawed, **constants) == pytest.approx(0.9 * terms.mean())


def test_a_smoothed_propensity_tames_a_huge_weight():
    log = dc.Log(rewards=[-2.0], weights=[5e29], actions=[0], logging_policy=[[1e-30, 1.0]])
    assert dc.estimators.implicit_exploration(log, exploration_gamma=0.1) == pytest.approx(-10, rel=1e-5)
    assert dc.estimators.exponential_smoothing(log, smoothing_alpha=0.1) == pytest.approx(-1000, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", catalog.ESTIMATORS)
def test_a_function_batches_and_has_the_gradient_of_finite_differences(name, whole, x64):
    """The log moves in a random direction, and each constant that has a start with it."""
    rng = np.random.default_rng(0)
    reward_change, weight_change = rng.random((2, ROUNDS))
    numbers = [each for each in catalog.ESTIMATORS[name].parameters if isinstance(each.value.default, float)]
    starts = {each.keyword: each.value.default for each in numbers}
    if name != "cips":
        starts |= {each.keyword: each.value.start for each in catalog.ESTIMATORS[name].parameters if each.value.start}
        starts.pop("lower", None)

    def along(step):
        rewards = whole.rewards + step * reward_change
        weights = whole.weights * (1 + step * weight_change)
        log = dc.Log(**vars(whole) | {"rewards": rewards, "weights": weights})
        return call(name, log, **{keyword: start * (1 + step) for keyword, start in starts.items()})

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(along)))(jnp.array([-1e-6, 0, 1e-6]))
    assert slopes[1] == pytest.approx(float(values[2] - values[0]) / 2e-6, rel=1e-3, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "tuned", "dcips", "snips", "beta_ips", "psis", "empirical_likelihood"])
def test_degenerate_logs_give_finite_values_and_gradients(name):
    rewards = jnp.stack([jnp.arange(50.0) % 2, jnp.zeros(50), jnp.arange(50.0) % 2])
    weights = jnp.stack([jnp.ones(50), jnp.linspace(0, 2, 50), jnp.zeros(50)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(getattr(dc.estimators, name), (0, 1))))(rewards, weights)

    assert values[:2].tolist() == pytest.approx([0.5, 0], abs=1e-6)
    assert np.isfinite(values).all()
    assert np.isfinite(slopes).all()
    assert getattr(dc.estimators, name)([2.0], [1.0]) == pytest.approx(2)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda log: dc.estimators.capped_snips(log.rewards, log.weights, upper=0.5), "at least 1"),
        (lambda log: dc.estimators.tuned(log.rewards, log.weights, evidence=-1), "evidence is -1"),
        (lambda log: dc.estimators.tuned(log.rewards, log.weights, evidence=[1, 2]), "vmap"),
        (lambda log: dc.estimators.snips(log.rewards, log.weights[1:]), "same length"),
        (lambda log: dc.estimators.dr(log.rewards), r"must be a dc\.Log"),
        (lambda log: dc.estimators.dr(dc.Log(log.rewards, log.weights)), r"log\.predicted_rewards"),
        (lambda log: dc.estimators.cab(dc.Log(**vars(log) | {"target_policy": log.target_policy.T})), "more axis"),
    ],
)
def test_bad_input_is_refused(attempt, message, whole):
    with pytest.raises(dc.InputError, match=message):
        attempt(whole)


def test_the_functions_behave_as_a_modules_do(python):
    assert pickle.loads(pickle.dumps(functools.partial(dc.estimators.dr))).func is dc.estimators.dr
    assert "cab_threshold" in dc.estimators.cab.__doc__
    assert all(each.about for each in catalog.ESTIMATORS.values())
    assert not hasattr(dc.estimators, "snps")
    python("-c", "import sys, dcips_jax.estimators.parameters; assert 'jax' not in sys.modules")


def test_the_stub_has_every_signature():
    """If it fails, run python tests/reference/stub.py"""
    assert ast.dump(ast.parse(stub.STUB.read_text())) == ast.dump(ast.parse(stub.source()))
