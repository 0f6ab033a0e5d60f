"""The distribution of errors over logs, and of relative MSEs over settings."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from looking import faults, notes
from made_up import TRUTH, repetitions, summed

import dcips_jax as dc

pytestmark = pytest.mark.filterwarnings("error")


def logs_of(errors, scenario="only", estimator="ips"):
    columns = {"scenario": scenario, "repetition": np.arange(len(errors)), "estimator": estimator}
    return pl.DataFrame(columns | {"estimate": np.array(errors, float), "target_value": 0.0})


def curve(axes, index=0):
    return axes.lines[2 * index].get_data()


def shares(values, x):
    return np.array([np.mean(np.asarray(values) <= each) for each in x])


def test_each_of_a_few_settings_has_a_panel_and_the_default_has_one():
    logs = repetitions(estimators=2, factors=2)
    figure = dc.plots.error_cdf(logs)
    assert len(figure.axes) == 4 + 5 - 1

    axes = figure.axes[1]
    errors = logs.filter(scenario="rounds=250", estimator="snips")["estimate"].to_numpy() - TRUTH
    x, y = curve(axes, 1)
    assert (axes.get_title(), axes.get_xscale()) == ("rounds=250", "log")
    assert y == pytest.approx(shares(errors**2, x))
    assert y[0] <= 0.05
    assert y[-1] == 1


def test_settings_of_different_scales_have_their_own_axes():
    figure = dc.plots.error_cdf(pl.concat([logs_of([1, 2, 300], "large"), logs_of([1e-4, 2e-4, 2], "small")]))
    large, small = figure.axes
    assert small.get_xlim()[1] < 10
    assert large.get_xlim()[0] > 0.5


def test_many_settings_are_pooled_on_one_scale_with_equal_weights():
    rng = np.random.default_rng(0)
    errors = [10.0**-index * rng.standard_normal((2, 10 + 5 * index)) for index in range(20)]
    blocks = []
    for index, (of_ips, of_other) in enumerate(errors):
        blocks += [logs_of(of_ips, str(index)), logs_of(of_other, str(index), "other")]
    figure = dc.plots.error_cdf(pl.concat([*blocks, logs_of([0, 0], "exact")]))

    (axes,) = figure.axes
    x, y = curve(axes, 1)
    assert y == pytest.approx(np.mean([shares(other**2 / np.mean(ips**2), x) for ips, other in errors], axis=0))
    assert axes.get_xlabel() == "Squared error / MSE of IPS in its setting"
    assert "20 settings are pooled" in notes(figure)
    assert "Left out: 1 of 21 settings" in notes(figure)

    with pytest.raises(dc.InputError, match="errors of ips as a scale"):
        dc.plots.error_cdf(pl.concat(blocks).filter(estimator="other"))


def test_failures_are_the_worst_errors_and_zeros_the_best():
    figure = dc.plots.error_cdf(logs_of([0, 0, 0, 1, 2, 3, 4, np.nan, np.inf, -np.inf]))
    x, y = curve(figure.axes[0])
    assert x[1:-1].tolist() == [1, 4, 9, 16]
    assert y == pytest.approx([0.3, 0.4, 0.5, 0.6, 0.7, 0.7])
    assert "starts above 0: ips in 3 of 10 logs" in notes(figure)
    assert "ends below 1: ips in 3 of 10 logs" in notes(figure)


@pytest.mark.parametrize(("error", "share"), [(0, 1), (np.nan, 0), (1e200, 0)])
def test_errors_that_are_all_off_the_axis_give_a_level_line(error, share, monkeypatch):
    figure = dc.plots.error_cdf(logs_of([error] * 3))
    assert curve(figure.axes[0])[1].tolist() == [share, share]
    assert faults(figure, monkeypatch) == []


def test_a_wild_error_does_not_squeeze_the_others():
    figure = dc.plots.error_cdf(logs_of([1e-100, 1, 2, 3, 1e150]))
    left, right = figure.axes[0].get_xlim()
    assert right / left < 1e22
    assert curve(figure.axes[0])[1][[0, -1]] == pytest.approx([0.2, 0.8])
    assert "right of the axis" in notes(figure)


def test_a_million_logs_make_a_small_file():
    errors = np.random.default_rng(0).standard_t(3, 10**6)
    figure = dc.plots.error_cdf(logs_of(errors))
    x, y = curve(figure.axes[0])
    assert y[::40] == pytest.approx(shares(errors**2, x[::40]))

    content = io.BytesIO()
    figure.savefig(content, format="pdf")
    assert content.tell() < 30_000


def test_over_settings_the_default_counts_once_and_unreliable_values_are_crossed():
    table = summed(repetitions(estimators=2, factors=3))
    is_doubtful = (pl.col("scenario") == "rounds=250") & (pl.col("estimator") == "snips")
    table = table.with_columns(reliable=~is_doubtful)
    (axes,) = dc.plots.error_cdf(pd.DataFrame(table.to_dict(as_series=False))).axes

    ratios = np.unique(table.filter(estimator="snips")["relative_mse"])
    x, y = curve(axes, 1)
    assert axes.get_ylabel() == "Share of the 10 settings"
    assert x[1:-1].tolist() == ratios.tolist()
    assert y == pytest.approx(shares(ratios, x))

    doubtful = table.filter(is_doubtful)["relative_mse"].item()
    (crosses,) = axes.collections
    assert crosses.get_offsets().tolist() == [[doubtful, pytest.approx(np.mean(ratios <= doubtful))]]


@pytest.mark.parametrize(
    ("given", "over", "message"),
    [
        (summed(repetitions(2, 1, 5)), "logs", "keep_estimates=True"),
        (logs_of([1]), "settings", "no column 'relative_mse'"),
        (logs_of([1]), "setting", "Did you mean 'settings'"),
        (logs_of([1]).drop("estimator"), None, "draws a comparison"),
        (pl.concat([logs_of([1]), logs_of([2])]), None, "filter it to one comparison"),
    ],
)
def test_what_cannot_be_drawn_is_refused(given, over, message):
    with pytest.raises(dc.InputError, match=message):
        dc.plots.error_cdf(given, over=over)


@pytest.mark.slow
def test_a_result_is_drawn_over_logs_if_it_kept_them():
    study = {"environment": {"rounds": 20}, "vary": {"feature_noise": [0.5, 1], "target_sharpness": [0.5, 1]}}
    result = dc.compare(study, estimators=["snips"], repetitions=30, keep_estimates=True)
    settings = result.table.filter(pl.col("scenario") != "target_sharpness=1.0", estimator="snips")

    figure = dc.plots.error_cdf(result)
    assert [axes.get_title() for axes in figure.axes] == settings["scenario"].to_list()
    for axes, mse in zip(figure.axes, settings["mse"], strict=True):
        x, y = curve(axes, 1)
        assert np.diff(y) @ x[1:] == pytest.approx(mse, rel=1e-2)

    (axes,) = dc.plots.error_cdf(result, over="settings").axes
    assert curve(axes, 1)[0][1:-1].tolist() == sorted(settings["relative_mse"])
