"""The figures by name, and writing each as PNG and PDF with the CSV behind it."""

import collections
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import polars as pl
from matplotlib.figure import Figure

from dcips_jax import plots
from dcips_jax.cli.runtime import progress_bar
from dcips_jax.errors import check_choice, without_notices
from dcips_jax.gallery import choices, findings, findings_plots, paper, softness, softness_plots
from dcips_jax.tables.write import to_csv

_DOTS_PER_INCH = 200
_CSV_DIGITS = 8  # This hides the last bits, which depend on the order of summation.


class Recipe(NamedTuple):
    """How one figure is made."""

    group: str  # A name that asks for it together with others.
    table: Callable[[int], pl.DataFrame]  # From the seed.
    plot: Callable[[pl.DataFrame], Figure]


def _with_theory(plot: Callable[[pl.DataFrame, pl.DataFrame], Figure]) -> Callable[[pl.DataFrame], Figure]:
    """Adapt a plot of a simulation and a theory to the one table that holds both."""

    def plot_both(table: pl.DataFrame) -> Figure:
        simulation = table.filter(source="simulation")
        theory = table.filter(source="theory")
        return plot(simulation, theory)

    return plot_both


FIGURES = {
    "figure_1a": Recipe(group="paper", table=paper.as_published, plot=plots.estimates),
    "figure_1b": Recipe(group="paper", table=paper.as_published, plot=plots.mse),
    "figure_1a_theory": Recipe(group="paper", table=paper.with_theory, plot=_with_theory(plots.estimates)),
    "figure_1b_theory": Recipe(group="paper", table=paper.with_theory, plot=_with_theory(plots.mse)),
    "error_maps": Recipe(group="paper", table=paper.maps, plot=plots.error_maps),
    "soft_curves": Recipe(group="search", table=softness.curves, plot=softness_plots.soft_curves),
    "temperature_error": Recipe(
        group="search", table=softness.temperature_error, plot=softness_plots.temperature_error
    ),
    "best_lower": Recipe(group="search", table=softness.best_lower, plot=softness_plots.best_lower),
    "searched_mse": Recipe(group="search", table=softness.searched_mse, plot=softness_plots.searched_mse),
    "search_paths": Recipe(group="search", table=softness.paths, plot=softness_plots.paths),
    "when_it_wins": Recipe(group="when", table=findings.when_it_wins, plot=findings_plots.when_it_wins),
    "less_biased": Recipe(group="when", table=findings.less_biased, plot=findings_plots.less_biased),
    "lists": Recipe(group="lists", table=findings.lists, plot=findings_plots.lists),
    "relative_mse": Recipe(group="compare", table=findings.suite, plot=plots.relative_mse),
    "coverage": Recipe(group="compare", table=findings.suite, plot=plots.coverage),
    "frontier": Recipe(group="compare", table=findings.frontier, plot=findings_plots.frontier),
    "decomposition": Recipe(group="compare", table=findings.factors, plot=plots.decomposition),
    "chosen_constants": Recipe(group="rules", table=choices.chosen_constants, plot=findings_plots.chosen_constants),
}


def draw(names: list[str], everything: bool, out: Path, seed: int) -> None:
    """Write the figures and groups that are named, or all of them, and print each one's path."""
    wanted = _chosen_figures(names, everything)
    out.mkdir(parents=True, exist_ok=True)

    # A second thread draws one figure while the next is simulated.
    drawings: collections.deque[Future[Path]] = collections.deque()
    with ThreadPoolExecutor(1) as painter:
        for name in wanted:
            with progress_bar(name), without_notices("unreliable"):  # The figures mark such values.
                table = FIGURES[name].table(seed)
            drawings.append(painter.submit(_write, name, table, out))

            while drawings and drawings[0].done():
                print(drawings.popleft().result())

        for drawing in drawings:
            print(drawing.result())


def _chosen_figures(names: list[str], everything: bool) -> list[str]:
    groups = dict.fromkeys(recipe.group for recipe in FIGURES.values())
    choices = groups | dict.fromkeys(FIGURES)
    for name in names:
        check_choice("figure", name, choices)

    if everything:
        return list(FIGURES)
    return [name for name, recipe in FIGURES.items() if name in names or recipe.group in names]


def _write(name: str, table: pl.DataFrame, out: Path) -> Path:
    rounded = table.with_columns(pl.col(pl.Float64).round_sig_figs(_CSV_DIGITS))
    (out / f"{name}.csv").write_text(to_csv(rounded), encoding="utf-8", newline="")

    figure = FIGURES[name].plot(table)
    png_path = out / f"{name}.png"
    figure.savefig(png_path, dpi=_DOTS_PER_INCH)

    # Without a date, the same seed gives the same bytes.
    figure.savefig(out / f"{name}.pdf", dpi=_DOTS_PER_INCH, metadata={"CreationDate": None})
    return png_path
