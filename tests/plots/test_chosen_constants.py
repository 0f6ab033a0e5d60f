"""The manual's figure of what each rule chose."""

import polars as pl
import pytest

from dcips_jax.gallery import choices, findings_plots


@pytest.mark.slow
def test_the_papers_row_has_every_log_and_the_best_constants_of_the_population(monkeypatch, reference):
    monkeypatch.setattr(choices, "FAMILIES", ["suite"])
    table = choices.chosen_constants(seed=0)
    by_rule = table.group_by("estimator").agg(pl.sum("share"), pl.first("regret"))
    assert by_rule["share"].to_list() == pytest.approx([1] * 4)

    best = reference("paper_moments.csv").sort("mse").row(0, named=True)
    assert table["best_lower"][0] == pytest.approx(best["lower"], abs=0.15)
    assert table["best_upper"][0] == pytest.approx(best["upper"], abs=0.5)

    titles = [axes.get_title() for axes in findings_plots.chosen_constants(table).axes]
    assert sorted(titles) == sorted(f"{name}: {regret:.1f}x" for name, _, regret in by_rule.rows())
