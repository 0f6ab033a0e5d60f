"""The decomposition and the distribution of errors fit a page, and can be read in grey."""

import itertools

import pytest
from looking import drawn_texts, faults, legend_names, look_of, solid_lines
from made_up import repetitions, summed

import dcips_jax as dc


def figures(estimators, factors):
    logs = repetitions(estimators, factors, logs=50)
    table = summed(logs).with_columns(reliable=estimators % 2 == 1)
    return [dc.plots.decomposition(table), dc.plots.error_cdf(logs), dc.plots.error_cdf(table)]


def check_page(figure, monkeypatch):
    assert faults(figure, monkeypatch) == []
    assert min(text.get_fontsize() for text, _ in drawn_texts(figure, monkeypatch)) >= 8

    width, height = figure.get_size_inches()
    assert width == 6.8
    assert height < 9.5
    for axes in figure.axes:
        assert min(axes.bbox.size) / figure.dpi > 0.95
        assert min(len(axes.get_xticks()), len(axes.get_yticks())) >= 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("estimators", "factors"), [(2, 1), (7, 4), (12, 3), (12, 5)])
def test_no_text_overlaps_at_the_width_of_a_page(estimators, factors, monkeypatch):
    for figure in figures(estimators, factors):
        check_page(figure, monkeypatch)


def test_each_estimator_has_one_look_which_needs_no_colour():
    decomposition, over_logs, over_settings = figures(12, 1)
    looks = [look_of(line) for line in solid_lines(decomposition.axes[0])]
    for figure in (decomposition, over_logs, over_settings):
        assert [look_of(line) for line in figure.legends[0].legend_handles] == looks

    curves = over_logs.axes[0].lines[::2]
    markers = over_logs.axes[0].lines[1::2]
    for look, curve, marked in zip(looks, curves, markers, strict=True):
        assert (*look_of(marked)[:3], look_of(curve)[3]) == look

    assert len({(marker, face == "white") for _, marker, face, _ in looks}) == 12
    assert all(one[3] != other[3] for one, other in itertools.pairwise(looks))


def test_names_are_literal():
    for figure in figures(8, 1):
        assert legend_names(figure)[6:] == ["_mine", r"\$5 and \$6"]
