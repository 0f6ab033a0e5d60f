"""Sweeps of any estimator, further measures, and a precision."""

import functools
import io
import sys

import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from scipy import stats

import dcips_jax as dc
from dcips_jax.environments import KINDS
from dcips_jax.estimators import catalog
from dcips_jax.estimators.definition import Definition
from dcips_jax.estimators.parameters import Parameter
from dcips_jax.kernels.measures import parse_measures

GRID = {"upper": [1.5, 5, np.inf], "lower": [1, 3, np.inf]}


def my_dcips(rewards, weights, upper, lower):
    return jnp.mean(rewards * jnp.clip(weights, 1 / lower, upper))


@pytest.mark.slow
def test_an_own_function_gives_the_fast_paths_table():
    own = dc.sweep(estimator=my_dcips, grid=GRID, repetitions=500, measures="all").table
    fast = dc.sweep(repetitions=500, measures="all", **GRID).table
    np.testing.assert_allclose(own, fast[own.columns], rtol=1e-3, atol=1e-6)


def test_parameters_of_any_kind_get_their_own_cells():
    def odd(rewards, weights, scale, first, how):
        return scale * getattr(jnp, how)(weights[:first])

    grid = {"first": [1, 3], "scale": "0.5:2:3", "how": ["min", "max"]}
    result = dc.sweep(estimator=odd, grid=grid, repetitions=4, keep_estimates=True)
    assert result.table.columns[:4] == ["first", "scale", "how", "mean"]
    assert result.estimates.shape == (4, 2, 3, 2)

    key = np.zeros(2, np.uint32)
    weights = np.array(dc.simulate(key, dc.LinearBandit(), lambda rewards, weights: weights, 4))
    for first, scale, how, mean in result.table.select("first", "scale", "how", "mean").rows():
        extremes = getattr(np, how)(weights[:, :first], axis=1)
        assert mean == pytest.approx(scale * extremes.mean(), rel=1e-5)


@pytest.mark.slow
def test_a_study_file_sweeps_the_soft_clip_into_a_folder(cli, tmp_path):
    study = tmp_path / "soft.toml"
    folder = tmp_path / "run"
    plot = tmp_path / "soft.png"
    study.write_text('estimator = "soft_dcips"\n[grid]\nupper = [2, 5]\nlower = 2\ntemperature = [1e-4, 1]')

    swept = cli("sweep", study, "--repetitions", 50, "--out", folder, "--plot", plot)
    assert "temperature" in swept.out
    assert plot.exists()

    resumed = cli("resume", folder, "--repetitions", 80, "--format", "csv")
    nearly_hard = pl.read_csv(io.StringIO(resumed.out)).filter(temperature=1e-4)
    hard = dc.sweep(upper=[2, 5], lower=2, repetitions=80).table
    np.testing.assert_allclose(nearly_hard["mse"], hard["mse"], rtol=1e-3)


