"""The commands that simulate."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import dcips_jax as dc
from dcips_jax.cli import options
from dcips_jax.cli.options import Format
from dcips_jax.cli.runtime import enable_compilation_cache, progress_bar
from dcips_jax.errors import InputError


def sweep(
    study: options.StudyFile = None,
    upper: options.Upper = None,
    lower: options.Lower = None,
    estimator: Annotated[str | None, Option(metavar="NAME", help="Default dcips. Such as soft_dcips.")] = None,
    grid: Annotated[
        list[str] | None, Option(metavar="NAME=GRID", help="Another parameter's values; repeatable.")
    ] = None,
    measures: Annotated[str | None, Option(metavar="NAMES", help="Of mae, overestimate, misrank, q95; or all.")] = None,
    repetitions: options.Repetitions = None,
    precision: options.Precision = None,
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    generator: options.Generator = None,
    out: options.Out = None,
    plot: options.Plot = None,
    scheduler: options.Scheduler = None,
    chunk_size: options.ChunkSize = None,
    output: options.Output = Format.table,
) -> None:
    """Simulate the bias, variance and MSE of dcIPS, or another estimator, over a grid."""
    if bad := [entry for entry in grid or () if "=" not in entry]:
        raise InputError(f"--grid is {bad[0]!r}; give a parameter and its values, such as temperature=0.1,1.")
    axes = dict(entry.split("=", 1) for entry in grid or ())
    what = {"upper": upper, "lower": lower, "estimator": estimator, "grid": axes, "measures": measures}
    size = {"repetitions": repetitions, "precision": precision, "rounds": rounds, "seed": seed, "generator": generator}
    _run("sweep", study, output, plot, out=out, scheduler=scheduler, chunk_size=chunk_size, **what, **size)


def compare(
    study: options.StudyFile = None,
    estimators: Annotated[str | None, Option(metavar="NAMES", help="Such as snips,beta_ips,auto; or all.")] = None,
    lift: Annotated[bool, Option("--lift", help="Also judge the lift's interval and verdicts.")] = False,
    repetitions: options.Repetitions = None,
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    generator: options.Generator = None,
    out: options.Out = None,
    plot: options.Plot = None,
    scheduler: options.Scheduler = None,
    chunk_size: options.ChunkSize = None,
    output: options.Output = Format.table,
) -> None:
    """Compare estimators on the same logs; by default, on 30 scenarios."""
    what = {"estimators": estimators, "lift": lift or None}
    size = {"repetitions": repetitions, "rounds": rounds, "seed": seed, "generator": generator}
    _run("compare", study, output, plot, out=out, scheduler=scheduler, chunk_size=chunk_size, **what, **size)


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
    _run(
        "search",
        study,
        output,
        None,
        upper=upper,
        objective=objective,
        rounds=rounds,
        seed=seed,
        variant=variant,
        steps=steps,
    )


def tune(
    study: options.StudyFile = None,
    objective: Annotated[str, Option(metavar="mean|worst", help="Over the settings, of MSE relative to IPS.")] = "mean",
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    steps: Annotated[int, Option(help="Optimiser steps.")] = 100,
    output: options.Output = Format.table,
) -> None:
    """Find one U and L for all the settings of a study, or for logs like yours."""
    _run("tune", study, output, None, objective=objective, rounds=rounds, seed=seed, steps=steps)


def resume(
    run: options.RunFolder,
    repetitions: Annotated[int | None, Option(help="Extend the run to this many.")] = None,
    precision: options.Precision = None,
    scheduler: options.Scheduler = None,
    output: options.Output = Format.table,
) -> None:
    """Finish or extend a run folder, without its original command."""
    from dcips_jax.engine.folder import RunFolder

    command = RunFolder(run).read_manifest()["study"]["command"]
    if precision is not None and command != "sweep":
        raise InputError(f"--precision is for sweeps, and {run} is a comparison; give --repetitions.")
    size = {"repetitions": repetitions} | ({} if precision is None else {"precision": precision})
    _run(command, run, output, None, out=run, scheduler=scheduler, **size)


def plot(
    run: options.RunFolder,
    out: Annotated[Path, Option(metavar="FILE", help="PNG, PDF or SVG.", callback=options.picture)],
    measure: Annotated[str | None, Option(metavar="COLUMN", help="Default mse, or relative_mse.")] = None,
) -> None:
    """Draw a run folder, finished or not."""
    from dcips_jax.cli.printing import save

    save(dc.plots.result(dc.load(run, unfinished=True).table, measure), out)


def _run(command: str, study: Path | None, output: Format, picture: Path | None, **arguments: Any) -> None:
    from dcips_jax.cli.printing import save
    from dcips_jax.cli.summaries import show

    enable_compilation_cache()
    with progress_bar(command.capitalize()) as progress:
        result = getattr(dc, command)(study, **arguments, **({"progress": progress} if "out" in arguments else {}))
    show(result, output)
    if picture is not None:
        save(dc.plots.result(result.table), picture)
