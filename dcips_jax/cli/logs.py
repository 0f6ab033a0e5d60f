"""The commands for a user's own log."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dcips_jax as dc
from dcips_jax.cli import options
from dcips_jax.cli.options import Format
from dcips_jax.cli.runtime import enable_compilation_cache
from dcips_jax.errors import InputError, check_choice


def _column(text: str) -> Any:
    return Option(metavar="NAME", help=text)


def evaluate(
    log: Annotated[Path, Argument(metavar="LOG", help="CSV, TSV, JSON Lines or Parquet; gzipped or not.")],
    upper: Annotated[str | None, Option(metavar="U", help="The cap. Default: chosen from the log.")] = None,
    lower: Annotated[str | None, Option(metavar="L", help="The floor is 1/L. Default: chosen from the log.")] = None,
    target: Annotated[
        str | None,
        Option(metavar="uniform|TABLE", help="The target policy, if the log has no column for it."),
    ] = None,
    actions: Annotated[int | None, Option(metavar="K", help="How many actions a uniform target has.")] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the estimates and weights: PNG, PDF or SVG.")
    ] = None,
    confidence: Annotated[float, Option(help="Of the intervals and the lower bound.")] = 0.95,
    reward_bound: Annotated[float | None, Option(help="The largest possible reward; adds a lower bound.")] = None,
    output: options.Output = Format.table,
    reward_column: Annotated[str | None, _column("Default reward or click.")] = None,
    logging_column: Annotated[str | None, _column("Default logging_propensity, propensity_score or pscore.")] = None,
    target_column: Annotated[str | None, _column("Default target_propensity.")] = None,
    weight_column: Annotated[str | None, _column("Ready-made weights, in place of both propensities.")] = None,
    action_column: Annotated[str | None, _column("Default action or item_id.")] = None,
    position_column: Annotated[str | None, _column("Default position or slot.")] = None,
    list_column: Annotated[str | None, _column("Groups rows into lists. Default list_id or slate_id.")] = None,
    structure: Annotated[str | None, Option(metavar="ranking|whole-list|slate", help="What a list is.")] = None,
    predicted_column: Annotated[str | None, _column("A model's reward for the logged action.")] = None,
    predicted_target_column: Annotated[str | None, _column("The model's mean reward under the target.")] = None,
    constant_model: Annotated[float | None, Option(help="A reward model that always predicts this.")] = None,
    slope_candidates: Annotated[str | None, Option(metavar="GRID", help="Default 1,2,5,10,50,100,inf.")] = None,
    subgaussian_lambda: Annotated[float | None, Option(help="Default: from n and the mean of w^2.")] = None,
    smoothing_lambda: Annotated[float | None, Option(help="Default 1/sqrt(n).")] = None,
    switch_threshold: Annotated[float | None, Option(help="Default sqrt(n).")] = None,
    shrinkage_lambda: Annotated[float | None, Option(help="Default n.")] = None,
    decimal: Annotated[str | None, Option(metavar=".|,", help="The decimal mark, if it is in doubt.")] = None,
    encoding: Annotated[str | None, Option(help="The code page, if not Unicode or Windows-1252.")] = None,
) -> None:
    """Estimate a new policy's reward from a log, and say whether to trust it."""
    from dcips_jax.cli.summaries import show_evaluation

    if plot is not None:
        check_choice("plot format", plot.suffix.lower(), (".png", ".pdf", ".svg"))
    enable_compilation_cache()
    result = dc.evaluate(
        log,
        upper=upper,
        lower=lower,
        target=target,
        actions=actions,
        columns={
            "reward": reward_column,
            "logging": logging_column,
            "target": target_column,
            "weight": weight_column,
            "action": action_column,
            "position": position_column,
            "list": list_column,
            "predicted": predicted_column,
            "predicted_target": predicted_target_column,
        },
        structure=structure,
        constant_model=constant_model,
        confidence=confidence,
        reward_bound=reward_bound,
        slope_candidates=slope_candidates,
        subgaussian_lambda=subgaussian_lambda,
        smoothing_lambda=smoothing_lambda,
        switch_threshold=switch_threshold,
        shrinkage_lambda=shrinkage_lambda,
        decimal=decimal,
        encoding=encoding,
    )
    show_evaluation(result, output)
    if plot is not None:
        _plot(result, plot)


def _plot(result: "dc.Evaluation", path: Path) -> None:
    from dcips_jax.plots.evaluation import overview

    facts = result.diagnostics
    widest = max(value for value in (facts["max_weight"], facts["upper"], 2) if value < float("inf"))
    caps = f"1:{1.2 * widest}:48"
    floors = f"1:{max(100, min(facts['lower'], 1e4))}:48"
    curves = result.path(caps), result.path(caps, facts["lower"])
    figure = overview(result.table, *curves, result.surface(caps, floors), result.histogram(), facts["zero_weights"])
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=150)


def example(
    file: Annotated[Path, Argument(help="The CSV file to create.")] = Path("example.csv"),
    rows: Annotated[int, Option(help="How many rows.")] = 2000,
    seed: int = 0,
) -> None:
    """Write a small generated log, to try `dcips evaluate` on."""
    from dcips_jax.logs.example import TARGET_VALUE, example_log

    if file.exists():
        raise InputError(f"{file} already exists; give another name.")
    file.write_text(example_log(rows, seed).write_csv(), newline="")
    print(f"Wrote {file}. The target policy's true value is {TARGET_VALUE:.4f}.", file=sys.stderr)
