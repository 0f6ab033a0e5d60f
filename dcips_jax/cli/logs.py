"""The commands for a user's own log."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import dcips_jax as dc
from dcips_jax.cli import options
from dcips_jax.cli.options import Format
from dcips_jax.cli.runtime import enable_compilation_cache, status_line
from dcips_jax.errors import InputError

_TARGET, _ROWS, _REPORT = "The target policy", "What a row is", "The report"
_COLUMNS, _LISTS, _ESTIMATORS = "Other columns and files", "Rankings and slates", "Estimators"


def _option(group: str, text: str, metavar: str | None = "NAME", *names: str) -> Any:
    return Option(*names, metavar=metavar, help=text, rich_help_panel=group, show_default=False)


def evaluate(
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Files, a folder, a glob, or - for standard input.")],
    target_column: Annotated[
        list[str] | None,
        _option(_TARGET, "Its propensity of the logged action; repeatable. Default target_propensity."),
    ] = None,
    target: Annotated[
        list[str] | None, _option(_TARGET, "Uniform, a table, or a file from vw -p; repeatable.", "uniform|FILE")
    ] = None,
    target_action_column: Annotated[
        list[str] | None, _option(_TARGET, "The action that it would have taken; repeatable.")
    ] = None,
    weight_column: Annotated[
        list[str] | None, _option(_TARGET, "Ready-made weights, in place of both propensities.")
    ] = None,
    actions: Annotated[int | None, _option(_TARGET, "How many actions a uniform target has.", "K")] = None,
    cluster_column: Annotated[str | None, _option(_ROWS, "The user, if users repeat.")] = None,
    segment_column: Annotated[str | None, _option(_ROWS, "Also give the lift within each of its values.")] = None,
    count_column: Annotated[str | None, _option(_ROWS, "How many identical rounds a row stands for.")] = None,
    sample_weight_column: Annotated[str | None, _option(_ROWS, "1 over the chance that the row was kept.")] = None,
    plot: Annotated[
        Path | None, _option(_REPORT, "Draw the lifts, estimates and weights: PNG, PDF or SVG.", "FILE")
    ] = None,
    confidence: Annotated[
        float, _option(_REPORT, "Of intervals, verdicts and the bound. Default 0.95.", "LEVEL")
    ] = 0.95,
    reward_bound: Annotated[
        str | None, _option(_REPORT, "The range of possible rewards; adds a lower bound.", "[LOW,]HIGH")
    ] = None,
    output: Annotated[
        Format, _option(_REPORT, "table, csv, json, markdown or latex. Default table.", "FORMAT", "--format")
    ] = Format.table,
    lift: Annotated[
        bool, _option(_REPORT, "Print the lifts, not the estimates, in csv, markdown or latex.", None, "--lift")
    ] = False,
    reward_column: Annotated[list[str] | None, _option(_COLUMNS, "Repeatable. Default reward or click.")] = None,
    logging_column: Annotated[
        str | None, _option(_COLUMNS, "Default logging_propensity, propensity_score or pscore.")
    ] = None,
    action_column: Annotated[str | None, _option(_COLUMNS, "Default action or item_id.")] = None,
    log_probabilities: Annotated[
        bool, _option(_COLUMNS, "The propensities are natural logarithms.", None, "--log-probabilities")
    ] = False,
    propensity_of: Annotated[
        str | None, _option(_COLUMNS, "The logging column is this action's chance in every row.", "ACTION")
    ] = None,
    target_propensity_of: Annotated[str | None, _option(_COLUMNS, "So is each target column.", "ACTION")] = None,
    densities: Annotated[
        bool, _option(_COLUMNS, "The propensities are densities of a continuous action.", None, "--densities")
    ] = False,
    decimal: Annotated[str | None, _option(_COLUMNS, "The decimal mark, if it is in doubt.", ".|,")] = None,
    encoding: Annotated[str | None, _option(_COLUMNS, "The code page, if not Unicode or Windows-1252.")] = None,
    list_column: Annotated[str | None, _option(_LISTS, "Groups rows into lists. Default list_id or slate_id.")] = None,
    position_column: Annotated[str | None, _option(_LISTS, "Default position or slot.")] = None,
    structure: Annotated[str | None, _option(_LISTS, "ranking, whole-list or slate.", "KIND")] = None,
    list_propensities: Annotated[
        str | None, _option(_LISTS, "whole, if each row repeats the whole list's.", "whole|each")
    ] = None,
    estimators: Annotated[
        str | None, _option(_ESTIMATORS, "Further rows, such as capped_snips,psis; or all.", "NAMES")
    ] = None,
    upper: Annotated[str | None, _option(_ESTIMATORS, "The cap. Default: chosen from the log.", "U")] = None,
    lower: Annotated[str | None, _option(_ESTIMATORS, "The floor is 1/L. Default: chosen from the log.", "L")] = None,
    predicted_column: Annotated[str | None, _option(_ESTIMATORS, "A model's reward for the logged action.")] = None,
    predicted_target_column: Annotated[
        str | None, _option(_ESTIMATORS, "The model's mean reward under the target.")
    ] = None,
    constant_model: Annotated[
        float | None, _option(_ESTIMATORS, "A reward model that always predicts this.", "REWARD")
    ] = None,
    slope_candidates: Annotated[str | None, _option(_ESTIMATORS, "Default 1,2,5,10,50,100,inf.", "GRID")] = None,
    subgaussian_lambda: Annotated[
        float | None, _option(_ESTIMATORS, "Default: from n and the mean of w^2.", "X")
    ] = None,
    smoothing_lambda: Annotated[float | None, _option(_ESTIMATORS, "Default 1/sqrt(n).", "X")] = None,
    switch_threshold: Annotated[float | None, _option(_ESTIMATORS, "Default sqrt(n).", "X")] = None,
    shrinkage_lambda: Annotated[float | None, _option(_ESTIMATORS, "Default n.", "X")] = None,
) -> None:
    """Say whether a new policy is better than the one that made a log, and by how much."""
    # Every other flag is a keyword of `dc.evaluate`, or names the column of a role.
    keywords = {name: value for name, value in locals().items() if name not in ("logs", "plot", "output", "lift")}
    roles = {name.removesuffix("_column"): keywords.pop(name) for name in list(keywords) if name.endswith("_column")}

    from dcips_jax.cli.report import draw, show_evaluation

    options.picture(plot)
    enable_compilation_cache()
    with status_line() as say:
        result = dc.evaluate(logs, columns=roles, progress=say, **keywords)
    show_evaluation(result, output, lift)
    if plot is not None:
        draw(result, plot)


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
