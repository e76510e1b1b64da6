"""Help in sections, so that a command or a flag can be found by the job that it is for."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import click

Sections = Mapping[str, Sequence[str]]  # by title, the names of commands or flags
OF_THE_FLEET = "Which fleet"


class FleetOption(click.Option):
    """One of the flags that every command has."""


class SectionedCommand(click.Command):
    """Any flag that no section names comes first, and those that name a fleet come last."""

    flags: Sections = MappingProxyType({})

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        titles = {flag: title for title, flags in self.flags.items() for flag in flags}
        sections: dict[str, list[tuple[str, str]]] = {title: [] for title in ("Options", *self.flags, OF_THE_FLEET)}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                default = OF_THE_FLEET if isinstance(option, FleetOption) else "Options"
                sections[titles.get(option.opts[0], default)].append(record)
        for title, records in sections.items():
            if records:
                with formatter.section(title):
                    formatter.write_dl(records)


def with_flags_in(sections: Sections) -> type[SectionedCommand]:
    return type("Command", (SectionedCommand,), {"flags": sections})


class SectionedGroup(SectionedCommand, click.Group):
    def __init__(self, *args: Any, jobs: Sections | None = None, flags: Sections | None = None, **options: Any) -> None:
        """`jobs` are the sections of its commands, and `flags` those of their flags."""
        super().__init__(*args, **options)
        self.jobs = jobs or {}
        self.command_class = with_flags_in(flags or {})

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        others = [name for name in self.list_commands(ctx) if all(name not in names for names in self.jobs.values())]
        for title, names in {**self.jobs, "Commands": others}.items():
            commands = {name: command for name in names if (command := self.get_command(ctx, name))}
            if commands:
                with formatter.section(title):
                    formatter.write_dl([(name, command.get_short_help_str(1000)) for name, command in commands.items()])
        super().format_options(ctx, formatter)
