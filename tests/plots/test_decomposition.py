"""The MSE, the squared bias and the variance along each factor."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from looking import faults, legend_names, notes, solid_lines
from made_up import TRUTH, repetitions, summed
from matplotlib.collections import PathCollection
from test_factorial import LONG, comparison
from test_results import table

import dcips_jax as dc

pytestmark = pytest.mark.filterwarnings("error")


def biased(cells):
    return cells.with_columns(bias=0.5, bias_se=0.01)


def band(collection, x):
    vertices = collection.get_paths()[0].vertices
    heights = vertices[vertices[:, 0] == x, 1]
    return heights.min(), heights.max()


def x_labels(figure):
    return [axes.get_xlabel() for axes in figure.axes if axes.get_xlabel()]


def test_rows_hold_the_three_parts_and_each_factor_has_its_own_axis():
    logs = repetitions(estimators=3, factors=3)
    figure = dc.plots.decomposition(summed(logs))
    panels = np.reshape(figure.axes, (3, 3))

    assert [axes.get_ylabel() for axes in panels[:, 0]] == ["MSE", "Squared bias", "Variance"]
    assert x_labels(figure) == ["rounds", "logging_exploration_rate", "reward"]
    assert [axes.get_xscale() for axes in panels[0]] == ["log", "symlog", "linear"]
    assert [label.get_text() for label in panels[2, 2].get_xticklabels()] == ["binary", "gaussian", "heavy_tailed"]

    rounds = [250, 1000, 4000, 16000]
    errors = np.array([logs.filter(varied="rounds", rounds=n, estimator="dr")["estimate"] for n in rounds]) - TRUTH
    parts = [(errors**2).mean(axis=1), errors.mean(axis=1) ** 2, errors.var(axis=1)]
    for axes, wanted in zip(panels[:, 0], parts, strict=True):
        whole = next(line for line in axes.lines if line.get_marker() == "^")
        assert whole.get_xdata().tolist() == rounds
        assert whole.get_ydata() == pytest.approx(wanted)

    squares = errors[0] ** 2
    margin = 2 * squares.std(ddof=1) / len(squares) ** 0.5
    assert band(panels[0, 0].collections[2], 250) == pytest.approx((squares.mean() - margin, squares.mean() + margin))


def test_noise_in_the_bias_is_faint_and_does_not_stretch_the_axis():
    cells = table(rounds=[1, 2, 3]).with_columns(bias=pl.Series([1e-9, -0.025, -0.1]), bias_se=0.01)
    figure = dc.plots.decomposition(cells)
    axes = figure.axes[1]

    faint, solid = axes.lines
    assert faint.get_alpha() < 0.5
    assert faint.get_ydata() == pytest.approx([1e-18, 0.025**2, 0.01])
    assert solid.get_ydata() == pytest.approx([np.nan, np.nan, 0.01], nan_ok=True)
    assert band(axes.collections[0], 1) == pytest.approx((0, 0.02**2))
    assert band(axes.collections[0], 3) == pytest.approx((0.08**2, 0.12**2))

    bottom, top = axes.get_ylim()
    assert 1e-4 < bottom < 0.02**2 < 0.12**2 < top < 0.02
    assert "may be noise alone" in notes(figure)
    assert "noise" not in notes(dc.plots.decomposition(biased(cells)))


def test_values_that_a_log_axis_cannot_show_are_said():
    cells = table(rounds=[1, 2, 3, 4]).with_columns(bias=pl.Series([0.0, 1e-17, 0.1, np.nan]), bias_se=0.0)
    figure = dc.plots.decomposition(cells)
    assert figure.axes[1].get_ylim()[0] > 1e-3
    assert "In 2 of the table's 4 rows, the squared bias is zero or below its axis" in notes(figure)
    assert "In 1 of the table's 4 rows, the squared bias is infinite or missing" in notes(figure)


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_a_table_with_nothing_for_a_log_axis_is_drawn(value, monkeypatch):
    cells = table(rounds=[1, 2]).with_columns(mse=value, mse_se=value, bias=value, bias_se=value)
    assert faults(dc.plots.decomposition(cells), monkeypatch) == []


@pytest.mark.parametrize("absent", [{}, {"variance": None, "variance_se": None, "squared_bias": None}])
def test_an_earlier_releases_variance_is_what_the_bias_leaves(absent):
    figure = dc.plots.decomposition(biased(table(rounds=[1, 2])).with_columns(**absent))
    assert figure.axes[2].lines[0].get_ydata().tolist() == [0.75, 1.75]


def test_unreliable_values_are_crossed():
    cells = biased(table(rounds=[1, 2])).with_columns(reliable=pl.Series([True, False]))
    figure = dc.plots.decomposition(cells)
    crosses = [each for axes in figure.axes for each in axes.collections if isinstance(each, PathCollection)]
    assert [each.get_offsets().tolist() for each in crosses] == [[[2, 2]], [[2, 0.25]], [[2, 1.75]]]
    assert "A cross marks" in notes(figure)


def own_factors():
    cells = comparison(scenario=["a", "b, rounds=1", "b, rounds=2"])
    return cells.insert_column(1, pl.Series("rounds", np.repeat([np.nan, 1, 2], 4)))


SHAPES = {
    "one factor": (comparison(rounds=[10, 100]), ["rounds"]),
    "crossed": (comparison(rounds=[10, 100, 1000], how=["a", "b"]), ["rounds"] * 2),
    "named": (comparison(scenario=LONG[:3]), ["scenario"]),
    "named, with their own factors": (own_factors(), ["scenario"]),
    "one setting": (comparison(scenario=["a"]), ["estimator"]),
    "minus infinity": (comparison(shift=[-np.inf, 0.0]), ["shift"]),
    "one setting's sweep": (table(upper=[1.0, 2, 3], lower=[1.0, np.inf]), ["upper"]),
    "a sweep": (table(rounds=[10, 100], upper=[1.0, 2, 3], lower=[1.0, np.inf]), ["rounds"]),
    "a sweep of one cell": (table(rounds=[10, 100, 1000], noise=[1, 2], upper=[1.0]), ["rounds"]),
    "seven columns": (comparison(rounds=range(8), noise=range(7)), ["rounds"] * 7),
    "60 names": (comparison(scenario=[f"name {number}" for number in range(60)]), ["scenario"]),
}


@pytest.mark.parametrize("name", SHAPES)
def test_every_row_of_any_design_is_drawn_once(name, monkeypatch):
    cells, wanted = SHAPES[name]
    figure = dc.plots.decomposition(biased(cells))
    assert x_labels(figure) == wanted

    tops = [axes for axes in figure.axes if axes.get_subplotspec().rowspan.start % 3 == 0]
    drawn = np.concatenate([line.get_ydata() for axes in tops for line in axes.lines])
    assert sorted(drawn) == cells["mse"].to_list()
    assert all(np.isfinite(line.get_xdata()).all() for axes in tops for line in axes.lines)
    assert "differ in no factor" not in notes(figure)
    assert faults(figure, monkeypatch) == []


def test_each_cell_of_a_sweep_has_a_line():
    figure = dc.plots.decomposition(biased(table(rounds=[10, 100], upper=[2.0], lower=[1.0, np.inf])))
    assert legend_names(figure) == ["lower = 1", "lower = inf"]


def test_pandas_gives_the_same_figure():
    cells = summed(repetitions(estimators=2, factors=5, logs=20))
    ours = dc.plots.decomposition(cells)
    theirs = dc.plots.decomposition(pd.DataFrame(cells.to_dict(as_series=False)))
    assert [label.get_text() for label in theirs.axes[-1].get_xticklabels()] == ["[1, 2]", "A", "None"]
    for one, other in zip(ours.axes, theirs.axes, strict=True):
        np.testing.assert_array_equal(one.lines[0].get_xydata(), other.lines[0].get_xydata())


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (table(rounds=[1, 2]), "no column 'bias'"),
        (biased(table(rounds=[1, 2], upper=range(5), lower=range(3))), "15 cells, such as 'upper = 0, lower = 0'"),
        (biased(comparison(a=range(5), b=range(4), c=range(3))), "12 values of . x .*filter it to 10"),
    ],
)
def test_what_cannot_be_drawn_is_refused(cells, message):
    with pytest.raises(dc.InputError, match=message):
        dc.plots.decomposition(cells)


@pytest.mark.slow
def test_a_sweep_of_any_estimator_has_a_line_for_each_cell():
    def shrunk(rewards, weights, share):
        return share * (rewards * weights).mean()

    study = {"environment": {"rounds": 20}, "vary": {"feature_noise": [0.5, 1], "target_sharpness": [0, 1]}}
    result = dc.sweep(study, estimator=shrunk, grid={"share": [0.2, 0.4, 0.6]}, repetitions=20)
    figure = dc.plots.decomposition(result)

    assert x_labels(figure) == ["feature_noise", "target_sharpness"]
    assert legend_names(figure) == ["share = 0.2", "share = 0.4", "share = 0.6"]
    wanted = result.table.filter(varied="target_sharpness", share=0.4)["variance"]
    assert solid_lines(figure.axes[5])[1].get_ydata().tolist() == wanted.to_list()
