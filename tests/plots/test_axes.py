"""Panels share an axis only where their ranges meet, and a factor that is varied alone has its own."""

import numpy as np
import polars as pl
import pytest
from looking import faults, legend_names, notes
from made_up import repetitions, summed
from test_factorial import comparison
from test_results import table

import dcips_jax as dc


def are_shared(one, other):
    return one.get_shared_x_axes().joined(one, other), one.get_shared_y_axes().joined(one, other)


def test_only_panels_whose_values_meet_share_a_y_axis(monkeypatch):
    cells = table(how=list("abc"), upper=[1, 2]).with_columns(mse=pl.Series([1.0, 3, 2, 4, 1000, 1100]))
    figure = dc.plots.result(cells, x="upper", columns="how")
    first, second, far = figure.axes

    assert are_shared(first, second) == (True, True)
    assert are_shared(second, far) == (True, False)
    assert first.get_ylim()[1] < 5 < 900 < far.get_ylim()[0]
    assert [bool(axes.get_yticklabels()) for axes in figure.axes] == [True, False, True]
    assert faults(figure, monkeypatch) == []


def test_a_panel_between_two_others_does_not_join_them():
    cells = table(how=list("abc"), upper=[1, 2]).with_columns(mse=pl.Series([1.0, 3, 2, 6, 5, 7]))
    first, _, last = dc.plots.result(cells, x="upper", columns="how").axes
    assert are_shared(first, last) == (True, False)


@pytest.mark.parametrize(("near", "far"), [([1, 2], [5000, 6000]), (["p", "q"], ["r", "s"])])
def test_panels_with_no_x_in_common_have_their_own(near, far):
    cells = pl.concat([table(how=["a"], size=near), table(how=["b"], size=far)])
    upper, lower = dc.plots.result(cells, x="size", rows="how").axes

    assert are_shared(upper, lower) == (False, True)
    for axes, values in [(upper, near), (lower, far)]:
        assert [label.get_text() for label in axes.get_xticklabels()] == list(map(str, values))
        assert axes.get_xlabel() == "size"


def test_each_varied_factor_has_a_panel(monkeypatch):
    cells = summed(repetitions(estimators=2, factors=3))
    figure = dc.plots.result(cells)

    assert [axes.get_xlabel() for axes in figure.axes] == ["rounds", "logging_exploration_rate", "reward"]
    assert legend_names(figure) == ["ips", "snips"]
    for axes in figure.axes[:2]:
        name = axes.get_xlabel()
        wanted = cells.filter(varied=name, estimator="snips").sort(name)[name, "relative_mse"]
        assert axes.lines[1].get_xydata().tolist() == wanted.to_numpy().tolist()
    assert faults(figure, monkeypatch) == []


@pytest.mark.parametrize(
    "choices",
    [{"rows": "varied"}, {"rows": "estimator"}, {"x": "estimator"}, {"x": "rounds"}, {"lines": "varied"}],
    ids=str,
)
def test_any_choice_draws_every_row_of_varied_factors(choices):
    cells = summed(repetitions(estimators=2, factors=2, logs=20))
    figure = dc.plots.result(cells, "mse", **choices)
    drawn = np.concatenate([line.get_ydata() for axes in figure.axes for line in axes.lines])
    assert sorted(drawn) == sorted(cells["mse"])
    assert "differ in no factor" not in notes(figure)


def test_named_scenarios_and_a_factor_that_only_their_names_hold():
    cells = table(name=["a, b", "c"], setting=["rounds=10", "rounds=20", "estimator=p", "estimator=q"], estimator="uv")
    cells = cells.select(
        scenario=pl.concat_str("name", "setting", separator=", "),
        varied=pl.col("setting").str.extract("(.*)="),
        rounds=pl.when(pl.col("setting") == "rounds=20").then(20).otherwise(10),
        estimator="estimator",
        mse="mse",
    )
    figure = dc.plots.result(cells)
    last = figure.axes[-1]

    assert [axes.texts[0].get_text() for axes in figure.axes[1::2]] == ["a, b", "c"]
    assert last.get_xlabel() == "environment's estimator"
    assert [label.get_text() for label in last.get_xticklabels()] == ["p", "q"]
    assert last.lines[1].get_ydata().tolist() == [14, 16]


def test_a_users_own_column_called_varied_is_a_plain_factor():
    figure = dc.plots.result(table(varied=["much", "little"], upper=[1, 2, 3]))
    assert legend_names(figure) == ["much", "little"]


@pytest.mark.parametrize(("confidence", "percent"), [(0.8, 80), (0.999, 99.9), (None, 95), (np.nan, 95)])
def test_coverage_is_judged_against_the_tables_level(confidence, percent):
    cells = comparison(scenario=["a", "b"]).with_columns(coverage=0.8, confidence=confidence)
    (axes,) = dc.plots.coverage(cells).axes
    assert axes.get_title().startswith(f"Coverage of the {percent}% interval")
    assert (axes.images[0].norm(0.8) < 0.5) == (percent > 80)


def test_a_map_of_several_levels_is_refused():
    cells = comparison(scenario=["a", "b"]).with_columns(coverage=0.8, confidence=np.repeat([0.8, 0.9], 4))
    with pytest.raises(dc.InputError, match="one value of confidence"):
        dc.plots.coverage(cells)


@pytest.mark.parametrize(("columns", "best"), [({"confidence": 0.8}, "80"), ({}, "95")])
def test_the_line_nearest_to_the_nominal_coverage_is_kept(columns, best):
    cells = table(upper=[1, 2], lower=range(100)).with_columns(coverage=pl.col("lower") / 100, **columns)
    assert best in legend_names(dc.plots.result(cells, "coverage", x="upper"))


def test_a_gap_has_a_linear_axis():
    cells = table(upper=[1, 2]).with_columns(gap=pl.Series([0.001, 1]))
    assert dc.plots.result(cells, "gap").axes[0].get_yscale() == "linear"


def test_a_factor_keeps_its_axis_where_the_measure_is_missing(monkeypatch):
    figure = dc.plots.result(table(rounds=[10, 1000]).with_columns(gap=pl.lit(None, float)), "gap")
    assert faults(figure, monkeypatch) == []
    assert list(figure.axes[0].get_xticks()) == [10, 1000]
    assert "In 2 of the table's 2 rows, gap is infinite or missing" in notes(figure)
