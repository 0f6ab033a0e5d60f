"""Any result gets a figure, arranged by what varies in it."""

import io
import itertools
import shutil

import numpy as np
import polars as pl
import pytest

import dcips_jax as dc


def table(**axes):
    """A sweep's table over every combination of the axes, in which the MSE counts the rows from 1."""
    combinations = list(itertools.product(*axes.values()))
    cells = pl.DataFrame(combinations, list(axes), orient="row")
    return cells.with_columns(mean=0.5, mse=np.arange(1.0, len(cells) + 1), mse_se=0.1)


def test_what_varies_becomes_x_then_lines_then_panels():
    cells = table(scenario=[r"$\oops$", "b"], rounds=[10, 100, 1000], upper=[1.0, 2, 4, 8, 16], lower=[2.0])
    figure = dc.plots.result(cells)
    figure.savefig(io.BytesIO())

    assert len(figure.axes) == 2
    for axes in figure.axes:
        assert axes.get_xlabel() == "upper"
        assert len(axes.lines) == 3
        assert len(axes.collections) == 3
    assert figure.axes[1].lines[2].get_ydata().tolist() == [26, 27, 28, 29, 30]


@pytest.mark.parametrize(
    "axes",
    [
        {"upper": [2.0]},
        {"upper": [1.0, np.inf], "lower": [1.0, np.inf]},
        {"how": list("ab")},
        {"a": range(30), "b": range(20), "c": range(15)},
    ],
)
def test_any_grid_is_drawn(axes):
    figure = dc.plots.result(table(**axes))
    figure.savefig(io.BytesIO())
    assert 1 <= len(figure.axes) <= 15


@pytest.mark.parametrize("command", ["sweep", "compare"])
def test_a_folder_is_drawn_finished_or_not(command, data, cli, tmp_path):
    folder = shutil.copytree(data / f"format_1_{command}", tmp_path / "run")
    assert cli("plot", folder, "--out", tmp_path / "whole.png").code == 0

    for name in ("table.parquet", "checkpoints/1.npz"):
        (folder / name).unlink()
    assert "on 1 of 2 settings" in cli("plot", folder, "--out", tmp_path / "part.svg").err
    assert "<svg" in (tmp_path / "part.svg").read_text()
