"""The pure layer, used as a JAX programmer would use it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.backend import threefry
from dcips_jax.environments import Recommender, draws, streams

UPPER, LOWER = np.array([1.5, 5, np.inf]), np.array([1, 3, np.inf])
KEY = jax.random.key(7)
BUILT_IN = {
    "linear": (dc.LinearBandit, {}),
    "classification": (dc.Classification, {"dataset": "iris"}),
    "ranking": (dc.Ranking, {"items": 4, "positions": 2}),
    "slate": (dc.Slate, {}),
    "recommender": (Recommender, {"click_rate": 0.3, "revenue_spread": 1}),
}


def grid(rewards, weights):
    return dc.dcips_grid(rewards, weights, UPPER, LOWER)


def total(rewards, weights):
    return (rewards * weights).sum() / len(rewards)


@pytest.mark.parametrize("environment", [dc.LinearBandit(rounds=1100), dc.Slate(), dc.Classification(dataset="iris")])
def test_simulate_draws_the_logs_of_a_sweep(environment):
    estimates = jax.jit(dc.simulate, static_argnums=(2, 3))(KEY, environment, grid, 100)
    swept = dc.sweep(environment, upper=UPPER, lower=LOWER, repetitions=100, seed=7, keep_estimates=True)
    np.testing.assert_allclose(estimates, swept.estimates, rtol=1e-4)
    np.testing.assert_allclose(estimates.mean(0).ravel(), swept.table["mean"], rtol=1e-5)


@pytest.mark.parametrize("name", BUILT_IN)
def test_vmap_equals_a_loop_and_gradients_equal_differences(name):
    kind, fixed = BUILT_IN[name]

    def make(sharpness):
        return kind(target_sharpness=sharpness, rounds=50, **fixed)

    values = jnp.array([0.98, 1.0, 1.02])
    batched, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda s: dc.simulate(KEY, make(s), total, 16).mean())))(
        values
    )
    run = jax.jit(lambda environment: dc.simulate(KEY, environment, total, 16).mean())
    looped = [run(make(value)) for value in values]
    np.testing.assert_allclose(batched, looped, rtol=1e-5)
    assert slopes[1] == pytest.approx(float(looped[2] - looped[0]) / 0.04, rel=5e-3)


def test_the_grid_is_dcips_in_every_cell(log):
    for rounds in (400, 1700):
        r, w = (np.resize(column, rounds) for column in log)
        expected = [[np.mean(r * w.clip(1 / lower, upper)) for lower in LOWER] for upper in UPPER]
        np.testing.assert_allclose(grid(r, w), expected, rtol=1e-5)
    with pytest.raises(dc.InputError, match="1-D grid"):
        dc.dcips_grid(*log, 2, [1])


def test_population_moments_are_differentiable(reference):
    def mse(upper, lower, environment):
        return dc.dcips_moments(KEY, environment, upper, lower).mse

    row = reference("paper_moments.csv").filter(upper=5, lower=2).row(0, named=True)
    value, (by_upper, by_lower, by_field) = jax.jit(jax.value_and_grad(mse, (0, 1, 2)))(5.0, 2.0, dc.LinearBandit())
    assert value == pytest.approx(row["mse"], rel=0.05)

    def slope(function, step=0.01):
        return pytest.approx(float(function(step) - function(-step)) / (2 * step), rel=0.02)

    run, second = jax.jit(mse), np.eye(8)[1]
    assert by_upper == slope(lambda h: run(5 + h, 2.0, dc.LinearBandit()))
    assert by_lower == slope(lambda h: run(5.0, 2 + h, dc.LinearBandit()))
    assert by_field.logging_sharpness == slope(lambda h: run(5.0, 2.0, dc.LinearBandit(logging_sharpness=1 + h)))
    assert by_field.reward_threshold == slope(lambda h: run(5.0, 2.0, dc.LinearBandit(reward_threshold=h)))
    falling = np.array(dc.LinearBandit().target_weights)
    assert by_field.target_weights[1] == slope(
        lambda h: run(5.0, 2.0, dc.LinearBandit(target_weights=falling + h * second))
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Branching(dc.Environment):
    """Uses its fields as no tracer can be used, and has one with the name of a flaw."""

    spread: float = 1.0
    parts: int = 2
    propensity_noise: str = "mine"

    def sample(self, key, rounds):
        z = jax.random.normal(key, (self.parts, rounds)).sum(0) / np.sqrt(self.parts)
        spread = self.spread if self.spread > 0 and self.propensity_noise == "mine" else 0
        return 1.0 * (z > 0), jnp.exp(spread * z - spread**2 / 2)


def test_a_class_that_branches_on_its_fields_keeps_working():
    row = dc.sweep(Branching(parts=3), upper="inf", lower="inf", repetitions=200).table.row(0, named=True)
    assert row["mean"] == pytest.approx(stats.norm.cdf(1), abs=4 * row["mean_se"])
    assert dc.simulate(KEY, Branching(spread=-1), dc.ips, 50).mean() == pytest.approx(0.5, abs=0.02)


def test_our_threefry_is_jaxs():
    words = jax.random.key_data(KEY)
    np.testing.assert_array_equal(threefry.fold_in(words, 9), jax.random.key_data(jax.random.fold_in(KEY, 9)))
    np.testing.assert_array_equal(threefry.bits(words, (40, 250)), jax.random.bits(KEY, (40, 250)))
    for stop in (7, 100_003):
        np.testing.assert_array_equal(threefry.integers(words, 500, stop), jax.random.randint(KEY, (500,), 0, stop))
    np.testing.assert_array_equal(streams.stream_key(7, 2), jax.random.key_data(jax.random.fold_in(KEY, 2)))


def test_normals_are_the_inverse_cdf_to_rounding():
    words = np.concatenate([np.arange(0, 2**32, 2**16 + 1), [0, 300, 2**32 - 1]]).astype(np.uint32)
    np.testing.assert_allclose(draws.normal(words), stats.norm.ppf((words >> 7 | 1) / 2**25), rtol=5e-4, atol=2e-6)


def test_fast_normals_are_normal_to_the_tails_and_independent():
    x, y = np.array(
        jax.jit(lambda: draws.normal_pair(*threefry.word_pairs(jax.random.key_data(KEY), (4_000_000,))))(), float
    )
    for z in (x, y, (x + y) / np.sqrt(2)):
        assert stats.kstest(z[:500_000], "norm").pvalue > 1e-3
        for edge in (2, 3, 4):
            expected = len(z) * stats.norm.sf(edge)
            assert [np.sum(z > edge), np.sum(z < -edge)] == pytest.approx([expected] * 2, abs=4 * np.sqrt(expected))
    assert abs(np.corrcoef(x**2, y**2)[0, 1]) < 4 / np.sqrt(len(x))


def test_the_fast_generator_has_the_same_law_and_its_own_runs(tmp_path, reference):
    options = {"upper": "2,5,20", "lower": "1,2,inf", "repetitions": 20_000, "generator": "fast"}
    fast = dc.sweep(keep_estimates=True, out=tmp_path, **options)
    both = reference("paper_moments.csv").join(fast.table, on=["upper", "lower"])
    assert len(both) > 5
    for name in ("bias", "variance", "mse"):
        assert ((both[name] - both[f"{name}_right"]).abs() < 4 * both[f"{name}_se_right"]).all()
    estimates = fast.estimates[:, 1, 1]
    for lag in (1, 2, 16, 432):
        assert abs(np.corrcoef(estimates[lag:], estimates[:-lag])[0, 1]) < 4 / np.sqrt(20_000)
    np.testing.assert_allclose(dc.sweep(chunk_size=777, **options).table, fast.table, rtol=1e-9)
    assert dc.sweep(**options | {"generator": None}).table["mean"][0] != fast.table["mean"][0]
    with pytest.raises(dc.InputError, match="generator is 'fast' there"):
        dc.sweep(out=tmp_path, **options | {"generator": "default"})


@pytest.mark.parametrize("register", [jax.tree_util.register_dataclass, jax.tree_util.register_static, lambda x: x])
def test_an_own_class_may_register_itself_and_branch(register):
    @register
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Own(dc.Environment):
        level: float = 2.0
        pinned: bool = False

        def sample(self, key, rounds):
            return jnp.full(rounds, self.level if self.level > 1 else 0.0), jnp.ones(rounds)

    assert dc.sweep(Own(), upper=5, lower=2, repetitions=20).table["mean"][0] == 2
    assert dc.simulate(jax.random.key(0), Own(level=3.0), dc.ips, 2).tolist() == [3, 3]
