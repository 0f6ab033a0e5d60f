"""The application that holds all commands."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import dcips_jax as dc
from dcips_jax.cli import logs, studies
from dcips_jax.cli.cache import enable_compilation_cache
from dcips_jax.cli.commands import Command, GroupedHelp
from dcips_jax.errors import warn

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"dcips-jax {dc.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Double-clipped off-policy evaluation: simulate it, tune it, and use it on your own logs."""


# The help lists the commands in this order.
app.command(cls=GroupedHelp)(logs.evaluate)
app.command(cls=Command)(logs.example)
app.command(cls=Command)(studies.sweep)
app.command(cls=Command)(studies.compare)
app.command(cls=Command)(studies.search)
app.command(cls=Command)(studies.tune)
app.command(cls=Command)(studies.resume)
app.command(cls=Command)(studies.plot)


@app.command(cls=Command)
def figures(
    names: Annotated[
        list[str] | None,
        Argument(help="Figures or groups: paper (the default), search, when, lists, compare.", show_default=False),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write PNG, PDF and CSV files.")] = Path("figures"),
    everything: Annotated[bool, Option("--all", help="Draw every figure; this takes some minutes.")] = False,
    seed: Annotated[int, Option(help="The same seed gives the same figures.")] = 0,
) -> None:
    """Draw the paper's figures, or the others in the manual."""
    from dcips_jax.cli.figures import draw

    if names and everything:
        warn("no-effect", "the names have no effect: --all draws every figure.")

    enable_compilation_cache()
    draw(names or ["paper"], everything, out, seed)
