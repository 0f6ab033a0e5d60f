"""How a command parses its flags and lays out its help."""

import collections
import sys
from typing import Any

from typer.core import TyperCommand


class Command(TyperCommand):
    """Says when a repeated flag overrides itself."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        *_, given = self.make_parser(ctx).parse_args(list(args))
        for parameter, count in collections.Counter(given).items():
            if count > 1 and not parameter.multiple:
                print(f"Warning: {parameter.opts[0]} takes one value, so only the last is used.", file=sys.stderr)
        return super().parse_args(ctx, args)


class GroupedHelp(Command):
    """Plain help, with the options under the headings of their panels."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = collections.defaultdict(list)
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                usual = "Arguments" if parameter.param_type_name == "argument" else "Help"
                groups[getattr(parameter, "rich_help_panel", None) or usual].append(record)
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records)
