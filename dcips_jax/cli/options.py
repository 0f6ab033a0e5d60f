"""Arguments that several commands share."""

import enum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from dcips_jax.errors import check_choice


class Format(enum.StrEnum):
    """How a command prints its result."""

    table = "table"
    csv = "csv"
    json = "json"
    markdown = "markdown"
    latex = "latex"


class FigureKind(enum.StrEnum):
    """Each is a function of `dc.plots`."""

    result = "result"
    decomposition = "decomposition"
    error_cdf = "error_cdf"


def picture(path: Path | None) -> Path | None:
    """Refuse a picture of an unknown format, before any work is done."""
    if path is not None:
        check_choice("plot format", path.suffix.lower(), (".png", ".pdf", ".svg"))
    return path


_GRID = "a list (1,2,5,inf) or a log-spaced start:stop:count. Default 1:100:64."
_STUDY = "A TOML file, a bundled study's name, or a run folder. Flags override it."

StudyFile = Annotated[Path | None, Argument(metavar="[STUDY]", help=_STUDY, show_default=False)]
Run = Annotated[Path, Argument(metavar="RUN", help="A folder written by --out.")]
Imports = Annotated[
    list[str] | None,
    Option(
        "--import",
        metavar="FILE_OR_MODULE",
        help="Run this Python code, so that its estimators and environments can be named; repeatable.",
    ),
]

# What to simulate. A flag that is not given is None, so that the study's own value holds.
Repetitions = Annotated[int | None, Option(help="Simulated logs for each setting.")]
Precision = Annotated[
    float | None,
    Option(help="Run until every MSE is reliable and has this relative error, up to --repetitions or 10 million."),
]
Rounds = Annotated[int | None, Option(help="Rounds in each log. Default 300.")]
Upper = Annotated[str | None, Option(metavar="GRID", help=f"Caps U: {_GRID}")]
Lower = Annotated[str | None, Option(metavar="GRID", help=f"L, for floors 1/L: {_GRID}")]
Measures = Annotated[str | None, Option(metavar="NAMES", help="Of mae, overestimate, misrank, q95; or all.")]
KeepEstimates = Annotated[bool, Option("--keep-estimates", help="Save every log's estimates in the run folder.")]
Seed = Annotated[int | None, Option(help="Default 0.")]
Generator = Annotated[
    str | None, Option(metavar="default|fast", help="fast draws other logs of the linear bandit, sooner.")
]
Problems = Annotated[int | None, Option(help="Draw so many problems for each setting; each log has its own truth.")]
Prepare = Annotated[
    str | None, Option(metavar="NAMES", help="Do these to each whole log first: fit_rewards, fit_propensities.")
]

# Where to run it, and where the result goes.
Out = Annotated[Path | None, Option(metavar="DIR", help="A run folder to save to, resume from or extend.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Also draw the result: PNG, PDF or SVG.", callback=picture)]
Paper = Annotated[
    Path | None, Option(metavar="DIR", file_okay=False, help="Write a paper's two figures and two LaTeX tables here.")
]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
ChunkSize = Annotated[int | None, Option(help="Repetitions in a unit of work; the result is the same.")]
Output = Annotated[Format, Option("--format", help="table is a summary for people; the others have every row.")]
Summary = Annotated[
    bool, Option("--summary", help="Print and draw only each setting's best cell, or each estimator, in any --format.")
]
