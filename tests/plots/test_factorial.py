"""Figures for a paper: panels line up by factor, no text overprints, and what is left out is said."""

import base64
import json
import sys

import nbformat
import numpy as np
import pandas as pd
import polars as pl
import pytest
from looking import faults, notes
from nbclient import NotebookClient
from test_results import table

import dcips_jax as dc

GRID = {"upper": np.geomspace(1, 100, 13), "lower": [1.0, 2, 5, np.inf]}
LONG = [
    f"A scenario of $5 whose name goes on and on, WWWW MMMM, with the number {number} at its end"
    for number in range(60)
]
VECTORS = [json.dumps(np.linspace(0, count, 3 * count).tolist()) for count in (1, 3, 100)]
ESTIMATORS = ["ips", "snips", "empirical_likelihood", "an estimator of my own, with a very long name"]


def comparison(**factors):
    cells = table(**factors, estimator=ESTIMATORS).drop("mean")
    if "scenario" not in factors:
        names = [", ".join(f"{name}={row[name]}" for name in factors) for row in cells.to_dicts()]
        cells = cells.insert_column(0, pl.Series("scenario", names))
    return cells.with_columns(relative_mse=pl.col("mse") / 7, relative_mse_se=0.01, effective_sample_size=1234.0)


CASES = {
    "one cell": (table(upper=[2.0]), {}),
    "one setting": (table(**GRID), {}),
    "a map": (table(upper=np.geomspace(1, 100, 9), lower=np.geomspace(1, 100, 9)).with_columns(bias=0.1), {}),
    "two long names": (table(scenario=LONG[:2], **GRID), {}),
    "seven values": (table(target_sharpness=np.geomspace(0.5, 4, 7), **GRID), {}),
    "3 x 3 x 3": (table(rounds=[100, 1000, 10**4], feature_noise=[0.5, 1, 2], target_weights=VECTORS, **GRID), {}),
    "3 x 4 x 5": (table(rounds=[10, 100, 1000], **{"a_long_name" * 6: range(4)}, scenario=LONG[:5], **GRID), {}),
    "60 long names as panels": (table(scenario=LONG, **GRID), {}),
    "60 long names along x": (table(scenario=LONG), {}),
    "60 short names along x": (table(scenario=[f"name {n}" for n in range(60)], b=["x", "y"]), {"columns": "b"}),
    "30 named lines": (table(scenario=LONG[:30], upper=[1.0, 2]), {}),
    "large numbers": (
        table(rounds=[10**5, 15 * 10**4, 2 * 10**5], a=range(3), b=range(3)),
        {"rows": "a", "columns": "b"},
    ),
    "ten with inf": (
        table(upper=[*np.geomspace(1, 1e4, 9), np.inf], a=range(3), b=range(3)),
        {"rows": "a", "columns": "b"},
    ),
    "zero and decades": (
        table(alpha=[0, *np.geomspace(1e-6, 1e3, 25)], a=range(3), b=range(3)),
        {"rows": "a", "columns": "b"},
    ),
    "a factorial comparison": (comparison(rounds=[100, 1000, 10**4], noise=[0.5, 1.0], target_weights=VECTORS), {}),
    "one scenario": (comparison(scenario=LONG[:1]), {}),
    "60 scenarios": (comparison(scenario=[name * 2 for name in LONG]), {}),
    "40 scenarios that fit": (comparison(scenario=LONG[:40]), {}),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_no_text_overlaps_or_is_cut_off(name, monkeypatch):
    cells, choices = CASES[name]
    assert faults(dc.plots.result(cells, **choices), monkeypatch) == []


def test_the_check_of_overlaps_can_fail(monkeypatch):
    figure = dc.plots.result(table(a=[1, 2], **GRID))
    for axes in figure.axes:
        axes.set_title(LONG[0])
    assert faults(figure, monkeypatch)


def test_panels_line_up_by_factor_and_hold_their_own_rows():
    cells = table(rounds=[10, 100], noise=[0.5, 1.0, 2.0], how=["a", "b"], upper=[1.0, 2], lower=[1.0, 3])
    shuffled = cells.sample(fraction=1, shuffle=True, seed=0)
    figure = dc.plots.result(shuffled, "mse", x="rounds", lines="lower", rows=["upper"], columns="noise")

    assert [axes.get_title() for axes in figure.axes[:4]] == ["noise = 0.5", "noise = 1", "noise = 2", ""]
    assert len(figure.axes) == 12
    for row, label in enumerate(axes.texts[0].get_text() for axes in figure.axes[2::3]):
        upper, how = (line.split(" = ")[1] for line in label.splitlines())
        wanted = cells.filter(upper=float(upper), how=how, noise=1.0, lower=3.0)
        assert figure.axes[3 * row + 1].lines[1].get_xydata().tolist() == wanted["rounds", "mse"].to_numpy().tolist()
    places = [axes.transLimits.transform(axes.transScale.transform((30, 7))) for axes in figure.axes]
    assert np.ptp(places, axis=0).max() == 0


@pytest.mark.parametrize(("measure", "sign"), [("mse", 1), ("bias", -1), ("mine", -1), ("mine", 1)])
def test_the_best_line_of_each_panel_is_kept_and_the_rest_is_said(measure, sign):
    cells = table(a=["p", "q"], upper=[*np.arange(1.0, 70), np.inf], lower=range(64))
    best = pl.when(pl.col("a") == "p").then(5).otherwise(41)
    cells = cells.with_columns((sign * (pl.col("lower") - best).abs()).alias(measure))
    figure = dc.plots.result(cells, measure)

    assert {"5", "41"} <= {text.get_text() for text in figure.legends[0].texts}
    assert "8 of 64 values of lower" in notes(figure)
    assert "upper = inf has no place" in notes(figure)


def test_long_labels_and_panels_that_are_left_out_are_said():
    assert f"B = {VECTORS[1]}" in notes(dc.plots.result(table(weights=VECTORS, **GRID)))
    (legend,) = dc.plots.result(table(how=["A", LONG[0]], upper=[1, 2])).legends
    assert [text.get_text() for text in legend.texts] == ["A", "B"]
    assert "100 of 120 values of a" in notes(dc.plots.result(table(a=range(120), b=[1, 2]), x="b", columns="a"))


def test_a_band_keeps_its_width_on_a_log_axis_which_it_does_not_stretch():
    cells = table(upper=[1.0, 2, 3]).with_columns(mse=pl.Series([1.0, 0.9, 50]), mse_se=0.4499)
    (axes,) = dc.plots.result(cells).axes
    assert axes.collections[0].get_paths()[0].vertices[:, 1].min() == pytest.approx(0.0002)
    assert axes.get_ylim()[0] == pytest.approx(0.3)


@pytest.mark.parametrize("values", [[0, 0.1, 1, 10, 100], [0, *np.geomspace(1e-3, 1, 7)], np.linspace(0, 1, 201)])
def test_a_grid_that_starts_at_zero_is_spread_over_its_axis(values):
    (axes,) = dc.plots.result(table(alpha=np.array(values, float))).axes
    places = (axes.transScale + axes.transLimits).transform(axes.lines[0].get_xydata())[:, 0]
    assert np.diff(places).min() > 0.5 / len(values)
    assert axes.get_xticks()[0] == 0
    assert len(axes.get_xticks()) > 3


def test_bands_that_share_the_error_of_ips_are_said_to():
    cells = comparison(rounds=[100, 1000])
    assert "may still differ" in notes(dc.plots.result(cells))
    assert "may still differ" not in notes(dc.plots.result(cells, "mse"))


def test_factors_are_found_in_tables_that_the_user_joined_or_cut():
    def roles(cells):
        figure = dc.plots.result(cells)
        return figure.axes[0].get_xlabel(), figure.legends[0].get_title().get_text()

    best = table(rounds=[30, 300, 3000], estimator=["a", "b"]).with_columns(upper=pl.Series([1.0, 2, 2, 3, 3, 5]))
    assert roles(best["rounds", "upper", "mse", "mse_se", "estimator"]) == ("rounds", "estimator")

    cells = table(upper=[1.0, 2, 3], alpha=[0.5, 1.0]).with_columns(rmse=pl.col("mse").sqrt())
    assert roles(cells["upper", "mse", "mse_se", "rmse", "alpha"]) == ("upper", "alpha")
    assert roles(cells["rmse", "upper", "alpha", "mse"]) == ("upper", "alpha")
    assert roles(table(width=[1.0, 2, 3], how=["a", "b"])) == ("width", "how")
    assert "differ in no factor" in notes(dc.plots.result(cells["upper", "mse"]))


@pytest.mark.slow
def test_named_scenarios_cross_with_a_factor():
    study = {"environment": {"feature_noise": [0.5, 1], "rounds": 20}, "scenario": [{"name": "a, b"}, {"name": "c"}]}
    figure = dc.plots.result(dc.compare(study, estimators=["snips"], repetitions=5))
    assert [axes.get_title() for axes in figure.axes] == ["a, b", "c"]
    assert [axes.get_xlabel() for axes in figure.axes] == ["feature_noise"] * 2


def test_a_heat_map_takes_its_rows_in_any_order():
    cells = comparison(scenario=["a", "b"]).sort("estimator", "scenario").head(7)
    (axes,) = dc.plots.result(cells).axes
    last_row = [text.get_text() for text in axes.texts[3:]]
    assert last_row == [f"{8 / 7:.2f}", "1.00", "-"]


@pytest.mark.slow
def test_searches_tunings_pandas_and_computed_columns_are_drawn():
    study = {"environment": {"rounds": [100, 300]}}
    search = dc.search(study, upper=[1.5, 3, 5], steps=20)
    figure = dc.plots.result(search)
    assert figure.axes[0].lines[1].get_ydata().tolist() == search.table["lower"][3:].to_list()
    assert "2 of the table's 6 rows is no_root" in notes(figure)

    tuning = dc.tune(study, steps=4)
    assert dc.plots.result(tuning).axes[0].lines[0].get_ydata().tolist() == tuning.table["relative_mse"].to_list()

    frame = pd.DataFrame(table(how=["a", None], upper=[1.0, 2]).to_dict(as_series=False))
    frame["rmse"] = frame["mse"] ** 0.5
    assert dc.plots.result(frame, "rmse").axes[0].lines[1].get_ydata().tolist() == [3**0.5, 2]
    means = frame.groupby("upper")[["rmse"]].max()
    assert dc.plots.result(means, "rmse").axes[0].lines[0].get_xydata().tolist() == [[1, 3**0.5], [2, 2]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": "uper"}, "Did you mean 'upper'"),
        ({"x": "upper", "rows": "upper"}, "two places"),
        ({"x": "mse"}, "measure"),
    ],
)
def test_a_bad_choice_is_refused(arguments, message):
    with pytest.raises(dc.InputError, match=message):
        dc.plots.result(table(**GRID), **arguments)


