"""A comparison's tables and figures for a paper, as files in one folder."""

from pathlib import Path
from typing import TYPE_CHECKING

from dcips_jax import plots
from dcips_jax.cli.printing import save
from dcips_jax.errors import InputError, inform, warn

if TYPE_CHECKING:
    from dcips_jax import Result


def write_paper(result: "Result", folder: Path) -> None:
    """A figure that this result cannot give is left out, with a warning."""
    tables = {"mse.tex": result.to_latex(result.summary("mse")), "summary.tex": result.to_latex()}
    folder.mkdir(parents=True, exist_ok=True)
    for name, latex in tables.items():
        (folder / name).write_text(latex, encoding="utf-8")

    written = list(tables)
    for name, plot in {"decomposition.pdf": plots.decomposition, "error_cdf.pdf": plots.error_cdf}.items():
        try:
            save(plot(result), folder / name)
            written.append(name)
        except InputError as error:
            warn("not-drawn", f"{name} is not drawn. {error.text}")
    inform("written", f"{folder} has {', '.join(written)}.")
