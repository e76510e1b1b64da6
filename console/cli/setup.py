"""context and completion."""

import os
import re
from typing import Any

import click
from click.shell_completion import get_completion_class

from console.cli import output
from console.cli.options import complete_context, json_option, pairs
from console.cli.sections import SectionedCommand, SectionedGroup
from console.settings import config, paths, readers
from console.settings.resolve import require_sound, resolve
from console.support import typed_path
from console.support.command import Command
from console.support.places import BucketUrl
from probes import web
from probes.errors import InputError


@click.group(cls=SectionedGroup, invoke_without_command=True)
@json_option
@click.pass_context
def context(ctx: click.Context, as_json: bool) -> None:
    """Add, list, switch between and remove named fleets."""
    if ctx.invoked_subcommand is None:
        ctx.invoke(list_command, as_json=as_json)


@context.command("list")
@json_option
def list_command(as_json: bool) -> None:
    """The contexts in the config file."""
    book = config.load()
    rows = [
        {
            "name": name,
            "current": name == book.current,
            "production": values.get("production", False),
            "read_only": values.get("read_only", False),
            "endpoints": values.get("endpoints", ()),
            **{key: web.redact(values[key]) if key in values else None for key in ("gateway", "prometheus")},
        }
        for name, values in book.contexts.items()
    ]
    if as_json:
        output.emit_json({"current": book.current, "contexts": rows})
    elif rows:
        cells = []
        for name, values in book.contexts.items():
            star = "*" if name == book.current else ""
            cells.append((star, name, *config.describe(values)))
        output.table(("", "name", "marks", "sources"), cells)
    else:
        output.note("There are no contexts yet. Add one: fleetctl context add NAME --gateway URL")


@context.command()
@click.argument("name")
@click.option("--endpoints", metavar="LIST")
@click.option("--gateway", metavar="URL")
@click.option("--prometheus", metavar="URL")
@click.option("--secret-file", metavar="PATH", help="A file that holds the engines' secret.")
@click.option("--secret-command", metavar="COMMAND", help="A command that prints it.")
@click.option("--token-file", metavar="PATH", help="A file that holds the gateway's bearer token.")
@click.option("--ca-file", metavar="PATH")
@click.option("--backup-dir", metavar="DIR", help="Where its backups are, so that a stale one is a finding.")
@click.option(
    "--dial", multiple=True, metavar="ENDPOINT=ADDRESS", help="Where to connect for a shard, such as a tunnel."
)
@click.option("--production", is_flag=True, help="Label it, and ask for its name before a change.")
@click.option("--read-only", is_flag=True, help="Refuse every change.")
@click.option("--set", "more", multiple=True, metavar="KEY=VALUE", help="Any other key of a context.")
def add(name: str, dial: tuple[str, ...], more: tuple[str, ...], **given: Any) -> None:
    """Add a context. The first becomes the current one."""
    book = config.load()
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(f"'{name}' is not a context name", "Use letters, digits, dots, dashes and underscores.")
    if name in book.contexts:
        raise InputError(f"the context {name} exists", f"Edit it in {paths.config_path()}.")
    values = {key: value for key, value in given.items() if value}
    for item in more:
        key, _, value = item.partition("=")
        values[key] = value
    if dial:
        values["dial"] = pairs("--dial", dial)
    parsed = readers.read_table(values, config.KEYS)
    _require_usable(parsed)
    stored = {key: _to_store(key, typed, parsed.get(key)) for key, typed in values.items()}
    config.save(current=None if book.current else name, add=(name, stored))
    output.say(f"Added {name} to {paths.config_path()}. Test it: {Command('doctor', '--context', name)}")


def _require_usable(parsed: dict[str, Any]) -> None:
    if not parsed.keys() & {"endpoints", "gateway", "prometheus"}:
        raise click.UsageError("give at least one of --endpoints, --gateway and --prometheus")
    if any("@" in parsed.get(key, "") for key in ("gateway", "prometheus")):
        raise InputError("a password in an address would be stored in the config", "Use --token-file, or a variable.")
    require_sound(parsed.get("endpoints", ()))


def _to_store(key: str, typed: Any, parsed: Any) -> Any:
    """Return a value as it was typed, except that lists and switches become TOML's own, and paths absolute."""
    if isinstance(parsed, bool):
        return parsed
    if isinstance(parsed, tuple) and key != "panels":
        return list(parsed)
    if isinstance(parsed, BucketUrl):
        return str(parsed)
    if config.is_path(key):
        path = os.path.abspath(typed_path.parse(typed))
        if not os.path.exists(path):
            output.note(f"{key}: {path} does not exist yet.")
        return path
    return typed


@context.command()
@click.argument("name", shell_complete=complete_context)
def use(name: str) -> None:
    """Make a context the current one."""
    overridden = resolve({"context": name}).overridden
    config.save(current=name)
    output.say(f"The current context is {name}.")
    if overridden:
        output.note(overridden)


context.add_command(use, "switch")


@context.command()
@click.argument("name", shell_complete=complete_context)
def remove(name: str) -> None:
    """Take a context out of the config file. Its fleet, plans and archives are untouched."""
    book = config.load()
    book.context(name)
    config.save(remove=name)
    output.say(f"Removed {name}. No context is current now." if name == book.current else f"Removed {name}.")


@click.command(cls=SectionedCommand)
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(ctx: click.Context, shell: str) -> None:
    """Print shell completion. For bash: eval "$(fleetctl completion bash)"."""
    kind = get_completion_class(shell)
    assert kind
    click.echo(kind(ctx.find_root().command, {}, "fleetctl", "_FLEETCTL_COMPLETE").source())
