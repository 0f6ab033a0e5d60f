"""The commands that simulate. The docstring of each is its help, and each of its parameters is a flag."""

from pathlib import Path
from typing import Annotated

from typer import Option

import dcips_jax as dc
from dcips_jax.cli import options
from dcips_jax.cli.cache import enable_compilation_cache
from dcips_jax.cli.options import Format
from dcips_jax.cli.runtime import progress_bar
from dcips_jax.errors import InputError

_REPORTS_PROGRESS = ("sweep", "compare")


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
    result = _run(
        "sweep",
        study,
        upper=upper,
        lower=lower,
        estimator=estimator,
        grid=_parse_grid(grid or []),
        measures=measures,
        repetitions=repetitions,
        precision=precision,
        rounds=rounds,
        seed=seed,
        generator=generator,
        out=out,
        scheduler=scheduler,
        chunk_size=chunk_size,
    )
    _present(result, output, plot)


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
    result = _run(
        "compare",
        study,
        estimators=estimators,
        lift=lift or None,  # Without the flag, the study decides.
        repetitions=repetitions,
        rounds=rounds,
        seed=seed,
        generator=generator,
        out=out,
        scheduler=scheduler,
        chunk_size=chunk_size,
    )
    _present(result, output, plot)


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
    result = _run(
        "search",
        study,
        upper=upper,
        objective=objective,
        rounds=rounds,
        seed=seed,
        variant=variant,
        steps=steps,
    )
    _present(result, output)


def tune(
    study: options.StudyFile = None,
    objective: Annotated[str, Option(metavar="mean|worst", help="Over the settings, of MSE relative to IPS.")] = "mean",
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    steps: Annotated[int, Option(help="Optimiser steps.")] = 100,
    output: options.Output = Format.table,
) -> None:
    """Find one U and L for all the settings of a study, or for logs like yours."""
    result = _run("tune", study, objective=objective, rounds=rounds, seed=seed, steps=steps)
    _present(result, output)


def resume(
    run: options.Run,
    repetitions: Annotated[int | None, Option(help="Extend the run to this many.")] = None,
    precision: options.Precision = None,
    scheduler: options.Scheduler = None,
    output: options.Output = Format.table,
) -> None:
    """Finish or extend a run folder, without its original command."""
    from dcips_jax.engine.folder import RunFolder

    manifest = RunFolder(run).read_manifest()
    command = manifest["study"]["command"]

    size: dict[str, float | None] = {"repetitions": repetitions}
    if precision is not None:
        if command != "sweep":
            raise InputError(f"--precision is for sweeps, and {run} is a comparison; give --repetitions.")
        size["precision"] = precision

    result = _run(command, run, out=run, scheduler=scheduler, **size)
    _present(result, output)


def plot(
    run: options.Run,
    out: Annotated[Path, Option(metavar="FILE", help="PNG, PDF or SVG.", callback=options.picture)],
    measure: Annotated[str | None, Option(metavar="COLUMN", help="Default mse, or relative_mse.")] = None,
) -> None:
    """Draw a run folder, finished or not."""
    from dcips_jax.cli.printing import save

    table = dc.load(run, unfinished=True).table
    save(dc.plots.result(table, measure), out)


def _parse_grid(entries: list[str]) -> dict[str, str]:
    """Return the values of each parameter, still as text, from entries such as `temperature=0.1,1`."""
    values_by_name = {}
    for entry in entries:
        if "=" not in entry:
            raise InputError(f"--grid is {entry!r}; give a parameter and its values, such as temperature=0.1,1.")
        name, values = entry.split("=", 1)
        values_by_name[name] = values
    return values_by_name


def _run(command: str, study: Path | None, **arguments: object) -> "dc.Result":
    """Call the public function that has the command's name, under a progress bar."""
    enable_compilation_cache()

    with progress_bar(command.capitalize()) as progress:
        if command in _REPORTS_PROGRESS:
            arguments["progress"] = progress
        function = getattr(dc, command)
        return function(study, **arguments)


def _present(result: "dc.Result", output: Format, picture: Path | None = None) -> None:
    from dcips_jax.cli.printing import save
    from dcips_jax.cli.summaries import show

    show(result, output)
    if picture is not None:
        save(dc.plots.result(result.table), picture)
