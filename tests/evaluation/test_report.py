import io

import numpy as np
import polars as pl

import dcips_jax as dc
from tests.shortcuts import click_log


def test_labels_stay_text(cli, tmp_path):
    nasty = r"$\oops$ <b>|_x_"
    log = click_log(np.random.default_rng(0), 200).with_columns(s=pl.lit(nasty))
    log.write_csv(tmp_path / "log.csv")
    arguments = "evaluate", tmp_path / "log.csv", "--segment-column", "s", "--lift", "--format"
    assert r"\$\\oops\$ \<b\>\|\_x\_" in cli(*arguments, "markdown", "--plot", tmp_path / "lift.png").out
    assert (tmp_path / "lift.png").exists()
    assert r"\$\textbackslash{}oops\$ \textless{}b\textgreater{}\textbar{}\_x\_" in cli(*arguments, "latex").out
    result = dc.evaluate(log, columns={"segment": "s"})
    assert "&lt;b&gt;" in result._repr_html_()
    dc.plots.lift(result.lift).savefig(io.BytesIO())


def test_tuned_is_recommended_where_rewards_are_rare(cli, tmp_path):
    for name, rates in ("rare", (0.01, 0.03)), ("common", (0.2, 0.3)):
        click_log(np.random.default_rng(0), 2000, rates).write_csv(tmp_path / name)
        assert ("--estimators tuned" in cli("evaluate", tmp_path / name).out) == (name == "rare")
        assert ("estimate (tuned)" in cli("evaluate", tmp_path / name, "--estimators", "tuned").out) == (name == "rare")
