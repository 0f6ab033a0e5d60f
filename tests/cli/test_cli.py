"""The command, as its user meets it."""

import io
import json
import os

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from dcips_jax.tables.write import to_csv

STUDY = """seed = 3  # café
repetitions = 40

[environment]
kind = "linear"
rounds = 300
feature_noise = 1.0
logging_weights = [0.1, 0.2, 0.3]
target_weights = [0.3, 0.2, 0.1]
reward_weights = [0.0, 0.5, 0.0]
reward_threshold = 0.0

[grid]
upper = "1:100:3"
lower = [1, 2, inf]
"""


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def as_table(done):
    assert done.code == 0, done.err
    return pl.read_csv(io.StringIO(done.out))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_flags_override_a_study_file_however_it_was_saved(encoding, ending, cli, tmp_path):
    study = tmp_path / "study.toml"
    study.write_bytes(STUDY.replace("\n", ending).encode(encoding))
    table = as_table(cli("sweep", study, "--repetitions", 30, "--format", "csv"))

    bandit = dc.LinearBandit(
        logging_weights=[0.1, 0.2, 0.3],
        target_weights=[0.3, 0.2, 0.1],
        reward_weights=[0, 0.5, 0],
    )
    expected = dc.sweep(bandit, upper=[1, 10, 100], lower="1,2,inf", repetitions=30, seed=3).table
    np.testing.assert_allclose(table.to_numpy(), expected.to_numpy())


@pytest.mark.slow
def test_summary_names_the_winners(cli):
    out = cli("sweep", "--repetitions", 200).out
    table = dc.sweep(repetitions=200).table

    diagonal = table.filter(pl.col("upper") == pl.col("lower"))
    candidates = {"Best cIPS": table["cips_mse"], "Best U = L": diagonal["mse"], "Best (U, L)": table["mse"]}
    for title, errors in candidates.items():
        (line,) = [line for line in out.splitlines() if line.startswith(title)]
        _, _, printed_mse, _ = line.removeprefix(title).split()
        assert printed_mse == f"{errors.min():.4g}"

    assert "True target value 0.7892, logging value 0.6696" in out
    findings, _ = out.split("Each MSE is the least")
    assert len(findings.splitlines()) < 12

    off_the_diagonal = cli("sweep", "--repetitions", 20, "--upper", "1,5,20", "--lower", "1,2,inf")
    assert "U = L" not in off_the_diagonal.out


def test_json_is_strict(cli):
    out = cli("sweep", "--repetitions", 1, "--upper", "1.5,5,inf", "--lower", "1,3,inf", "--format", "json").out
    last = json.loads(out, parse_constant=pytest.fail)["table"][-1]
    assert last["upper"] == "inf"
    assert last["mse_se"] is None


def test_search(cli):
    done = cli("search", "--upper", "1.5,5")
    assert "1.637" in done.out or "1.636" in done.out
    assert "no L cancels the bias" in done.err


@pytest.mark.slow
def test_a_users_text_stays_text(cli, tmp_path):
    names = ["=1+1", r"[red]$\oops$[/x]"]
    study = tmp_path / "study.toml"
    study.write_text("".join(f"[[scenario]]\nname = '{name}'\n" for name in names))

    arguments = [study, "--repetitions", 20]
    assert names[1] in cli("sweep", *arguments).out
    assert "geometric mean" in cli("compare", *arguments, "--estimators", "snips", "--out", tmp_path / "run").out
    assert pl.read_csv(tmp_path / "run" / "table.csv")["scenario"][0] == "'=1+1"

    table = dc.load(tmp_path / "run").table
    assert table["scenario"][0] == "=1+1"
    for plot in (dc.plots.relative_mse, dc.plots.coverage):
        plot(table).savefig(io.BytesIO())  # Read as mathematics, the second name would raise.


def test_a_users_names_stay_text_in_a_header(tmp_path):
    def mine(rewards, weights, **parameters):
        return (rewards * weights).mean() * parameters["=1+1"]

    result = dc.sweep(estimator=mine, grid={"=1+1": [1, 2]}, repetitions=5, out=tmp_path)
    assert result.table.columns[0] == "=1+1"
    assert (tmp_path / "table.csv").read_text().startswith("'=1+1,mean,")

    kinds = pl.DataFrame({"@a,b": pl.Series(["-x"], dtype=pl.Categorical), "'@a,b": [-1]})
    assert to_csv(kinds) == '"\'@a,b","\'@a,b"\n\'-x,-1\n'


