"""What an evaluation shows to its reader."""

import io

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc
from tests.shortcuts import click_log


def test_labels_stay_text(cli, tmp_path):
    label = r"$\oops$ <b>|_x_"
    log = click_log(np.random.default_rng(0), 200).with_columns(s=pl.lit(label))
    log.write_csv(tmp_path / "log.csv")
    command = ["evaluate", tmp_path / "log.csv", "--segment-column", "s", "--lift"]

    markdown = cli(*command, "--format", "markdown", "--plot", tmp_path / "lift.png").out
    assert r"\$\\oops\$ \<b\>\|\_x\_" in markdown
    assert (tmp_path / "lift.png").exists()

    latex = cli(*command, "--format", "latex").out
    assert r"\$\textbackslash{}oops\$ \textless{}b\textgreater{}\textbar{}\_x\_" in latex

    result = dc.evaluate(log, columns={"segment": "s"})
    assert "&lt;b&gt;" in result._repr_html_()
    dc.plots.lift(result.lift).savefig(io.BytesIO())


@pytest.mark.parametrize(("rates", "recommended"), [((0.01, 0.03), True), ((0.2, 0.3), False)])
def test_tuned_is_recommended_where_rewards_are_rare(rates, recommended, cli, tmp_path):
    path = tmp_path / "log"
    click_log(np.random.default_rng(0), 2000, rates).write_csv(path)

    by_default = cli("evaluate", path).out
    assert ("--estimators tuned" in by_default) == recommended

    with_tuned = cli("evaluate", path, "--estimators", "tuned").out
    assert ("Recommended estimator: tuned" in " ".join(with_tuned.split())) == recommended
