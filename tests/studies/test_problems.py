"""Many problems in one setting."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from polars.testing import assert_frame_equal

import dcips_jax as dc
from experiments import problem_loop
from experiments.problem_errors import error_ratios


def stacked(problems=7, rows=5, actions=3):
    rng = np.random.default_rng(0)
    return dc.Tabular(
        logging_policy=rng.dirichlet(np.full(actions, 3), (problems, rows)),
        target_policy=rng.dirichlet(np.ones(actions), rows),
        expected_rewards=rng.random((problems, 1, 1)) * rng.random((problems, rows, actions)),
        rounds=50,
    )


def clustered(terms, problems):
    """The mean of the logs' terms and its standard error, by statsmodels."""
    groups = np.arange(len(terms)) % problems
    fit = sm.OLS(terms, np.ones(len(terms))).fit(cov_type="cluster", cov_kwds={"groups": groups})
    return fit.params[0], fit.bse[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Coin(dc.Environment):
    """The target plays heads, which earns `prize` on average, and tails earns nothing."""

    prize: float = 0.5
    noise: float = 0.0

    def draw_problem(self, key):
        return dataclasses.replace(self, prize=jax.random.uniform(key, (), jnp.float32))

    def sample(self, key, rounds):
        first, second = jax.random.normal(key, (2, rounds), jnp.float32)
        is_heads = first > 0
        return is_heads * self.prize + self.noise * second, 2.0 * is_heads


@dataclasses.dataclass(frozen=True, kw_only=True)
class CachedCoin(Coin):
    @functools.cached_property
    def doubled(self):
        return 2 * np.float32(self.prize)

    def sample(self, key, rounds):
        rewards, weights = super().sample(key, rounds)
        return (weights > 0) * self.doubled + 0 * rewards, weights


@dataclasses.dataclass(frozen=True, kw_only=True)
class WholeCoin(dc.Environment):
    prize: float = 0.5

    def draw_problem(self, key):
        return WholeCoin(prize=float(jax.random.uniform(key)))

    def sample_log(self, key, rounds):
        actions = (jax.random.normal(key, (rounds,), jnp.float32) > 0).astype(int)
        expected = jnp.tile(jnp.stack([0, self.prize]), (rounds, 1))
        log = dc.Log(self.prize * actions, jnp.ones(rounds), actions=actions, expected_rewards=expected)
        return log.with_policies(target=[0, 1], logging=[0.5, 0.5])


@dataclasses.dataclass(frozen=True, kw_only=True)
class TableMaker(dc.Environment):
    def draw_problem(self, key):
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        rewards = [0, rng.random()]
        return dc.Tabular(
            logging_policy=[0.5, 0.5], target_policy=[0, 1], expected_rewards=rewards, reward="gaussian", reward_noise=0
        )


@pytest.mark.parametrize("repetitions", [5, 200])
def test_a_sweep_judges_each_log_by_its_own_problem(repetitions):
    bandit = stacked()
    options = {"upper": [1.5, 3], "lower": [2, np.inf], "measures": "mae,overestimate", "chunk_size": 13}
    result = dc.sweep(bandit, **options, repetitions=repetitions, keep_estimates=True)
    values = (bandit.target_policy * bandit.expected_rewards).sum(2).mean(1)[np.arange(repetitions) % 7]

    estimates = result.estimates[:, 1, 0]
    errors = estimates - values
    capped_errors = result.estimates[:, 1, 1] - values
    terms = {
        "mean": estimates,
        "bias": errors,
        "mse": errors**2,
        "cips_mse": capped_errors**2,
        "mse_minus_cips": errors**2 - capped_errors**2,
        "mae": np.abs(errors),
        "overestimate": 1.0 * (errors > 0),
    }
    row = result.table.row(2, named=True)
    for name, term in terms.items():
        assert (row[name], row[f"{name}_se"]) == pytest.approx(clustered(term, 7)), name
    assert row["variance"] == pytest.approx(errors.var(ddof=1))
    assert row["variance_se"] == pytest.approx(clustered((errors - errors.mean()) ** 2, 7)[1])
    assert row["target_value"] == pytest.approx(values.mean())
    assert row["reliable"] is False


@pytest.mark.slow
def test_a_comparison_has_the_errors_of_the_same_logs():
    bandit = stacked(problems=300)
    values = (bandit.target_policy * bandit.expected_rewards).sum(2).mean(1)[np.arange(1000) % 300]
    estimates = dc.sweep(bandit, upper=[1, np.inf], lower=np.inf, repetitions=1000, keep_estimates=True).estimates
    capped, ips = (estimates[:, :, 0].T - values) ** 2
    groups = np.arange(1000) % 300 % 256

    def error(terms):
        return sm.OLS(terms, np.ones(1000)).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse[0]

    result = dc.compare(bandit, estimators=[functools.partial(dc.cips, upper=1)], lift=True, repetitions=1000)
    row = result.table.row(1, named=True)
    assert (row["mse"], row["mse_se"]) == pytest.approx((capped.mean(), error(capped)), rel=1e-4)
    assert row["relative_mse_se"] == pytest.approx(error(capped - row["relative_mse"] * ips) / ips.mean(), rel=1e-4)
    assert result.pairs["mse_difference_se"][0] == pytest.approx(error(capped - ips), rel=1e-4)
    assert row["lift_coverage"] > 0.9


@pytest.mark.slow
def test_stated_errors_match_the_spread_over_seeds():
    """A spread over 100 seeds has an error of 7%. Most of the noise here is between the problems."""

    def table(seed):
        options = {"upper": 1.5, "lower": 2, "measures": "mae,q50", "problems": 30, "repetitions": 600}
        return dc.sweep(dc.Recommender(contexts=2, click_rate=0.3), **options, seed=seed).table

    ratios = error_ratios([table(seed) for seed in range(100)])
    assert {"bias", "mse", "variance", "error_q50"} <= set(ratios)
    for name, ratio in ratios.items():
        assert ratio == pytest.approx(1, abs=3 * 0.07), name


@pytest.mark.slow
@pytest.mark.parametrize(
    "environment",
    [
        dc.Synthetic(),
        dc.Recommender(contexts=3, click_rate=0.3),
        dc.Classification(dataset="iris", fitting_share=0.5),
        dc.Ranking(contexts=2),
        dc.Slate(contexts=2),
        Coin(noise=1.0),
    ],
)
def test_ips_has_no_bias_and_its_error_falls_with_the_rounds(environment):
    """Against a wrong problem's truth, longer logs would not help."""
    short, long = (
        dc.sweep(environment, upper=np.inf, lower=np.inf, problems=12, repetitions=1200, rounds=rounds).table
        for rounds in (128, 512)
    )
    assert abs(long["bias"][0]) < 4 * (long["mse"][0] / 1200) ** 0.5
    assert short["mse"][0] / long["mse"][0] == pytest.approx(4, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("environment", [Coin(), CachedCoin(), WholeCoin(rounds=40), TableMaker(rounds=40)])
def test_a_users_problems_have_their_own_truths(environment, caplog):
    """SNIPS is exact on a coin with no noise."""
    result = dc.sweep(environment, estimator="snips", problems=6, repetitions=12, keep_estimates=True)
    assert result.table["mse"][0] < 1e-12
    assert len(np.unique(result.estimates.round(4))) == 6
    np.testing.assert_allclose(result.estimates[:6], result.estimates[6:], rtol=1e-5)
    assert {record.code for record in caplog.records} <= {"unreliable"}


@pytest.mark.slow
@pytest.mark.parametrize("environment", [dc.Synthetic(), Coin(noise=1.0)])
def test_problems_do_not_compile_one_by_one(environment, compilations):
    dc.sweep(environment, upper=2, lower=2, problems=100, repetitions=100)
    assert len(compilations) < 30


@pytest.mark.slow
@pytest.mark.parametrize("environment", [dc.Synthetic(), stacked(), Coin(noise=1.0)])
def test_a_folder_extends_to_the_table_of_one_run(environment, tmp_path):
    options = {"upper": 2, "lower": 2, "measures": "q50", "problems": 5}
    dc.sweep(environment, **options, repetitions=3, out=tmp_path)
    again = {"study": environment, **options} if isinstance(environment, Coin) else {"study": tmp_path}
    extended = dc.sweep(**again, repetitions=23, out=tmp_path)
    assert_frame_equal(extended.table, dc.sweep(environment, **options, repetitions=23).table)

    with pytest.raises(dc.InputError, match="problems is 5 there and 6 here"):
        dc.sweep(environment, **options | {"problems": 6}, repetitions=30, out=tmp_path)


@pytest.mark.slow
def test_a_folder_notices_other_problems(tmp_path, monkeypatch):
    dc.sweep(TableMaker(), upper=2, lower=2, problems=4, repetitions=4, out=tmp_path)
    generator = np.random.default_rng
    monkeypatch.setattr(np.random, "default_rng", lambda seed: generator(seed + 1))
    with pytest.raises(dc.InputError, match=r"TableMaker .* computes something else"):
        dc.sweep(TableMaker(), upper=2, lower=2, problems=4, repetitions=8, out=tmp_path)


@pytest.mark.slow
def test_a_tuning_meets_each_logs_own_truth():
    def scaled(rewards, weights, factor):
        return factor * dc.estimators.snips(rewards, weights)

    result = dc.tune(Coin(), estimator=scaled, start={"factor": 0.5}, problems=10, repetitions=20, steps=60)
    assert result.parameters["factor"] == pytest.approx(1, abs=0.01)
    assert result.table["relative_mse"][0] < 0.02


@pytest.mark.slow
def test_a_fitted_study_agrees_with_a_loop_of_numpy_and_scikit_learn():
    squares = problem_loop.errors(problems=400, actions=5, rounds=300) ** 2
    estimators = ["snips", "beta_ips", "truncated", "dm", "dr", "switch", "shrinkage"]
    bandit = dc.Synthetic(actions=5)
    table = dc.compare(bandit, estimators=estimators, problems=400, repetitions=1600, prepare="fit_rewards").table

    errors = np.hypot(table["mse_se"], squares.std(0) / 400**0.5)
    np.testing.assert_array_less(np.abs(table["mse"] - squares.mean(0)), 3 * errors)


@pytest.mark.slow
def test_declared_values_are_checked_in_every_problem(caplog):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Clipped(Coin):
        def true_values(self):
            prize = max(float(self.prize), 0.2)
            return prize, prize / 2

    dc.sweep(Clipped(), upper=2, lower=2, problems=1, repetitions=1)
    assert "true_values()" not in caplog.text
    dc.sweep(Clipped(), upper=2, lower=2, problems=60, repetitions=1)
    assert "true_values() of Clipped (problem=" in caplog.text


@pytest.mark.slow
def test_a_subclass_has_the_problems_of_its_built_in():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Mine(dc.Synthetic):
        pass

    mine, ours = (dc.sweep(kind(), upper=2, lower=2, problems=5, repetitions=10).table for kind in (Mine, dc.Synthetic))
    assert_frame_equal(mine, ours)


def test_the_command_says_that_a_true_value_is_a_mean(cli, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('[environment]\nkind = "slate"')
    done = cli("sweep", study, "--problems", 3, "--repetitions", 3, "--upper", 2, "--lower", 2)
    assert "the mean over 3 problems" in done.out


def test_one_problem_shows_no_spread():
    row = dc.sweep(stacked(), upper=2, lower=2, problems=1, repetitions=200).table.row(0, named=True)
    assert np.isnan(row["mse_se"])
    assert row["reliable"] is False


def drawing(function):
    return dataclasses.dataclass(frozen=True, kw_only=True)(
        type("Mine", (dc.Environment,), {"draw_problem": function})
    )()


def test_problems_that_ignore_their_key_are_named(caplog):
    dc.sweep(drawing(lambda self, key: dc.Slate()), upper=2, lower=2, problems=3, repetitions=3)
    assert "all the problems of Mine are the same" in caplog.text


@pytest.mark.parametrize(
    ("environment", "problems", "message"),
    [
        (dc.LinearBandit(), 3, "is one problem"),
        (dc.Synthetic(), 0, "problems is 0"),
        (dc.Recommender(contexts=50_000), 1000, "use at most"),
        (stacked(), 8, "the tables hold 7"),
        (TableMaker(), None, "only draws problems"),
        (drawing(lambda self, key: key), 3, "must return one problem"),
        (drawing(lambda self, key: dc.Slate(rounds=9)), 3, "the same `rounds`"),
        (drawing(lambda self, key: dc.Slate(actions=int(jax.random.randint(key, (), 2, 99)))), 9, "one compiled"),
    ],
)
def test_problems_that_cannot_be_drawn_are_refused(environment, problems, message):
    with pytest.raises(dc.InputError, match=message):
        dc.sweep(environment, upper=2, lower=2, problems=problems)


def test_only_studies_of_logs_take_stacked_tables():
    for function in (dc.true_values, dc.search, dc.population_moments):
        with pytest.raises(dc.InputError, match="hold 7 problems"):
            function(stacked())