@pytest.mark.parametrize(
    ("arguments", "study", "message"),
    [
        ("sweep --upper 0.5", None, "upper is 0.5; it must be at least 1"),
        ("sweep --lower 1,nan", None, "lower is nan"),
        ("sweep --upper=", None, "upper grid is empty"),
        ("sweep --upper 1:10", None, "start:stop:count"),
        ("sweep --upper 1:inf:5", None, "finite ends"),
        ("sweep --upper 1:10:1000000000000", None, "from 1 to 2,048"),
        ("sweep --upper 1:10:2000 --lower 1:10:2000", None, "limit is 2,097,152"),
        ("sweep --repetitions 0", None, "repetitions is 0"),
        ("sweep --seed -1", None, "seed is -1"),
        ("sweep nowhere.toml", None, "Cannot read nowhere.toml"),
        ("sweep", "repetition = 5", "Did you mean 'repetitions'"),
        ("sweep", "[environment]\nfeature_nois = 1", "Did you mean 'feature_noise'"),
        ("sweep", "[environment]\nkind = 'rank'", "Did you mean 'ranking'"),
        ("sweep", "[environment]\nrounds = []", "rounds is []"),
        ("sweep", "[environment]\nrounds = 'many'", "rounds is 'many'"),
        ("sweep", "[environment]\nlogging_weights = [1, 2]\ntarget_weights = [1, 2, 3]", "lengths differ"),
        ("sweep", "[grid]\nupper = []", "empty"),
        ("sweep", "[grid]\nupper = [true]", "Cannot read True"),
        ("sweep", "\n", "is empty"),
        ("sweep", "rounds = 5", "move it under [environment]"),
        ("sweep", "grid = 5", "must be a section"),
        ("sweep", "seed = \u201c1\u201d", "straight quotes"),
        ("sweep", f"[environment]\nrounds = {list(range(1, 200))}\nactions = {list(range(2, 200))}", "limit is 10,000"),
        ("compare", "[[scenario]]\nrounds = 5", "needs a name"),
        ("search --objective best", None, "Choose from: bias, mse, joint"),
        ("figures figure_1", None, "Did you mean"),
        ("evaluate nowhere.csv", None, "Cannot read nowhere.csv"),
        ("evaluate nowhere.csv --upper 1,2", None, "give one number"),
        ("evaluate nowhere.csv --plot x.doc", None, "Choose from: .png"),
    ],
)
def test_bad_input_exits_2_with_one_message(arguments, study, message, cli, tmp_path):
    words = arguments.split()
    if study is not None:
        path = tmp_path / "study.toml"
        path.write_text(study, encoding="utf-8")
        words.append(path)

    done = cli(*words)
    assert done.code == 2
    assert done.out == ""
    assert done.err.count("\n") == 1
    assert message in done.err


def test_example_then_evaluate_with_a_plot(cli, tmp_path):
    log = tmp_path / "log.csv"
    last_word = cli("example", log).err.split()[-1]
    truth = float(last_word.rstrip("."))
    assert cli("example", log).code == 2

    table = as_table(cli("evaluate", log, "--plot", tmp_path / "log.png", "--format", "csv"))
    low, high = table.filter(estimator="auto").select("ci_low", "ci_high").row(0)
    assert low < truth < high
    assert (tmp_path / "log.png").read_bytes().startswith(b"\x89PNG")


def test_the_same_seed_gives_the_same_figures(cli, python, tmp_path):
    assert cli("figures", "figure_1a", "figure_1b", "--out", tmp_path / "a").code == 0
    python("-m", "dcips_jax", "figures", "figure_1a", "figure_1b", "--out", tmp_path / "b")

    first = files_in(tmp_path / "a")
    second = files_in(tmp_path / "b")
    assert len(first) == 6
    assert first == second


