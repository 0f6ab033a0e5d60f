"""The commands that simulate, and the application that holds all commands."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import dcips_jax as dc
from dcips_jax.cli import logs, options
from dcips_jax.cli.options import Format
from dcips_jax.cli.runtime import enable_compilation_cache, progress_bar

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


@app.command()
def sweep(
    study: options.StudyFile = None,
    repetitions: options.Repetitions = None,
    rounds: options.Rounds = None,
    upper: options.Upper = None,
    lower: options.Lower = None,
    seed: options.Seed = None,
    out: options.Out = None,
    scheduler: options.Scheduler = None,
    chunk_size: options.ChunkSize = None,
    output: options.Output = Format.table,
) -> None:
    """Simulate the bias, variance and MSE of dcIPS over a (U, L) grid."""
    from dcips_jax.cli.summaries import show

    enable_compilation_cache()
    with progress_bar("Sweeping") as progress:
        result = dc.sweep(
            study,
            upper=upper,
            lower=lower,
            repetitions=repetitions,
            rounds=rounds,
            seed=seed,
            out=out,
            scheduler=scheduler,
            chunk_size=chunk_size,
            progress=progress,
        )
    show(result, output)


@app.command()
def search(
    study: options.StudyFile = None,
    upper: options.Upper = None,
    objective: Annotated[
        str, Option(metavar="bias|mse|joint", help="joint also moves U, starting from --upper or 2.")
    ] = "bias",
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    variant: Annotated[str, Option(metavar="log|softplus|saturating", help="The soft clip.")] = "log",
    steps: Annotated[int, Option(help="Optimiser steps.")] = 300,
    output: options.Output = Format.table,
) -> None:
    """Find the L that cancels the bias of each U, or minimises its MSE."""
    from dcips_jax.cli.summaries import show

    enable_compilation_cache()
    with progress_bar("Searching"):
        result = dc.search(
            study, upper=upper, objective=objective, rounds=rounds, seed=seed, variant=variant, steps=steps
        )
    show(result, output)


@app.command()
def compare(
    study: options.StudyFile = None,
    estimators: Annotated[str | None, Option(metavar="NAMES", help="Such as snips,beta_ips,auto.")] = None,
    repetitions: options.Repetitions = None,
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    out: options.Out = None,
    scheduler: options.Scheduler = None,
    chunk_size: options.ChunkSize = None,
    output: options.Output = Format.table,
) -> None:
    """Compare estimators on the same logs; by default, on 30 scenarios."""
    from dcips_jax.cli.summaries import show

    enable_compilation_cache()
    with progress_bar("Comparing") as progress:
        result = dc.compare(
            study,
            estimators=estimators,
            repetitions=repetitions,
            rounds=rounds,
            seed=seed,
            out=out,
            scheduler=scheduler,
            chunk_size=chunk_size,
            progress=progress,
        )
    show(result, output)


app.command()(logs.evaluate)
app.command()(logs.example)


@app.command()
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

    enable_compilation_cache()
    draw(names or ["paper"], everything, out, seed)
