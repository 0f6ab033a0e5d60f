"""How a command parses its flags and lays out its help."""

import collections
from typing import TYPE_CHECKING

from typer.core import TyperCommand

from dcips_jax.errors import warn

if TYPE_CHECKING:
    from typer._click.core import Context
    from typer._click.formatting import HelpFormatter


class Command(TyperCommand):
    """A command that warns when a repeated flag overrides itself."""

    def parse_args(self, ctx: "Context", args: list[str]) -> list[str]:
        # The parser consumes the list that it is given, so this first pass works on a copy.
        _, _, given = self.make_parser(ctx).parse_args(list(args))

        for parameter, count in collections.Counter(given).items():
            if count > 1 and not parameter.multiple:
                warn("repeated-flag", f"{parameter.opts[0]} takes one value, so only the last is used.")
        return super().parse_args(ctx, args)


class GroupedHelp(Command):
    """A command whose plain help has the options under the headings of their panels."""

    def format_options(self, ctx: "Context", formatter: "HelpFormatter") -> None:
        entries_by_heading = collections.defaultdict(list)
        for parameter in self.get_params(ctx):
            entry = parameter.get_help_record(ctx)
            if entry is None:
                continue

            default_heading = "Arguments" if parameter.param_type_name == "argument" else "Help"
            heading = getattr(parameter, "rich_help_panel", None) or default_heading
            entries_by_heading[heading].append(entry)

        for heading, entries in entries_by_heading.items():
            with formatter.section(heading):
                formatter.write_dl(entries)
