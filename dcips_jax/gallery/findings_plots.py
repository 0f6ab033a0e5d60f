"""Figures of the bundled studies. Their tables come from `gallery.findings`."""

import math

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dcips_jax.plots.style import (
    BLUE,
    GREEN,
    GREY,
    LEGEND_FONT_SIZE,
    LOWER_LABEL,
    ORANGE,
    PURPLE,
    RED,
    UPPER_LABEL,
    Curve,
    as_surface,
    canvas,
    cross_out,
    log_axes,
    shared_legend,
    split_by,
)
from dcips_jax.studies.results.marks import MARK

_SCENARIO_COLOURS = (BLUE, GREEN, PURPLE)
_REGION_COLOURS = ("#f4b79b", "#6baed6", "#c6dbef")
_LIST_CURVES = (
    Curve(column="unclipped", label="Unclipped", colour=RED),
    Curve(column="best_cips", label="cIPS, best $U$ in hindsight", colour=BLUE, linestyle="--"),
    Curve(column="best_dcips", label="dcIPS, best $(U, L)$ in hindsight", colour=ORANGE, linestyle="--"),
    Curve(column="dcips", label="dcIPS, constants from the log", colour=ORANGE),
    Curve(column="snips", label="Self-normalised by position", colour=GREEN),
    Curve(column="snips_whole", label="Self-normalised as a whole", colour=PURPLE),
    Curve(column="beta_ips", label="beta-IPS by position", colour=GREY),
)

_WORST_SHOWN = 30  # Larger worst cases are listed, so that the others stay apart.
_MARKERS = "osD^vPX"

_NO_CAP = 1000  # Where an infinite U is drawn.
_WHOLE_DISC = 900  # Square points, for all the logs.


def when_it_wins(table: pl.DataFrame) -> Figure:
    """Draw dcIPS against cIPS: a panel for each factor, a colour for each way that reward relates to the weight."""
    factors = split_by(table, "factor")
    figure, panels = canvas(len(factors), size=(3.5, 3.9), sharey=True)

    for axes, factor in zip(panels, factors, strict=True):
        scenarios = split_by(factor, "scenario")
        for rows, colour in zip(scenarios, _SCENARIO_COLOURS, strict=True):
            name = rows["scenario"][0]
            levels = rows["level"]
            axes.plot(levels, rows["free_over_cips"], "o-", color=colour, markersize=3, label=f"{name}: best $(U, L)$")
            axes.plot(levels, rows["equal_over_cips"], "--", color=colour, label=f"{name}: best $L = U$")

        axes.axhline(1, color=GREY, linewidth=0.8)
        log_axes(axes, "xy", xlabel=factor["factor"][0])

    panels[0].set_ylabel("MSE relative to the best cIPS")
    shared_legend(figure, panels[0], loc="outside upper center", ncols=3)
    return figure


def chosen_constants(table: pl.DataFrame) -> Figure:
    """Draw what each rule chose: a row of panels for each scenario, and a disc whose area is a share of the logs."""
    scenarios = split_by(table.with_columns(floor=1 / pl.col("lower")), "family")
    rule_count = table["estimator"].n_unique()
    figure, panels = canvas(rule_count, len(scenarios), size=(2.6, 1.95), sharey=True)

    by_panel = [rows for scenario in scenarios for rows in split_by(scenario, "estimator")]
    for axes, rows in zip(panels, by_panel, strict=True):
        first = rows.row(0, named=True)
        uppers = rows["upper"].clip(upper_bound=_NO_CAP)
        axes.scatter(uppers, rows["floor"], s=_WHOLE_DISC * rows["share"], color=BLUE, alpha=0.6, linewidths=0)
        axes.scatter(min(first["best_upper"], _NO_CAP), 1 / first["best_lower"], marker="*", s=90, color=RED)

        mark = "" if first["reliable"] else MARK
        log_axes(axes, xlim=(0.6, 2 * _NO_CAP), ylim=(-0.2, 1.2))
        axes.set_xticks([1, 10, 100, _NO_CAP], ["1", "10", "100", r"$\infty$"])
        axes.set_title(f"{first['estimator']}: {first['regret']:.1f}x{mark}", fontsize=LEGEND_FONT_SIZE + 1)

    for axes, scenario in zip(panels[::rule_count], scenarios, strict=True):
        axes.set_ylabel(f"{scenario['family'][0].capitalize()}\nFloor $1/L$")
    for axes in panels[-rule_count:]:
        axes.set_xlabel(UPPER_LABEL)

    handles = [
        Line2D([], [], marker="o", linestyle="", color=BLUE, alpha=0.6, label="Chosen, by the share of logs"),
        Line2D([], [], marker="*", linestyle="", color=RED, markersize=10, label="Best in hindsight"),
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=2, frameon=False, fontsize=LEGEND_FONT_SIZE)
    return figure


