"""The accelerator's form of each program: lowered for CUDA, and run on the CPU for equal results."""

import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.backend import hardware, internals, numerics
from dcips_jax.environments import choosing
from dcips_jax.environments.stacks import Stack
from dcips_jax.environments.streams import Sampler
from dcips_jax.estimators import catalog
from dcips_jax.fingerprints import pin
from dcips_jax.inference.student import Quantiles
from dcips_jax.kernels.compare.per_log import Wanted, on_whole_logs
from dcips_jax.kernels.measures import Measures
from dcips_jax.kernels.sweep.cells import ClipCells, function_cells
from dcips_jax.kernels.sweep.kernel import SweepKernel
from dcips_jax.studies.spec.estimators import resolve_estimator
from experiments import accelerator


def traced_sweep(environment, cells):
    kernel = SweepKernel(cells=cells, measures=Measures(()), rounds=environment.rounds, cell_count=1)
    stack = Stack.of([Sampler.of(environment, 0)])
    with numerics.fixed_numerics():
        return kernel, jax.jit(functools.partial(kernel.rows, stack)).trace(0, 1)


def traced_comparison(environment):
    wanted = Wanted(statistics=tuple((name, ()) for name in ("ips", "cips", "dcips", "auto")), lift=True)

    def results(sampler, stop):
        return on_whole_logs(Stack.of([sampler]), (), wanted, Quantiles(), 0, stop, count=2**14)

    with numerics.fixed_numerics():
        return jax.jit(results).trace(Sampler.of(environment, 0), 1)


def loops(program):
    """The trip counts of all scans, and None for each while loop and each branch."""
    counts = [each.params.get("length") for each in program.eqns if each.primitive.name in ("scan", "while", "cond")]
    for inner in jax.extend.core.subjaxprs(program):
        counts += loops(inner)
    return counts


def test_the_standard_sweep_is_one_loop_of_a_few_steps(as_accelerator):
    as_accelerator()
    grid = np.geomspace(1, 100, 64)
    kernel, traced = traced_sweep(dc.LinearBandit(), ClipCells(grid, grid))
    assert loops(traced.jaxpr.jaxpr) == [None]
    lanes = internals.largest_array(traced.jaxpr) // (300 * 128 * 4)
    assert kernel.capacity >= 10_000
    assert 4 * lanes >= kernel.capacity


@pytest.mark.slow
def test_no_array_passes_the_budget_at_the_limits(as_accelerator):
    as_accelerator()
    wide = ClipCells(upper=np.geomspace(1, 9, 2048), lower=np.geomspace(1, 9, 1024))
    tiny = ClipCells(upper=np.ones(1), lower=np.ones(1))
    corners = [
        (dc.LinearBandit(actions=1000, rounds=10**9), tiny),
        (dc.LinearBandit(rounds=1), wide),
        (dc.Slate(slots=32, actions=1000, contexts=100, rounds=10**9), wide),
        (dc.Ranking(items=1000, positions=2, rounds=512), tiny),
    ]
    programs = [traced_sweep(*corner)[1] for corner in corners]

    longest = dc.LinearBandit(actions=1000, rounds=2 * 10**7)
    axes = {"upper": wide.upper, "lower": wide.lower, "temperature": np.ones(1)}
    soft_cells = function_cells(resolve_estimator("soft_dcips"), axes, Sampler.of(longest, 0))
    programs.append(traced_sweep(longest, soft_cells)[1])

    programs.append(traced_comparison(dc.Slate(slots=32, actions=1000, contexts=100, rounds=600_000)))
    programs.append(traced_comparison(dc.LinearBandit()))
    with numerics.fixed_numerics():
        for traced in programs:
            assert internals.largest_array(traced.jaxpr) <= hardware.ACCELERATOR_BUDGET
            assert "stablehlo.while" in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_products_ask_for_full_precision(as_accelerator):
    as_accelerator()

    def estimators(rewards, weights):
        grid = dc.dcips_grid(rewards, weights, jnp.ones(2), jnp.ones(2))
        return dc.auto_estimate(rewards, weights), dc.select_constants(rewards, weights), grid

    def program(key, environment):
        return dc.simulate(key, environment, estimators, 9), dc.dcips_moments(key, environment, 2, 2)

    text = jax.jit(program).trace(jax.random.key(0), dc.LinearBandit()).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def call_estimator(name, log):
    function = getattr(dc.estimators, name)
    if name == "soft_dcips":
        return function(log.rewards, log.weights, 2.0, 2.0, 0.1)
    if "log" in inspect.signature(function).parameters:
        return function(log)
    return function(log.rewards, log.weights)


@pytest.mark.slow
def test_every_estimator_asks_for_full_precision_and_promotes_no_type_unasked():
    def program(key):
        log = dc.Synthetic(model_quality=0.5).sample_log(key, 200)
        fitted = [dc.fit_rewards(log), dc.fit_rewards(log, model="logistic"), dc.fit_propensities(log)]
        return fitted, [call_estimator(name, log) for name in catalog.ESTIMATORS if hasattr(dc.estimators, name)]

    with jax.numpy_dtype_promotion("strict"):
        text = jax.jit(program).trace(jax.random.key(0)).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert len(products) > 10
    assert [line for line in products if "HIGHEST" not in line] == []


@pytest.mark.slow
def test_strict_promotion_changes_no_comparison():
    def table():
        bandit = dc.LinearBandit(model_quality=0.5, user_rounds=2)
        return dc.compare(bandit, estimators=["psis", "cips", "dr"], lift=True, repetitions=20).table

    with jax.numpy_dtype_promotion("strict"):
        strict = table()
    assert strict.equals(table())


