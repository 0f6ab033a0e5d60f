"""The commands that simulate. The docstring of each is its help, and each of its parameters is a flag."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

import dcips_jax as dc
from dcips_jax.cli import options
from dcips_jax.cli.cache import enable_compilation_cache
from dcips_jax.cli.options import FigureKind, Format
from dcips_jax.cli.runtime import progress_bar
from dcips_jax.errors import InputError, no_effect

_REPORTS_PROGRESS = ("sweep", "compare", "tune")
_SWITCHES = ("lift", "keep_estimates")  # Without the flag, the study decides.


def sweep(
    study: options.StudyFile = None,
    upper: options.Upper = None,
    lower: options.Lower = None,
    estimator: Annotated[str | None, Option(metavar="NAME", help="Default dcips. Such as soft_dcips.")] = None,
    grid: Annotated[
        list[str] | None, Option(metavar="NAME=GRID", help="Another parameter's values; repeatable.")
    ] = None,
    measures: options.Measures = None,
    repetitions: options.Repetitions = None,
    precision: options.Precision = None,
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    generator: options.Generator = None,
    problems: options.Problems = None,
    prepare: options.Prepare = None,
    keep_estimates: options.KeepEstimates = False,
    out: options.Out = None,
    plot: options.Plot = None,
    scheduler: options.Scheduler = None,
    chunk_size: options.ChunkSize = None,
    imports: options.Imports = None,
    output: options.Output = Format.table,
    summary: options.Summary = False,
) -> None:
    """Simulate the bias, variance and MSE of dcIPS, or another estimator, over a grid."""
    _run("sweep", locals(), grid=_parse_named("--grid", grid or [], example="temperature=0.1,1"))


def compare(
    study: options.StudyFile = None,
    estimators: Annotated[str | None, Option(metavar="NAMES", help="Such as snips,beta_ips,auto; or all.")] = None,
    lift: Annotated[bool, Option("--lift", help="Also judge the lift's interval and verdicts.")] = False,
    measures: options.Measures = None,
    confidence: Annotated[float | None, Option(metavar="LEVEL", help="Of the intervals. Default 0.95.")] = None,
    repetitions: options.Repetitions = None,
    precision: options.Precision = None,
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    generator: options.Generator = None,
    problems: options.Problems = None,
    prepare: options.Prepare = None,
    keep_estimates: options.KeepEstimates = False,
    out: options.Out = None,
    plot: options.Plot = None,
    paper: options.Paper = None,
    scheduler: options.Scheduler = None,
    chunk_size: options.ChunkSize = None,
    imports: options.Imports = None,
    output: options.Output = Format.table,
    summary: options.Summary = False,
) -> None:
    """Compare estimators on the same logs; by default, on 30 scenarios."""
    _run("compare", locals())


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
    imports: options.Imports = None,
    output: options.Output = Format.table,
) -> None:
    """Find the L that cancels the bias of each U, or minimises its MSE."""
    _run("search", locals())


def tune(
    study: options.StudyFile = None,
    objective: Annotated[str, Option(metavar="mean|worst", help="Over the settings, of MSE relative to IPS.")] = "mean",
    rounds: options.Rounds = None,
    seed: options.Seed = None,
    steps: Annotated[int | None, Option(help="Optimiser steps. Default 100, or 1,000 for a vector.")] = None,
    estimator: Annotated[str | None, Option(metavar="NAME", help="Default dcips. Such as capped_snips.")] = None,
    start: Annotated[
        list[str] | None, Option(metavar="NAME=X", help="A parameter, and its first value or vector; repeatable.")
    ] = None,
    bounds: Annotated[
        list[str] | None, Option(metavar="NAME=LOW,HIGH", help="Keep a parameter within these; repeatable.")
    ] = None,
    repetitions: options.Repetitions = None,
    problems: options.Problems = None,
    prepare: options.Prepare = None,
    batch_size: Annotated[int | None, Option(help="For a vector: each setting's logs in a step.")] = None,
    imports: options.Imports = None,
    output: options.Output = Format.table,
) -> None:
    """Find one U and L, or another estimator's constants, for all the settings of a study."""
    _run(
        "tune",
        locals(),
        start=_parse_numbers("--start", start, example="upper=2"),
        bounds=_parse_numbers("--bounds", bounds, example="upper=1,10"),
    )


def resume(
    run: options.Run,
    repetitions: Annotated[int | None, Option(help="Extend the run to this many.")] = None,
    precision: options.Precision = None,
    keep_estimates: options.KeepEstimates = False,
    scheduler: options.Scheduler = None,
    imports: options.Imports = None,
    output: options.Output = Format.table,
    summary: options.Summary = False,
) -> None:
    """Finish or extend a run folder, without its original command."""
    flags = dict(locals())
    folder = flags.pop("run")
    from dcips_jax.engine.folder import RunFolder

    _run(RunFolder(folder).read_manifest()["study"]["command"], flags, study=folder, out=folder)


