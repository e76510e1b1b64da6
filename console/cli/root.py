"""The command group. A command's module is imported only when it is wanted."""

import importlib
import itertools
import signal
import sys
from typing import Any

import click

from console.cli import output
from console.cli.options import console_options, fleet_options, open_console
from console.cli.sections import SectionedGroup
from console.settings.resolve import HOW_TO_CONNECT, Settings
from console.support import files, text
from probes.errors import FleetError, InputError, describe

_MODULES = {
    "watch": ("status", "shards", "graphs", "where", "doctor"),
    "tenants": ("top", "tenants"),
    "rebalance": ("rebalance",),
    "repair": ("repair", "restart"),
    "snapshot": ("snapshot",),
    "size": ("size",),
    "drills": ("calibrate", "drill"),
    "sessions": ("demo", "record", "replay"),
    "record": ("events", "adopt"),
    "recover": ("recover",),
    "serve": ("serve",),
    "audit": ("audit",),
    "setup": ("context", "completion"),
}
_JOBS = {
    "See what is wrong": ("status", "shards", "graphs", "tenants", "top", "where", "events", "doctor", "serve"),
    "Back up and recover": ("snapshot", "recover", "restart"),
    "Move graphs": ("rebalance", "repair", "adopt"),
    "Plan capacity": ("size", "calibrate", "drill"),
    "Look back": ("audit", "record", "replay"),
    "Set up": ("demo", "context", "completion"),
}
_ELSEWHERE = {  # words that people try, and where that job is
    "backup": "To back up the fleet, run `fleetctl snapshot save --all -o DIR`.",
    "restore": "To restore a tenant, run `fleetctl snapshot restore`. For a dead shard, run `fleetctl recover`.",
    "verify": "To check the backups, run `fleetctl snapshot verify`.",
    "prune": "To delete old backups, run `fleetctl snapshot prune`.",
    "move": "To move graphs between shards, begin with `fleetctl rebalance plan`.",
}


def _refuse_empty_values(words: list[str]) -> None:
    """An unset shell variable leaves an empty value, and an option that is left out often means "everything"."""
    for before, word in itertools.pairwise(["", *words]):
        name, value = word.split("=", 1) if word.startswith("--") and "=" in word else (before, word)
        if not value.strip():
            what = f"the value after {name}" if name else "the first argument"
            raise InputError(f"{what} is empty, so nothing was done", "If it is a shell variable, see that it is set.")


class _Commands(SectionedGroup):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for names in _MODULES.values() for name in names]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        for module, names in _MODULES.items():
            if cmd_name in names:
                command: click.Command = getattr(importlib.import_module(f"console.cli.{module}"), cmd_name)
                return command
        if not ctx.resilient_parsing and (hint := _ELSEWHERE.get(cmd_name.lower().removesuffix("s"))):
            ctx.fail(f"there is no command '{cmd_name}'. {hint}")
        if not ctx.resilient_parsing and not cmd_name.startswith("-"):
            ctx.fail(text.clean(files.unknown(cmd_name, self.list_commands(ctx), "command")))
        return None

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:
            _refuse_empty_values(args)
        return super().parse_args(ctx, args)

    def main(self, *args: Any, **options: Any) -> Any:
        checking = "status" in sys.argv and "--check" in sys.argv  # a monitor would read 1 and 2 as the fleet's health
        try:
            sys.exit(super().main(*args, **options, standalone_mode=False))  # type: ignore[call-overload]
        except click.ClickException as error:
            error.show()
            cause, code = error.format_message(), error.exit_code
        except click.Abort:
            output.complain("Interrupted.")
            cause, code = "interrupted", 128 + signal.SIGINT
        except (FleetError, OSError, UnicodeError) as error:
            output.complain(describe(error))
            cause, code = describe(error), 2 if isinstance(error, InputError | UnicodeError) else 1
        if checking:  # a monitor shows only stdout
            output.write(f"UNKNOWN: {text.clean(' '.join(cause.split()))}".replace("|", "/"))
        sys.exit(3 if checking else code)


@click.group(
    cls=_Commands, jobs=_JOBS, invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(package_name="fleetctl")
@console_options
@fleet_options(lazy=True)
def fleetctl(settings: Any, **start: Any) -> None:
    """Watch, move and size a sharded epistemic-graph fleet.

    With no command, open the console. To try it with no fleet, run `fleetctl demo`.
    """
    if click.get_current_context().invoked_subcommand is None:
        resolved: Settings = settings()
        if resolved.configured or output.interactive():
            open_console(settings=resolved, flags=click.get_current_context().meta["flags"], **start)
        else:
            click.echo(HOW_TO_CONNECT)
