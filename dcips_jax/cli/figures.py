"""The figures by name, and writing each as PNG and PDF with the CSV behind it."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import polars as pl
from matplotlib.figure import Figure

from dcips_jax import plots
from dcips_jax.cli.runtime import progress_bar
from dcips_jax.errors import check_choice
from dcips_jax.gallery import findings, paper, softness
from dcips_jax.plots import searches, studies
from dcips_jax.tables.write import to_csv


class Recipe(NamedTuple):
    group: str
    table: Callable[[int], pl.DataFrame]  # From the seed.
    plot: Callable[[pl.DataFrame], Figure]


def _with_theory(plot: Callable[[pl.DataFrame, pl.DataFrame], Figure]) -> Callable[[pl.DataFrame], Figure]:
    return lambda table: plot(table.filter(source="simulation"), table.filter(source="theory"))


FIGURES = {
    "figure_1a": Recipe("paper", paper.as_published, plots.estimates),
    "figure_1b": Recipe("paper", paper.as_published, plots.mse),
    "figure_1a_theory": Recipe("paper", paper.with_theory, _with_theory(plots.estimates)),
    "figure_1b_theory": Recipe("paper", paper.with_theory, _with_theory(plots.mse)),
    "error_maps": Recipe("paper", paper.maps, plots.error_maps),
    "soft_curves": Recipe("search", softness.curves, searches.soft_curves),
    "temperature_error": Recipe("search", softness.temperature_error, searches.temperature_error),
    "best_lower": Recipe("search", softness.best_lower, searches.best_lower),
    "searched_mse": Recipe("search", softness.searched_mse, searches.searched_mse),
    "search_paths": Recipe("search", softness.paths, searches.paths),
    "when_it_wins": Recipe("when", findings.when_it_wins, studies.when_it_wins),
    "lists": Recipe("lists", findings.lists, studies.lists),
    "relative_mse": Recipe("compare", findings.suite, plots.relative_mse),
    "coverage": Recipe("compare", findings.suite, plots.coverage),
    "frontier": Recipe("compare", findings.frontier, studies.frontier),
}


def draw(names: list[str], everything: bool, out: Path, seed: int) -> None:
    for name in names:
        check_choice("figure", name, dict.fromkeys([*(recipe.group for recipe in FIGURES.values()), *FIGURES]))
    out.mkdir(parents=True, exist_ok=True)
    wanted = [name for name, recipe in FIGURES.items() if everything or name in names or recipe.group in names]
    with ThreadPoolExecutor(1) as painter:  # It draws one figure while the next is simulated.
        drawings = []
        for name in wanted:
            with progress_bar(name):
                drawings.append(painter.submit(_write, name, FIGURES[name].table(seed), out))
            while drawings and (drawings[0].done() or name == wanted[-1]):
                print(drawings.pop(0).result())


def _write(name: str, table: pl.DataFrame, out: Path) -> Path:
    # Eight digits hide the last bits, which depend on the order of summation.
    rounded = table.with_columns(pl.col(pl.Float64).round_sig_figs(8))
    (out / f"{name}.csv").write_text(to_csv(rounded), encoding="utf-8", newline="")
    figure = FIGURES[name].plot(table)
    figure.savefig(out / f"{name}.png", dpi=200)
    figure.savefig(out / f"{name}.pdf", dpi=200, metadata={"CreationDate": None})
    return out / f"{name}.png"