@pytest.mark.slow
def test_the_command_takes_the_choices(cli, tmp_path):
    dc.sweep(
        {"environment": {"feature_noise": [0.5, 1]}}, upper="1,2", lower="1,2", repetitions=5, out=tmp_path / "run"
    )
    flags = ["--x", "feature_noise", "--rows", "upper,lower", "--out", tmp_path / "grid.svg"]
    assert cli("plot", tmp_path / "run", *flags).code == 0
    assert (tmp_path / "grid.svg").read_text().count('id="axes_') == 4


@pytest.mark.slow
def test_the_zero_bias_curve_is_drawn_only_where_it_is_known():
    """By Proposition 1, the bias without a floor is negative at every U, so the true curve never turns straight up."""
    grid = {"upper": "1:100:32", "lower": "1:100:32"}
    simulated = dc.sweep(**grid, repetitions=10_000).table
    theory = dc.population_moments(**grid).table

    (contour,) = dc.plots.error_maps(simulated).axes[0].collections[1:]
    uppers, _ = contour.get_paths()[0].vertices.T
    at_last_upper = simulated.filter(pl.col("upper") <= uppers.max() * 1.001).tail(1).row(0, named=True)
    assert at_last_upper["bias"] < -3 * at_last_upper["bias_se"]
    assert uppers.min() < 3 < 15 < uppers.max() < 100

    (exact,) = dc.plots.error_maps(theory).axes[0].collections[1:]
    assert exact.get_paths()[0].vertices[:, 0].max() > uppers.max()


@pytest.mark.slow
def test_a_fresh_notebook_shows_pictures(tmp_path, monkeypatch):
    kernel = tmp_path / "kernels" / "fresh"
    kernel.mkdir(parents=True)
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (kernel / "kernel.json").write_text(json.dumps({"argv": command, "display_name": "fresh", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))

    sources = [
        "import dcips_jax as dc\nresult = dc.sweep(upper='1,2', lower='1,2', repetitions=5)\ndc.plots.result(result)",
        "dc.plots.error_maps(result)",
        "dc.plots.lift(dc.evaluate([1, 0, 1, 1], [2, 1, 0.5, 0.5]).lift)",
        "%matplotlib inline\ndc.plots.result(result.summary())",
    ]
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in sources])
    NotebookClient(notebook, kernel_name="fresh", timeout=600, startup_timeout=300).execute()

    for cell in notebook.cells:
        (picture,) = [output.data["image/png"] for output in cell.outputs if "data" in output]
        assert base64.b64decode(picture).startswith(b"\x89PNG")