def plot(
    run: options.Run,
    out: Annotated[Path | None, Option(metavar="FILE", help="PNG, PDF or SVG.", callback=options.picture)] = None,
    paper: options.Paper = None,
    kind: Annotated[FigureKind, Option(help="The other flags but --over are for result.")] = FigureKind.result,
    over: Annotated[str | None, Option(metavar="logs|settings", help="Of error_cdf. Default logs, if kept.")] = None,
    measure: Annotated[str | None, Option(metavar="COLUMN", help="Default mse, or relative_mse.")] = None,
    x: Annotated[str | None, Option("--x", metavar="COLUMN", help="What runs along the x axis.")] = None,
    lines: Annotated[str | None, Option(metavar="COLUMN", help="Each of its values gets a line.")] = None,
    rows: Annotated[str | None, Option(metavar="COLUMNS", help="Each of their values gets a row of panels.")] = None,
    columns: Annotated[str | None, Option(metavar="COLUMNS", help="Likewise, for columns of panels.")] = None,
    summary: Annotated[bool, Option("--summary", help="Draw the summary, in place of every cell.")] = False,
) -> None:
    """Draw a run folder, finished or not."""
    from dcips_jax.cli.paper import write_paper
    from dcips_jax.cli.printing import save

    if out is None and paper is None:
        raise InputError("Give --out FILE for one figure, or --paper DIR for a paper's figures and tables.")
    if kind is not FigureKind.result and any([measure, x, lines, rows, columns, summary]):
        raise InputError(f"--kind {kind} takes none of --measure, --x, --lines, --rows, --columns and --summary.")
    if kind is not FigureKind.error_cdf and over is not None:
        raise InputError("--over is for --kind error_cdf.")

    result = dc.load(run, unfinished=True)
    if paper is not None:
        write_paper(result, paper)
    if out is None:
        return

    if kind is FigureKind.decomposition:
        figure = dc.plots.decomposition(result)
    elif kind is FigureKind.error_cdf:
        figure = dc.plots.error_cdf(result, over=over)
    else:
        table = result.summary() if summary else result.table
        figure = dc.plots.result(table, measure, x=x, lines=lines, rows=_listed(rows), columns=_listed(columns))
    save(figure, out)


def _listed(names: str | None) -> list[str]:
    return [name.strip() for name in names.split(",")] if names else []


def _parse_named(flag: str, entries: list[str], example: str) -> dict[str, str]:
    """Return the values of each parameter, still as text, from entries such as `temperature=0.1,1`."""
    values_by_name = {}
    for entry in entries:
        if "=" not in entry:
            raise InputError(f"{flag} is {entry!r}; give a parameter and its values, such as {example}.")
        name, values = entry.split("=", 1)
        values_by_name[name] = values
    return values_by_name


def _parse_numbers(flag: str, entries: list[str] | None, example: str) -> dict[str, float | list[float]] | None:
    """Return each parameter's number, or its list of them."""
    if not entries:
        return None

    numbers_by_name: dict[str, float | list[float]] = {}
    for name, text in _parse_named(flag, entries, example).items():
        try:
            numbers = [float(number) for number in text.split(",")]
        except ValueError:
            raise InputError(f"{flag} gives {name} {text!r}; give numbers, such as {example}.") from None
        numbers_by_name[name] = numbers[0] if len(numbers) == 1 else numbers
    return numbers_by_name


def _run(command: str, flags: dict[str, Any], **parsed: object) -> None:
    """Call the public function of the command's name, and show its result.

    Each flag that is not for the command itself is a keyword of that function. `parsed` has those that must be read
    from text first.
    """
    arguments: dict[str, Any] = flags | parsed
    for name in _SWITCHES:
        if arguments.get(name) is False:
            del arguments[name]
    imports = arguments.pop("imports") or []
    output = arguments.pop("output")
    in_brief = arguments.pop("summary", False)
    picture = arguments.pop("plot", None)
    paper = arguments.pop("paper", None)
    if arguments.get("keep_estimates") and arguments["out"] is None and paper is None:
        no_effect("--keep-estimates", "nothing is saved without --out").announce()

    if arguments.get("scheduler"):
        import jax

        jax.config.update("jax_platforms", "cpu")  # Even opening a card takes some of its memory from a worker.

    enable_compilation_cache()
    from dcips_jax.cli.printing import save
    from dcips_jax.cli.summaries import show
    from dcips_jax.studies.spec import imported_code

    with imported_code.importing(imports), progress_bar(command.capitalize()) as progress:
        if command in _REPORTS_PROGRESS:
            arguments["progress"] = progress
        result = getattr(dc, command)(**arguments)

    show(result, output, in_brief=in_brief)
    if picture is not None:
        save(dc.plots.result(result.summary() if in_brief else result.table), picture)
    if paper is not None:
        from dcips_jax.cli.paper import write_paper

        write_paper(result, paper)
