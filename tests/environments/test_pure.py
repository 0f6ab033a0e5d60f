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

UPPER = np.array([1.5, 5, np.inf])
LOWER = np.array([1, 3, np.inf])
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


@pytest.mark.slow
@pytest.mark.parametrize("environment", [dc.LinearBandit(rounds=1100), dc.Slate(), dc.Classification(dataset="iris")])
def test_simulate_draws_the_logs_of_a_sweep(environment):
    estimates = jax.jit(dc.simulate, static_argnums=(2, 3))(KEY, environment, grid, 100)
    swept = dc.sweep(environment, upper=UPPER, lower=LOWER, repetitions=100, seed=7, keep_estimates=True)
    np.testing.assert_allclose(estimates, swept.estimates, rtol=1e-4)
    np.testing.assert_allclose(estimates.mean(0).ravel(), swept.table["mean"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_vmap_equals_a_loop_and_gradients_equal_differences(name):
    kind, fixed = BUILT_IN[name]

    def make(sharpness):
        return kind(target_sharpness=sharpness, rounds=50, **fixed)

    def value(environment):
        return dc.simulate(KEY, environment, total, 16).mean()

    sharpnesses = jnp.array([0.98, 1.0, 1.02])
    value_and_slope = jax.value_and_grad(lambda sharpness: value(make(sharpness)))
    batched, slopes = jax.jit(jax.vmap(value_and_slope))(sharpnesses)

    compiled = jax.jit(value)
    looped = [compiled(make(sharpness)) for sharpness in sharpnesses]
    np.testing.assert_allclose(batched, looped, rtol=1e-5)
    assert slopes[1] == pytest.approx(float(looped[2] - looped[0]) / 0.04, rel=5e-3)


def test_the_grid_is_dcips_in_every_cell(log):
    for rounds in (400, 1700):
        rewards, weights = (np.resize(column, rounds) for column in log)
        estimates = grid(rewards, weights)
        for upper, row in zip(UPPER, estimates, strict=True):
            expected = [np.mean(rewards * weights.clip(1 / lower, upper)) for lower in LOWER]
            np.testing.assert_allclose(row, expected, rtol=1e-5)

    with pytest.raises(dc.InputError, match="1-D grid"):
        dc.dcips_grid(*log, 2, [1])


@pytest.mark.slow
def test_population_moments_are_differentiable(reference):
    def mse(upper, lower, environment):
        return dc.dcips_moments(KEY, environment, upper, lower).mse

    row = reference("paper_moments.csv").filter(upper=5, lower=2).row(0, named=True)
    value_and_slopes = jax.jit(jax.value_and_grad(mse, argnums=(0, 1, 2)))
    value, (by_upper, by_lower, by_field) = value_and_slopes(5.0, 2.0, dc.LinearBandit())
    assert value == pytest.approx(row["mse"], rel=0.05)

    compiled = jax.jit(mse)

    def mse_at(upper=5.0, lower=2.0, **fields):
        return compiled(upper, lower, dc.LinearBandit(**fields))

    def slope(function, step=0.01):
        return pytest.approx(float(function(step) - function(-step)) / (2 * step), rel=0.02)

    assert by_upper == slope(lambda step: mse_at(upper=5 + step))
    assert by_lower == slope(lambda step: mse_at(lower=2 + step))
    assert by_field.logging_sharpness == slope(lambda step: mse_at(logging_sharpness=1 + step))
    assert by_field.reward_threshold == slope(lambda step: mse_at(reward_threshold=step))

    falling = np.array(dc.LinearBandit().target_weights)
    second_axis = np.eye(8)[1]
    assert by_field.target_weights[1] == slope(lambda step: mse_at(target_weights=falling + step * second_axis))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Branching(dc.Environment):
    """Uses its fields as no tracer can be used, and has one with the name of a flaw."""

    spread: float = 1.0
    parts: int = 2
    propensity_noise: str = "mine"

    def sample(self, key, rounds):
        z = jax.random.normal(key, (self.parts, rounds)).sum(0) / np.sqrt(self.parts)
        spread = self.spread if self.spread > 0 and self.propensity_noise == "mine" else 0
        return (z > 0).astype(float), jnp.exp(spread * z - spread**2 / 2)


@pytest.mark.slow
def test_a_class_that_branches_on_its_fields_keeps_working():
    row = dc.sweep(Branching(parts=3), upper="inf", lower="inf", repetitions=200).table.row(0, named=True)
    assert row["mean"] == pytest.approx(stats.norm.cdf(1), abs=4 * row["mean_se"])
    assert dc.simulate(KEY, Branching(spread=-1), dc.ips, 50).mean() == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_our_threefry_is_jaxs():
    words = jax.random.key_data(KEY)
    np.testing.assert_array_equal(threefry.fold_in(words, 9), jax.random.key_data(jax.random.fold_in(KEY, 9)))
    np.testing.assert_array_equal(threefry.bits(words, (40, 250)), jax.random.bits(KEY, (40, 250)))
    for stop in (7, 100_003):
        np.testing.assert_array_equal(threefry.integers(words, 500, stop), jax.random.randint(KEY, (500,), 0, stop))
    np.testing.assert_array_equal(streams.stream_key(7, 2), jax.random.key_data(jax.random.fold_in(KEY, 2)))


def test_normals_are_the_inverse_cdf_to_rounding():
    words = np.concatenate([np.arange(0, 2**32, 2**16 + 1), [0, 300, 2**32 - 1]]).astype(np.uint32)
    levels = ((words >> 7) | 1) / 2**25
    np.testing.assert_allclose(draws.normal(words), stats.norm.ppf(levels), rtol=5e-4, atol=2e-6)


def test_fast_normals_are_normal_to_the_tails_and_independent():
    @jax.jit
    def draw():
        first, second = threefry.word_pairs(jax.random.key_data(KEY), (4_000_000,))
        return draws.normal_pair(first, second)

    x, y = np.array(draw(), float)
    for z in (x, y, (x + y) / np.sqrt(2)):
        assert stats.kstest(z[:500_000], "norm").pvalue > 1e-3
        for edge in (2, 3, 4):
            expected = len(z) * stats.norm.sf(edge)
            assert np.sum(z > edge) == pytest.approx(expected, abs=4 * np.sqrt(expected))
            assert np.sum(z < -edge) == pytest.approx(expected, abs=4 * np.sqrt(expected))
    assert abs(np.corrcoef(x**2, y**2)[0, 1]) < 4 / np.sqrt(len(x))


@pytest.mark.slow
def test_the_fast_generator_has_the_same_law_and_its_own_runs(tmp_path, reference):
    options = {"upper": "2,5,20", "lower": "1,2,inf", "repetitions": 20_000, "generator": "fast"}
    fast = dc.sweep(keep_estimates=True, out=tmp_path, **options)
    both = reference("paper_moments.csv").join(fast.table, on=["upper", "lower"])
    assert len(both) > 5
    for name in ("bias", "variance", "mse"):
        difference = both[name] - both[f"{name}_right"]
        assert (difference.abs() < 4 * both[f"{name}_se_right"]).all()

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
