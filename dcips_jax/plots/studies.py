"""Figures of the bundled studies."""

from typing import Any

import polars as pl
from matplotlib.figure import Figure

from dcips_jax.plots.style import BLUE, GREEN, GREY, ORANGE, PURPLE, canvas, log_axes

_WORST_SHOWN = 30  # Larger worst cases are listed, so that the others stay apart.
_MARKERS = "osD^vPX"


def when_it_wins(table: pl.DataFrame) -> Figure:
    """One panel for each factor, one colour for each way that reward relates to the weight."""
    factors = table.partition_by("factor", maintain_order=True)
    figure, panels = canvas(len(factors), size=(3.5, 3.9), sharey=True)
    for axes, factor in zip(panels, factors, strict=True):
        for curve, colour in zip(
            factor.partition_by("scenario", maintain_order=True), (BLUE, GREEN, PURPLE), strict=True
        ):
            name = curve["scenario"][0]
            axes.plot(
                curve["level"],
                curve["free_over_cips"],
                "o-",
                color=colour,
                markersize=3,
                label=f"{name}: best $(U, L)$",
            )
            axes.plot(curve["level"], curve["equal_over_cips"], "--", color=colour, label=f"{name}: best $L = U$")
        axes.axhline(1, color=GREY, linewidth=0.8)
        log_axes(axes, "xy", xlabel=factor["factor"][0])
    panels[0].set_ylabel("MSE relative to the best cIPS")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False, fontsize=9
    )
    return figure


def lists(table: pl.DataFrame) -> Figure:
    """Dashed lines have their constants chosen in hindsight; solid ones see only the log."""
    structures = table.partition_by("structure", maintain_order=True)
    figure, panels = canvas(len(structures), size=(3.6, 4.2))
    curves = {
        "best_cips": ("cIPS, best $U$ in hindsight", BLUE, "--"),
        "best_dcips": ("dcIPS, best $(U, L)$ in hindsight", ORANGE, "--"),
        "dcips": ("dcIPS, constants from the log", ORANGE, "-"),
        "snips": ("Self-normalised by position", GREEN, "-"),
        "snips_whole": ("Self-normalised as a whole", PURPLE, "-"),
        "beta_ips": ("beta-IPS by position", GREY, "-"),
    }
    for axes, structure in zip(panels, structures, strict=True):
        for column, (label, colour, style) in curves.items():
            axes.plot(
                structure["sharpness"],
                structure[column],
                linestyle=style,
                marker=".",
                color=colour,
                label=label,
            )
        log_axes(axes, "y", title=structure["structure"][0], xlabel="Sharpness of the logging policy")
    panels[0].set_ylabel("MSE relative to the unclipped estimator")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    return figure


def frontier(table: pl.DataFrame) -> Figure:
    """Average against worst case. The line joins the estimators that no other beats on both."""
    families = table.partition_by("family", maintain_order=True)
    figure, panels = canvas(len(families), size=(3.9, 4.5))
    for axes, family in zip(panels, families, strict=True):
        best = family.sort("average").filter(pl.col("worst") == pl.col("worst").cum_min())
        axes.plot(best["average"], best["worst"], color=GREY, linewidth=0.8)
        for index, row in enumerate(family.iter_rows(named=True)):
            style: dict[str, Any] = {"marker": _MARKERS[index % len(_MARKERS)], "color": f"C{index}", "linestyle": ""}
            height = row["worst"] if row["worst"] <= _WORST_SHOWN else float("nan")
            axes.plot(row["average"], height, label=row["estimator"], markersize=7, alpha=0.85, **style)

        for name, average, worst in best.select("estimator", "average", "worst").rows():
            axes.annotate(
                name, (average, worst), (-4, -4), textcoords="offset points", ha="right", va="top", fontsize=9
            )
        above = family.filter(pl.col("worst") > _WORST_SHOWN).select("estimator", "average", "worst").rows()
        listed = "\n".join(f"↑ {name} at ({average:.1f}, {worst:,.0f})" for name, average, worst in above)
        axes.text(0.03, 0.99, listed, transform=axes.transAxes, va="top", fontsize=9)
        axes.margins(0.2, 0.15)
        title = f"{family['family'][0]} ({family['scenarios'][0]} scenarios)"
        log_axes(axes, "xy", title=title, xlabel="Geometric mean of MSE / beta-IPS")
    panels[0].set_ylabel("Worst MSE / beta-IPS")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False, fontsize=9
    )
    return figure
