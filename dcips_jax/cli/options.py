"""Arguments that several commands share."""

import enum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


class Format(enum.StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


_GRID = "a list (1,2,5,inf) or a log-spaced start:stop:count. Default 1:100:64."

StudyFile = Annotated[Path | None, Argument(metavar="[STUDY.toml]", help="Flags override it.", show_default=False)]
Repetitions = Annotated[int | None, Option(help="Simulated logs for each setting.")]
Rounds = Annotated[int | None, Option(help="Rounds in each log. Default 300.")]
Upper = Annotated[str | None, Option(metavar="GRID", help=f"Caps U: {_GRID}")]
Lower = Annotated[str | None, Option(metavar="GRID", help=f"L, for floors 1/L: {_GRID}")]
Seed = Annotated[int | None, Option(help="Default 0.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="A run folder to save to, resume from or extend.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]
ChunkSize = Annotated[int | None, Option(help="Repetitions in a unit of work; the result is the same.")]
Output = Annotated[Format, Option("--format", help="table is a summary for people; csv and json have every row.")]
