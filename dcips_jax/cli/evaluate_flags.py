"""The flags of `dcips evaluate`. Those of the columns and of the estimators follow from their own records."""

import dataclasses
import inspect
from pathlib import Path
from typing import Annotated

from typer import Option

from dcips_jax.cli.options import Format
from dcips_jax.estimators.parameters import EVALUATE_PARAMETERS, Form
from dcips_jax.logs.schema.roles import NAMED_ROLES, HelpPanel

_REPORT = "The report"
_PANELS = (HelpPanel.TARGET, HelpPanel.ROWS, _REPORT, HelpPanel.COLUMNS, HelpPanel.LISTS, HelpPanel.ESTIMATORS)


@dataclasses.dataclass(frozen=True)
class Flag:
    keyword: str  # Its name, with underscores for dashes.
    help: str
    panel: str
    kind: type = str
    metavar: str | None = None
    default: object = None

    def as_parameter(self) -> inspect.Parameter:
        """Typer makes a command's flags from the parameters of its function."""
        name = "--" + self.keyword.replace("_", "-")
        option = Option(name, metavar=self.metavar, help=self.help, rich_help_panel=self.panel, show_default=False)
        annotation = Annotated[self.kind, option]  # type: ignore[name-defined]
        return inspect.Parameter(
            self.keyword, inspect.Parameter.KEYWORD_ONLY, default=self.default, annotation=annotation
        )


# The command itself reads the first three. The rest are keywords of `dc.evaluate`.
_OTHER_FLAGS = (
    Flag("plot", "Draw the lifts, estimates and weights: PNG, PDF or SVG.", _REPORT, kind=Path, metavar="FILE"),
    Flag(
        "format",
        "table, csv, json, markdown or latex. Default table.",
        _REPORT,
        kind=Format,
        metavar="FORMAT",
        default=Format.table,
    ),
    Flag("lift", "Print the lifts, not the estimates, in csv, markdown or latex.", _REPORT, kind=bool, default=False),
    Flag("lower_is_better", "This reward column is a cost; repeatable.", _REPORT, kind=list[str], metavar="METRIC"),
    Flag("confidence", "Of intervals, verdicts and the bound. Default 0.95.", _REPORT, kind=float, metavar="LEVEL"),
    Flag(
        "sequential", "Allow for any number of looks; tightest near this size.", _REPORT, kind=float, metavar="ROUNDS"
    ),
    Flag("reward_bound", "The range of possible rewards; adds a lower bound.", _REPORT, metavar="[LOW,]HIGH"),
    Flag(
        "target",
        "Uniform, a table, or a file from vw -p; repeatable.",
        HelpPanel.TARGET,
        kind=list[str],
        metavar="uniform|FILE",
    ),
    Flag(
        "always", "The target always takes this action; repeatable.", HelpPanel.TARGET, kind=list[str], metavar="ACTION"
    ),
    Flag("actions", "How many actions a uniform target has.", HelpPanel.TARGET, kind=int, metavar="K"),
    Flag("log_probabilities", "The propensities are natural logarithms.", HelpPanel.COLUMNS, kind=bool, default=False),
    Flag("propensity", "An even split, in place of a logging column.", HelpPanel.COLUMNS, metavar="1/K"),
    Flag(
        "propensity_of",
        "The logging column is this action's propensity in every row.",
        HelpPanel.COLUMNS,
        metavar="ACTION",
    ),
    Flag("target_propensity_of", "So is each target column.", HelpPanel.COLUMNS, metavar="ACTION"),
    Flag(
        "densities",
        "The propensities are densities of a continuous action.",
        HelpPanel.COLUMNS,
        kind=bool,
        default=False,
    ),
    Flag("decimal", "The decimal mark, if it is in doubt.", HelpPanel.COLUMNS, metavar=".|,"),
    Flag("encoding", "The code page, if not Unicode or Windows-1252.", HelpPanel.COLUMNS, metavar="NAME"),
    Flag("structure", "ranking, whole-list or slate.", HelpPanel.LISTS, metavar="KIND"),
    Flag("list_propensities", "whole, if each row repeats the whole list's.", HelpPanel.LISTS, metavar="whole|each"),
    Flag(
        "constant_model",
        "A reward model that always predicts this.",
        HelpPanel.ESTIMATORS,
        kind=float,
        metavar="REWARD",
    ),
    Flag("estimators", "Further rows, such as capped_snips,psis; or all.", HelpPanel.ESTIMATORS, metavar="NAMES"),
)


def evaluate_flags() -> list[Flag]:
    """In the order of the help."""
    flags = []
    for role in NAMED_ROLES:
        kind: type = list[str] if role.is_repeatable else str
        flags.append(Flag(role.option_name, role.help, role.panel, kind=kind, metavar="NAME"))
    flags += _OTHER_FLAGS
    for parameter in EVALUATE_PARAMETERS:
        meaning = parameter.value
        kind = float if meaning.form is Form.NUMBER else str
        flags.append(Flag(parameter.keyword, meaning.help, HelpPanel.ESTIMATORS, kind=kind, metavar=meaning.form.value))
    return sorted(flags, key=lambda flag: _PANELS.index(flag.panel))
