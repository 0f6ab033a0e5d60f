import jax
import numpy as np
import optax
import pytest
from scipy import optimize

import dcips_jax as dc

FALLING = list(np.arange(8, 0, -1) / 9)
UPPER = [1, 1.5, 2, 3, 5, 10, 20, 50, 100]


def assert_close(found, expected, upper):
    errors = np.abs(np.asarray(found) / expected - 1)
    assert (errors <= np.where(np.asarray(upper) <= 20, 0.01, 0.03)).all(), errors


@pytest.mark.parametrize(
    ("objective", "column", "edge"), [("bias", "zero_bias_lower", "no_root"), ("mse", "min_mse_lower", "at_bound")]
)
@pytest.mark.parametrize("start", [None, 1e6])
def test_agreement_with_the_reference(objective, column, edge, start, reference):
    expected = reference("paper_best_lower.csv")
    result = dc.search(upper=expected["upper"], objective=objective, start_lower=start)
    assert_close(result.table["lower"], expected[column].fill_nan(1).to_numpy(), UPPER)
    assert result.table["status"].to_list() == [edge] * 2 + ["ok"] * 7
    assert result.trace["attempt"].max() == 1  # Gradient steps alone leave the plateau at large L.
    assert len(result.trace) == 9 * 300
    at_one = result.table.row(0, named=True)
    assert at_one["bias"] == pytest.approx(-0.119582, abs=4 * at_one["bias_se"])


@pytest.mark.parametrize(("rounds", "best"), [(300, 0.00121), (10**6, None)])
def test_joint_search_from_scattered_starts(rounds, best):
    upper, lower = np.exp(np.random.default_rng(0).uniform(0, 7, (2, 10)))
    table = dc.search(objective="joint", upper=upper, start_lower=lower, rounds=rounds).table
    np.testing.assert_allclose(table["upper"], 1.74 if best else 1.78, rtol=0.01)
    np.testing.assert_allclose(table["lower"], 1, rtol=0.005)
    assert "not_converged" not in table["status"]
    if best:
        np.testing.assert_allclose(table["mse"], best, rtol=0.02)


OTHER_SETTINGS = {
    "worse target": dc.LinearBandit(logging_weights=FALLING, target_weights=FALLING[::-1]),
    "sparse rewards": dc.LinearBandit(reward_threshold=1.8),
    "sharp policies": dc.LinearBandit(logging_sharpness=1.6, target_sharpness=1.6),
    "two actions": dc.LinearBandit(actions=2, logging_sharpness=3, target_sharpness=3),
    "continuous rewards": dc.LinearBandit(reward="continuous", rounds=50),
    "greedy target": dc.LinearBandit(target_sharpness=np.inf),
}


@pytest.mark.parametrize("name", OTHER_SETTINGS)
def test_agreement_with_scipy_on_an_independent_sample(name):
    bandit, upper = OTHER_SETTINGS[name], [2, 5, 10, 20, 50]
    population = bandit.sample_population(jax.random.key_data(jax.random.key(99)), 2**22)
    mass, r, w, noise = (np.asarray(column, float) for column in population)
    first, second = mass * r, mass * (r**2 + noise)
    value = first @ w
    # Weights within a hundredth of a percent of each other are pooled, which makes SciPy's loops quick.
    pool = np.round(1e4 * np.log(w.clip(1e-7) / 1e-7)).astype(int)
    w, first, second = (np.bincount(pool, column) for column in (first * w, first, second))
    w = w / first.clip(1e-300)

    def bias(log_lower, cap):
        return first @ w.clip(np.exp(-log_lower), cap) - value

    def mse(log_lower, cap):
        clipped = w.clip(np.exp(-log_lower), cap)
        mean = first @ clipped
        return (mean - value) ** 2 + (second @ clipped**2 - mean**2) / bandit.rounds

    roots = [optimize.brentq(bias, 0, 12, (cap,), 1e-5) if bias(0, cap) > 0 else 0 for cap in upper]
    table = dc.search(bandit, upper=upper).table
    assert_close(table["lower"], np.exp(roots), upper)
    assert table["status"].to_list() == ["ok" if root else "no_root" for root in roots]
    minima = [
        optimize.minimize_scalar(mse, bounds=(0, root + 3), args=(cap,)).x
        for cap, root in zip(upper, roots, strict=True)
    ]
    assert_close(dc.search(bandit, upper=upper, objective="mse").table["lower"], np.exp(minima), upper)


@pytest.mark.parametrize(
    "options",
    [
        {"optimizer": optax.lbfgs(), "steps": 60},
        {"optimizer": optax.adam(optax.cosine_decay_schedule(0.1, 300))},
        {"variant": "softplus"},
        {"variant": "saturating"},
    ],
)
def test_other_optimisers_and_variants_recover_from_a_start_on_the_plateau(options):
    table = dc.search(upper=[1.5, 5, 20], start_lower=1e6, **options).table
    assert_close(table["lower"], [1, 1.63698, 3.76198], [1.5, 5, 20])
    assert table["status"].to_list() == ["no_root", "ok", "ok"]


def test_an_unfinished_search_says_so():
    table = dc.search(upper=[1.5, 5, 20], optimizer=optax.sgd(1e-9), steps=2).table
    assert table["status"].to_list() == ["no_root", "not_converged", "not_converged"]


def test_no_cap_needs_no_floor():
    assert dc.search(upper="inf").table.select("lower", "bias", "status").row(0) == (np.inf, 0, "ok")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"objective": "rmse"}, "Did you mean 'mse'"),
        ({"upper": [2, 3], "start_lower": [1, 2, 3]}, "one for each"),
        ({"optimizer": optax.adam}, "optax optimiser"),
        ({"upper": 1e7}, "caps up to 1e"),
        ({"temperature": 0.1}, "first and the last"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.search(**options)
