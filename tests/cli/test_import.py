"""`--import` brings a user's estimators and environments to every command, and nothing else runs their code."""

import io

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import dcips_jax as dc
from dcips_jax.environments import KINDS

CODE = """
from __future__ import annotations
import dataclasses, functools, jax, jax.numpy as jnp
import dcips_jax as dc
from dcips_jax import cips

@dataclasses.dataclass(frozen=True, kw_only=True)
class Coin(dc.Environment):
    rate: float = 0.5

    def sample_log(self, key: jax.Array, rounds):
        rewards = jax.random.bernoulli(key, self.rate, (rounds,)) * 1.0
        weights = jnp.exp(jax.random.normal(jax.random.fold_in(key, 1), (rounds,)) - 0.5)
        return dc.Log(rewards, weights, contexts=jnp.full(rounds, self.rate))

@dc.takes_log
def scaled(log, factor=1.0):
    return factor * log.contexts.mean()

def snips(rewards, weights):
    return 0 * rewards.sum()

doubled = functools.partial(scaled, factor=2.0)

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(CODE, encoding="utf-8-sig")
    (tmp_path / "study.toml").write_text('[environment]\nkind = "Coin"\nrate = "0.1:0.4:3"\nrounds = 20\n')
    return tmp_path


def table(cli, *arguments):
    done = cli(*arguments, "--format=csv")
    assert done.code == 0, done.err
    return pl.read_csv(io.StringIO(done.out))


@pytest.mark.slow
def test_a_sweep_is_saved_and_resumed_only_with_the_import(cli, files):
    sweep = ["sweep", "study.toml", "--estimator=scaled", "--grid=factor=1,2", "--import=mine.py"]
    first = table(cli, *sweep, "--repetitions=3", "--out=run")
    assert first["mean"].to_list() == pytest.approx([0.1, 0.2, 0.2, 0.4, 0.4, 0.8])

    assert "Coin" not in KINDS
    assert "--import" in cli("resume", "run").err
    assert cli("sweep", "study.toml").code == 2

    extended = table(cli, "resume", "run", "--repetitions=5", "--import", files / "mine.py")
    assert_frame_equal(extended, table(cli, *sweep, "--repetitions=5"), abs_tol=1e-9)

    (files / "mine.py").write_text(CODE.replace("factor * log", "3 * factor * log"))
    assert "computes something else" in cli("resume", "run", "--repetitions=9", "--import=mine.py").err


@pytest.mark.slow
def test_a_study_file_names_imported_estimators_and_an_imported_name_wins(cli, files):
    study = 'estimators = ["doubled", "snips", "cips"]\n[environment]\nkind = "Coin"\nrounds = 20\n'
    (files / "study.toml").write_text(study)
    assert "snips is your imported" in cli("compare", "study.toml", "--import=mine", "--repetitions=2", "--out=run").err

    rows = table(cli, "resume", "run", "--import=mine", "--repetitions=4")
    assert rows["estimator"].to_list() == ["ips", "doubled", "snips", "cips"]
    assert rows["bias"][1:3].to_list() == pytest.approx([0.5, -0.5], abs=0.01)


@pytest.mark.slow
def test_tune_and_search_take_imports(cli, files):
    tune = ["tune", "study.toml", "--import=mine.py", "--estimator=scaled", "--repetitions=20", "--steps=30"]
    assert "factor = 0.8 (" in cli(*tune, "--start=factor=0.5", "--bounds=factor=0,0.8").out
    assert "give numbers" in cli(*tune, "--start=factor=x").err
    assert table(cli, "search", "study.toml", "--import=mine.py", "--upper=3", "--steps=20").height == 3


@pytest.mark.parametrize(
    ("code", "arguments", "message"),
    [
        ("x = (", ["--import=bad.py"], "SyntaxError"),
        ("x = 1\ny = x / 0", ["--import=bad.py"], "division by zero (bad.py, line 2)"),
        ("", ["--import=absent.py"], "no Python file"),
        ("", ["--import=absent"], "No module named 'absent'"),
        ("", ["--import=mine.py", "--estimator=scalled"], "Did you mean 'scaled'?"),
    ],
)
def test_a_bad_import_names_its_cause(code, arguments, message, cli, files):
    (files / "bad.py").write_text(code)
    done = cli("sweep", *arguments)
    assert done.code == 2
    assert message in done.err


@pytest.mark.parametrize(
    "command", [["sweep", "--estimator=scaled"], ["tune", "--estimator=scaled"], ["compare", "--estimators=scaled"]]
)
def test_a_forgotten_import_is_suggested(command, cli):
    done = cli(*command)
    assert done.code == 2
    assert "--import FILE" in done.err


@pytest.mark.slow
def test_an_imported_file_runs_on_workers_that_lack_it(cli, files):
    from distributed import LocalCluster

    sweep = ["sweep", "study.toml", "--estimator=scaled", "--import=mine.py", "--repetitions=6"]
    with LocalCluster(n_workers=1, host="127.0.0.1", scheduler_port=0, dashboard_address=None) as cluster:
        remote = table(cli, *sweep, "--scheduler", cluster.scheduler_address)

        bandit = dc.LinearBandit(rounds=20, model_quality=0.5)
        cab = dc.sweep(bandit, estimator="cab", repetitions=6, scheduler=cluster.scheduler_address)

    assert_frame_equal(remote, table(cli, *sweep), abs_tol=1e-9)
    assert_frame_equal(cab.table, dc.sweep(bandit, estimator="cab", repetitions=6).table, rel_tol=1e-6)