def less_biased(table: pl.DataFrame) -> Figure:
    """Map the bias of dcIPS over that of cIPS at the same U. Double clipping is less biased between -1 and 1."""
    scenarios = split_by(table.with_columns(ratio=1 + pl.col("lower_bias") / pl.col("upper_bias")), "scenario")
    figure, panels = canvas(len(scenarios), size=(3.4, 3.8), sharey=True)

    for axes, cells in zip(panels, scenarios, strict=True):
        uppers, lowers, ratios = as_surface(cells, "ratio")
        axes.contourf(uppers, lowers, ratios, levels=[-1, 0, 1], colors=_REGION_COLOURS, extend="min")
        axes.contour(uppers, lowers, ratios, levels=[0], colors="black", linewidths=1.2)
        axes.plot(uppers, uppers, color="black", linestyle=":", linewidth=1)
        log_axes(axes, "xy", title=cells["scenario"][0], xlabel=UPPER_LABEL)

    more, overshoots, undershoots = _REGION_COLOURS
    handles = [
        Patch(color=undershoots, label="Less biased, still too low"),
        Patch(color=overshoots, label="Less biased, too high"),
        Patch(color=more, label="More biased than cIPS"),
        Line2D([], [], color="black", linewidth=1.2, label="Zero bias"),
        Line2D([], [], color="black", linestyle=":", linewidth=1, label="$L = U$"),
    ]
    panels[0].set_ylabel(LOWER_LABEL)
    figure.legend(handles=handles, loc="outside upper center", ncols=5, frameon=False, fontsize=LEGEND_FONT_SIZE)
    return figure


def lists(table: pl.DataFrame) -> Figure:
    """Draw a panel for each kind of list. Dashed lines choose their constants in hindsight, solid ones from the log."""
    structures = split_by(table, "structure")
    figure, panels = canvas(len(structures), size=(3.6, 4.2))

    for axes, structure in zip(panels, structures, strict=True):
        for curve in _LIST_CURVES:
            axes.plot(
                structure["sharpness"],
                structure[curve.column],
                linestyle=curve.linestyle,
                marker=".",
                color=curve.colour,
                label=curve.label,
            )

        unreliable = structure.filter(~pl.col("unclipped_reliable"))
        cross_out(axes, unreliable["sharpness"], unreliable["unclipped"], label="Unreliable")
        log_axes(axes, "y", title=structure["structure"][0], xlabel="Sharpness of the logging policy")

    panels[0].set_ylabel("MSE relative to the best cIPS")
    with_crosses = max(panels, key=lambda axes: len(axes.collections))
    shared_legend(figure, with_crosses, loc="outside lower center", ncols=4)
    return figure


def frontier(table: pl.DataFrame) -> Figure:
    """Draw each estimator's average against its worst case. A line joins those that no other beats on both."""
    name = pl.col("estimator")
    is_reliable = pl.col("reliable").all().over(name)
    marked = table.with_columns(estimator=pl.when(is_reliable).then(name).otherwise(name + MARK))

    families = split_by(marked, "family")
    figure, panels = canvas(len(families), size=(3.9, 4.5))

    for axes, family in zip(panels, families, strict=True):
        _draw_family(axes, family.select("estimator", "average", "worst"))
        title = f"{family['family'][0]} ({family['scenarios'][0]} scenarios)"
        log_axes(axes, "xy", title=title, xlabel="Geometric mean of MSE / beta-IPS")

    panels[0].set_ylabel("Worst MSE / beta-IPS")
    shared_legend(figure, panels[0], loc="outside lower center", ncols=7)
    if not table["reliable"].all():
        figure.suptitle(f"{MARK} Unreliable in some scenarios, and probably worse than shown", size=LEGEND_FONT_SIZE)
    return figure


def _draw_family(axes: Axes, scores: pl.DataFrame) -> None:
    unbeaten = scores.sort("average").filter(pl.col("worst") == pl.col("worst").cum_min())
    axes.plot(unbeaten["average"], unbeaten["worst"], color=GREY, linewidth=0.8)

    listed = []
    for index, (name, average, worst) in enumerate(scores.rows()):
        height = worst
        if worst > _WORST_SHOWN:
            listed.append(f"↑ {name} at ({average:.1f}, {worst:,.0f})")
            height = math.nan  # The point is not drawn, but it keeps its entry in the legend.

        marker = _MARKERS[index % len(_MARKERS)]
        axes.plot(average, height, label=name, marker=marker, color=f"C{index}", linestyle="", markersize=7, alpha=0.85)

    for name, average, worst in unbeaten.rows():
        is_last = name == unbeaten.item(-1, 0)  # It has room on its right, and its neighbour may need that on its left.
        is_above = name == unbeaten.item(0, 0) and unbeaten.height > 2  # The second label would run into it.
        axes.annotate(
            name,
            xy=(average, worst),
            xytext=(4 if is_last else -4, 4 if is_above else -4),
            textcoords="offset points",
            ha="left" if is_last else "right",
            va="bottom" if is_above else "top",
            fontsize=9,
        )

    axes.text(0.03, 0.99, "\n".join(listed), transform=axes.transAxes, va="top", fontsize=9)
    axes.margins(0.2, 0.15)