def test_a_plot_refuses_the_wrong_table(data):
    table = dc.load(data / "format_1_sweep").table
    with pytest.raises(dc.InputError, match="several settings"):
        dc.plots.mse(table)
    with pytest.raises(dc.InputError, match="no column 'scenario'"):
        dc.plots.coverage(table)
    with pytest.raises(dc.InputError, match="is a list"):
        dc.plots.error_maps(table.rows())


def test_figure_1_has_the_papers_colours_and_styles():
    table = dc.sweep(upper="1,3,5", lower="1,3,inf", repetitions=100).table
    lines = [*dc.plots.estimates(table).axes[0].lines, *dc.plots.mse(table).axes[0].lines]
    by_label = {line.get_label(): line for line in lines}

    expected = {
        "cIPS": ("tab:blue", "-"),
        "dcIPS": ("tab:orange", "-"),
        "True target reward": ("tab:red", "--"),
        "Logging reward": ("tab:gray", ":"),
        "cIPS variance": ("tab:blue", "--"),
        "dcIPS squared bias": ("tab:orange", ":"),
    }
    for label, (colour, linestyle) in expected.items():
        assert by_label[label].get_color() == colour
        assert by_label[label].get_linestyle() == linestyle

    np.testing.assert_array_equal(lines[0].get_ydata(), table.filter(lower=np.inf)["mean"])


def test_help_imports_no_jax(python):
    done = python("-X", "importtime", "-m", "dcips_jax", "--help")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "numpy", "polars", "matplotlib"}


@pytest.mark.slow
def test_the_library_changes_no_global_setting(python):
    script = """
import jax, matplotlib
before = dict(jax.config.values), dict(matplotlib.rcParams)
from dcips_jax import *
plots.mse(sweep(upper="1,2", lower="inf", repetitions=2).table)
print(before == (dict(jax.config.values), dict(matplotlib.rcParams)))
"""
    assert python("-c", script, MPLBACKEND="agg").stdout == "True\n"


@pytest.mark.slow
@pytest.mark.skipif(os.uname().sysname != "Linux", reason="moves the cache with XDG_CACHE_HOME")
def test_a_second_process_compiles_nothing(python, tmp_path):
    script = """
import atexit, collections, sys, jax
events = collections.Counter()
jax.monitoring.register_event_listener(lambda event, **_: events.update([event.split("/")[-1]]))
has_slow_import = lambda: "scipy" in sys.modules or "dcips_jax.logs.reading" in sys.modules
atexit.register(lambda: print(has_slow_import(), events["cache_misses"], events["cache_hits"]))
from dcips_jax.cli import main
main(["sweep", "--repetitions", sys.argv[1], "--seed", sys.argv[1]])
"""
    place = {"XDG_CACHE_HOME": tmp_path, "JAX_COMPILATION_CACHE_DIR": None}

    def misses_and_hits(repetitions):
        *_, has_slow_import, misses, hits = python("-c", script, repetitions, **place).stdout.split()
        assert has_slow_import == "False"
        return int(misses), int(hits)

    misses, _ = misses_and_hits(5)
    assert misses > 0

    misses, hits = misses_and_hits(900)
    assert misses == 0
    assert hits > 0

    assert (tmp_path / "dcips-jax").stat().st_mode & 0o077 == 0
    (tmp_path / "dcips-jax").chmod(0o777)
    assert "not cached" in python("-m", "dcips_jax", "sweep", "--repetitions", 1, **place).stderr


@pytest.mark.slow
def test_a_repeated_flag_and_a_log_given_as_a_study_are_explained(cli, data, tmp_path):
    log = data / "clean.csv"
    assert "--upper takes one value" in cli("evaluate", log, "--upper", 2, "--upper", 3).err

    study = tmp_path / "study.toml"
    _, _, suggested_study = cli("tune", log).err.partition("lines:")
    study.write_text(suggested_study)
    assert cli("sweep", study, "--rounds", 2, "--upper", 2, "--lower", 2).code == 0

    (tmp_path / "odd.csv").write_text("gain,pscore,target_propensity\n1,0.5,0.5\n")
    study.write_text('[environment]\nkind = "log"\ntable = "odd.csv"')
    assert "the study key reward_column" in cli("sweep", study).err
