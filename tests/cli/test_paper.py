"""From a study file to a paper's tables and figures, by the command."""

import polars as pl
import pytest

import dcips_jax as dc

STUDY = """
repetitions = 100
estimators = ["snips"]

[environment]
rounds = 50

[vary]
target_sharpness = [0.5, 1]
logging_sharpness = [1, 1.5]
"""


@pytest.mark.slow
def test_one_command_writes_what_python_gives(cli, tmp_path):
    study, run, paper = tmp_path / "study.toml", tmp_path / "run", tmp_path / "paper"
    study.write_text(STUDY)
    flags = ["--keep-estimates", "--measures=mae", "--confidence=0.9", "--lift"]
    done = cli("compare", study, *flags, "--out", run, "--paper", paper)
    assert done.code == 0
    assert "all scenarios (3)" in done.out
    assert "mean rank" in done.out
    assert "90% interval" in done.out

    result = dc.compare(study, keep_estimates=True, measures="mae", confidence=0.9, lift=True)
    assert dc.load(run).repetitions.equals(result.repetitions)
    scaled = result.summary("mse").with_columns(pl.col("ips", "ips_se", "snips", "snips_se") * 100)
    assert (paper / "mse.tex").read_text() == result.to_latex(scaled)
    assert r"90\% intervals" in result.to_latex()
    assert (paper / "summary.tex").read_text() == result.to_latex()
    for name in ("decomposition", "error_cdf"):
        assert (paper / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert b"/Type3" not in (paper / f"{name}.pdf").read_bytes()

    assert cli("plot", run, "--paper", tmp_path / "again").code == 0
    assert (tmp_path / "again" / "mse.tex").read_text() == (paper / "mse.tex").read_text()

    for flags, label in [
        (["--kind=decomposition"], "Squared bias"),
        (["--kind=error_cdf"], "Share of logs"),
        (["--kind=error_cdf", "--over=settings"], "Share of the 3 settings"),
    ]:
        assert cli("plot", run, *flags, "--out", tmp_path / "figure.svg").code == 0
        assert label in (tmp_path / "figure.svg").read_text()


@pytest.mark.slow
def test_a_figure_that_cannot_be_drawn_costs_nothing_else(cli, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY.replace("rounds = 50", 'rounds = 50\nfeature_noise = "0.5:2:6"'))
    done = cli("compare", tmp_path / "study.toml", "--paper", tmp_path)
    assert "decomposition.pdf is not drawn" in done.err
    assert {path.name for path in tmp_path.iterdir()} == {"study.toml", "mse.tex", "summary.tex", "error_cdf.pdf"}


@pytest.mark.parametrize(
    ("flags", "message"), [(["--kind=error_cdf", "--x=rounds"], "--x"), (["--over=logs"], "--over")]
)
def test_a_flag_of_another_kind_is_refused(flags, message, cli, tmp_path):
    done = cli("plot", tmp_path, *flags, "--out", tmp_path / "figure.png")
    assert done.code != 0
    assert message in done.err


def test_estimates_that_go_nowhere_are_said(cli):
    assert "nothing is saved without --out" in cli("sweep", "--repetitions=10", "--keep-estimates").err