def test_an_estimator_that_chooses_its_own_constants_can_be_swept():
    swept = dc.sweep(estimator="subgaussian", grid={"subgaussian_lambda": [0, 1]}, repetitions=50).table

    # The two ends are IPS and the log's mean reward, as are U = L = inf and U = L = 1.
    clipped = dc.sweep(upper="inf,1", lower="inf,1", repetitions=50).table
    ends = clipped.filter(pl.col("upper") == pl.col("lower"))
    np.testing.assert_allclose(swept["mean"], ends["mean"], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "soft_dcips"}, "needs temperature"),
        ({"estimator": "soft_dcips", "grid": {"temperature": [0]}}, "temperature is 0"),
        ({"estimator": my_dcips, "grid": {"uper": [1]}}, "Did you mean 'upper'"),
        ({"estimator": "snips", "upper": 2}, "takes no parameter"),
        ({"grid": {"temperature": [1]}}, "Unknown parameter of dcips"),
        ({"estimator": lambda rewards, weights: weights}, "must return one number"),
        ({"measures": "rmse"}, "Unknown measure"),
        ({"measures": "q50", "upper": "1:2:200", "lower": "1:2:200"}, "limit is 16,384"),
        ({"estimator": "auto", "rounds": 10**8}, "limit of 20,000,000"),
    ],
)
def test_bad_sweeps_are_named(options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.sweep(**options)


class InterruptedRunError(Exception):
    pass


def stop_after(rounds):
    def progress(done, _):
        if done >= rounds:
            raise InterruptedRunError

    return progress


@pytest.mark.slow
def test_measures_agree_with_numpy_whatever_the_chunks_and_after_an_interruption(tmp_path):
    count = 4000
    options = {"repetitions": count, "measures": "all", **GRID}
    result = dc.sweep(keep_estimates=True, **options)
    table = result.table
    estimates = result.estimates.reshape(count, -1)
    errors = estimates - table["target_value"][0]

    mean_rewards = dc.sweep(upper=1, lower=1, repetitions=count, keep_estimates=True).estimates[:, 0]
    samples = {
        "mae": np.abs(errors),
        "overestimate": errors > 0,
        "misrank": estimates < mean_rewards,
    }
    for name, sample in samples.items():
        np.testing.assert_allclose(table[name], sample.mean(0), atol=1e-9, err_msg=name)
        np.testing.assert_allclose(table[f"{name}_se"], stats.sem(sample), atol=1e-9, err_msg=name)

    resampled = errors[np.random.default_rng(0).integers(count, size=(100, count))]
    for name, level in {"error_q05": 0.05, "error_q50": 0.5, "error_q95": 0.95}.items():
        gap = np.abs(table[name] - np.quantile(errors, level, axis=0))
        assert (gap < table[f"{name}_se"] / 2).all()

        bootstrap_error = np.quantile(resampled, level, axis=1).std(0)
        np.testing.assert_allclose(table[f"{name}_se"], bootstrap_error, rtol=0.5)

    with pytest.raises(InterruptedRunError):
        dc.sweep(out=tmp_path, chunk_size=333, progress=stop_after(300_000), **options)
    assert dc.load(tmp_path, unfinished=True).table["repetitions"][0] == 4 * 333

    resumed = dc.sweep(tmp_path, out=tmp_path).table
    np.testing.assert_allclose(resumed, table, rtol=1e-9)


def test_equal_policies_have_no_wrong_order():
    equal = dc.LinearBandit(logging_weights=[1, 2], target_weights=[1, 2])
    table = dc.sweep(equal, repetitions=5, measures="misrank", **GRID).table
    assert table["misrank"].is_nan().all()


def test_a_precision_is_reached_and_not_far_passed(tmp_path, caplog):
    run = functools.partial(dc.sweep, upper="1.5,5,10", lower="1,3,inf", precision=0.02)
    table = run().table
    relative_errors = table["mse_se"] / table["mse"]
    assert 0.018 < relative_errors.max() <= 0.02

    with pytest.raises(InterruptedRunError):
        run(out=tmp_path, chunk_size=100, progress=stop_after(300_000))
    resumed = dc.sweep(tmp_path, out=tmp_path).table
    np.testing.assert_allclose(resumed, table, rtol=1e-9)

    assert run(repetitions=500).table["repetitions"][0] == 500
    assert "at the cap of 500 repetitions" in caplog.text


NEW_FILE = """
import dataclasses, jax, jax.numpy as jnp
import dcips_jax as dc

def power(rewards, weights, temperature=0.5):
    return jnp.mean(rewards * weights**temperature)

@dataclasses.dataclass(frozen=True, kw_only=True)
class Fours(dc.Environment, kind="fours"):
    prize: float = 1.0

    def sample(self, key, rounds):
        return jnp.full(rounds, self.prize), 4.0 * jax.random.bernoulli(key, 0.25, (rounds,))
"""


@pytest.mark.slow
def test_a_new_estimator_and_a_new_environment_take_one_file_and_one_line(tmp_path, monkeypatch, log):
    (tmp_path / "newcomers.py").write_text(NEW_FILE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(KINDS, "fours", None)  # So that it is gone afterwards.
    monkeypatch.delitem(sys.modules, "newcomers", raising=False)
    power = Definition(name="power", function=__import__("newcomers").power, parameters=(Parameter.TEMPERATURE,))
    monkeypatch.setitem(catalog.ESTIMATORS, "power", power)

    study = {"environment": {"kind": "fours", "prize": 2}, "repetitions": 200}
    swept = dc.sweep(study, estimator="power", grid={"temperature": [0.5, 1]}).table
    assert (np.abs(swept["mean"] - np.array([1, 2])) < 4 * swept["mean_se"]).all()
    assert dc.compare(study, estimators=["power"]).table["bias"][1] == pytest.approx(swept["bias"][0], rel=1e-5)
    assert dc.evaluate(*log, estimators=["power"]).table["estimate"][-1] == pytest.approx(
        np.mean(log[0] * log[1] ** 0.5)
    )


def test_all_measures_are_those_that_saved_folders_list():
    """A folder stores the list. If "all" grew, the command that made the folder would be refused as another study."""
    assert parse_measures("all") == parse_measures(True) == ("mae", "overestimate", "misrank", "q05", "q50", "q95")