def test_a_digest_is_the_same_on_any_device_and_covers_a_linear_solve(as_accelerator):
    def ridge(weights, penalty):
        clipped = dc.dcips_grid(weights, weights, jnp.ones(2), jnp.ones(2))  # It has a form for each device.
        return jnp.linalg.solve(clipped + penalty * jnp.eye(2), jnp.ones(2)), jnp.linalg.eigh(clipped)

    def digest(penalty):
        return pin(None, functools.partial(ridge, penalty=penalty), np.ones(9, np.float32)).digest

    on_cpu = digest(1.0)
    as_accelerator()
    assert on_cpu is not None
    assert digest(1.0) == on_cpu
    assert digest(2.0) not in (on_cpu, None)


@pytest.mark.slow
def test_the_command_says_that_it_has_no_gpu(python):
    printed = python("-m", "experiments.accelerator", "sweep_slate", JAX_PLATFORMS="cpu").stdout
    assert "There is no GPU" in printed
    assert "Every table agrees" in printed


def test_the_command_tells_rounding_from_a_difference():
    def worst_gap(found, expected):
        return max(accelerator.gaps_by_column(found, expected, is_rough=False).values())

    options = {"upper": [2, 5], "lower": [2, 5], "repetitions": 1000}
    table = dc.sweep(**options).table
    assert worst_gap(table.with_columns(pl.col("mse") * (1 + 1e-5)), table) < 1

    others = [
        dc.sweep(**options, seed=1).table,
        table.with_columns(pl.col("target_value") * 1.002),
        table.with_columns(mse=np.nan),
        table.with_columns(~pl.col("reliable")),
        table.with_columns(pl.col("repetitions") + 1),
        table.head(3),
    ]
    assert all(worst_gap(other, table) > 1 for other in others)


@pytest.mark.slow
def test_both_forms_give_the_same_tables(as_accelerator, monkeypatch, log):
    def run():
        study = {"long": dc.LinearBandit(rounds=1100, actions=20), "ranking": dc.Ranking()}
        swept = dc.sweep(study, upper="1.5,5,inf", lower="1,3,inf", repetitions=50).table
        compared = dc.compare(dc.LinearBandit(), estimators=["snips"], repetitions=50).table
        return swept["mean", "mse"], compared["mse", "width"]

    expected = run()
    as_accelerator()
    monkeypatch.setattr(hardware, "ACCELERATOR_BUDGET", 2**23)
    for found, wanted in zip(run(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-4)


SHARP_AND_GREEDY = {
    "sharp logger": dc.LinearBandit(logging_sharpness=10),
    "many actions": dc.LinearBandit(actions=40, logging_sharpness=10, generator="fast"),
    "greedy target": dc.LinearBandit(target_sharpness=np.inf, model_quality=1),
    "greedy policies": dc.LinearBandit(logging_sharpness=1e12, target_sharpness=np.inf),
    "sharp recommender": dc.Recommender(logging_sharpness=10, logging_exploration=0),
    "greedy recommender": dc.Recommender(logging_exploration=0),
    "classification": dc.Classification(dataset="iris", logging_sharpness=30, target_sharpness=1e6),
    "ranking": dc.Ranking(logging_sharpness=10, target_sharpness=1e6),
    "whole list": dc.Ranking(logging_sharpness=10, target_sharpness=1e6, estimator="whole_list"),
    "slate": dc.Slate(logging_sharpness=10, target_sharpness=1e6),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARP_AND_GREEDY)
def test_both_forms_log_the_same_rounds_of_sharp_policies(name, as_accelerator):
    """Rounding may turn a draw at the very edge of an action, but never to an action that is all but impossible."""
    environment = SHARP_AND_GREEDY[name]
    key = jax.random.wrap_key_data(np.array([0, 733], np.uint32))

    def draw():
        return jax.device_get(jax.jit(lambda: environment.sample(key, 65536))())

    rewards, weights = draw()
    as_accelerator()
    other_rewards, other_weights = draw()

    is_same = np.isclose(other_weights, weights, rtol=1e-3, atol=1e-20) & (other_rewards == rewards)
    assert (~is_same).sum() <= 2
    assert other_weights.max() == pytest.approx(weights.max(), rel=1e-3)


def test_an_action_too_rare_to_draw_is_never_chosen(as_accelerator):
    """Every level is tried, with such actions first, last and between the others."""
    as_accelerator()
    each = np.array([1e-13, 0.3, 1e-13, 0, 1, 1e-13, 0.7, 1e-13], np.float32)
    levels = np.arange(1, 2**24, 2, dtype=np.float32) / 2**24
    policy = choosing.Strengths(each=each[:, None], total=each.sum(keepdims=True))

    actions, _ = jax.jit(lambda levels: choosing.choose(policy, levels, ()))(levels)
    shares = np.bincount(actions, minlength=8) / len(levels)
    assert np.flatnonzero(shares).tolist() == [1, 4, 6]
    np.testing.assert_allclose(shares, each / 2, atol=2e-7)


@pytest.mark.slow
def test_many_problems_with_fitted_models_give_the_same_table(as_accelerator, monkeypatch):
    def mses():
        bandit = dc.Synthetic(actions=15, unsupported_actions=2, rounds=600)
        return dc.sweep(bandit, estimator="dr", problems=5, prepare="fit_rewards", repetitions=10).table["mse"]

    on_cpu = mses()
    as_accelerator()
    monkeypatch.setattr(hardware, "ACCELERATOR_BUDGET", 2**20)
    np.testing.assert_allclose(mses(), on_cpu, rtol=1e-3)
