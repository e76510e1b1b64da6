"""Options and plumbing that commands share."""

import asyncio
import enum
import functools
import os
import signal
import sys
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from console.cli import output
from console.cli.sections import FleetOption
from console.settings import config
from console.settings.access import Access
from console.settings.resolve import NotConfigured, Settings, resolve
from console.support import debug_log, numbers, places, text, typed_path
from console.support.command import Command, show_for
from probes import endpoints, tasks
from probes.errors import FleetError, InputError

T = TypeVar("T")
Choice = TypeVar("Choice", bound=enum.StrEnum)
Callback = Callable[..., Any]


class _TypedPath(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(typed_path.parse(value) if isinstance(value, str) else value, param, ctx)


class _TypedPlace(_TypedPath):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        place = places.parse(value) if isinstance(value, str) else value
        return place if isinstance(place, places.BucketUrl) else super().convert(place, param, ctx)


PLACE = _TypedPlace(path_type=Path, readable=False)
PATH = _TypedPath(path_type=Path, readable=False)
FILE = _TypedPath(path_type=Path, dir_okay=False, readable=False)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON on stdout.")
yes_option = click.option("--yes", "-y", is_flag=True, help="Do not ask. It never overrides a safety check.")


def complete_context(_ctx: click.Context, _param: click.Parameter, typed: str) -> list[str]:
    try:
        return [name for name in config.load().contexts if name.startswith(typed)]
    except FleetError:
        return []


_FLEET: dict[str, dict[str, Any]] = {
    "context": {"metavar": "NAME", "help": "A context from the config file.", "shell_complete": complete_context},
    "endpoints": {"metavar": "LIST", "help": "The shards, as in GRAPH_SERVICE_ENDPOINTS."},
    "gateway": {"metavar": "URL", "help": "The gateway."},
    "prometheus": {"metavar": "URL", "help": "Prometheus."},
    "timeout": {"metavar": "TIME", "help": "How long a shard has to answer a probe.  [default: 2s]"},
    "placement": {"metavar": "hrw|manual", "help": "How clients pick a graph's shard."},
    "max_snapshot": {"metavar": "SIZE", "help": "The largest graph to export.  [default: 1GB]"},
    "memory_limit": {"metavar": "SIZE", "help": "The most memory that each engine may use.  [default: 2GiB]"},
    "read_only": {"is_flag": True, "help": "Refuse every change."},
    "verbose": {"is_flag": True, "help": "Log each call and decision on stderr, or in the console's log file."},
}


def _resolve(flags: dict[str, Any]) -> Settings:
    settings = resolve(flags)
    show_for(settings.flags)
    if settings.overridden:
        output.note(settings.overridden)
    return settings


def fleet_options(*, lazy: bool = False) -> Callable[[Callback], Callback]:
    """Add the flags that name a fleet, which are good before or after the command's name.

    The command gets `settings`; if `lazy`, a function that resolves them, so that a broken config stops only the
    commands that need it.
    """

    def decorate(command: Callback) -> Callback:
        @functools.wraps(command)
        def wrapper(**values: Any) -> Any:
            flags = click.get_current_context().meta.setdefault("flags", {})
            for name in _FLEET:
                value = values.pop(name)
                if value and name == "verbose":
                    debug_log.to_stderr()
                elif value:
                    flags[name] = value
            settings = functools.partial(_resolve, flags)
            return command(settings=settings if lazy else settings(), **values)

        for name, attributes in reversed(_FLEET.items()):
            click.option(f"--{name.replace('_', '-')}", cls=FleetOption, **attributes)(wrapper)
        return wrapper

    return decorate


class NumberType(click.ParamType):  # type: ignore[type-arg]
    """250k, 10MB, 90s. Unless `bare`, any number but 0 needs its unit, and that may not be m."""

    def __init__(self, unit: str, least: float = 0, most: float = 1e18, *, bare: bool = True) -> None:
        self.name = unit if bare else "time"
        self._unit, self._least, self._most, self._bare = unit, least, most, bare

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            if self._unit == "count":
                return numbers.whole(value, least=int(self._least), most=int(self._most))
            if not self._bare:
                numbers.refuse_minutes_or_months(str(value))
            number = float(numbers.parse(value, self._unit))
        except InputError as error:
            self.fail(text.clean(error).removeprefix("the value: "), param, ctx)
        typed = str(value).strip()
        if number and not self._bare and not typed[-1].isalpha():
            self.fail(f"give a unit, such as {typed}d or {typed}h", param, ctx)
        if not self._least <= number <= self._most:
            self.fail(f"give from {self._least:g} to {self._most:g} {self._unit}", param, ctx)
        return number


def lists(values: Sequence[str]) -> tuple[str, ...]:
    parsed = {value: endpoints.parse_list(value) for value in values}
    for value, names in parsed.items():
        if not names:
            raise InputError(f"'{value}' names no shard, so nothing was done", "Give an endpoint, or a list of them.")
    return tuple(name for value in values for name in parsed[value])


def pairs(flag: str, values: Iterable[str]) -> dict[str, str]:
    found = {}
    for value in values:
        name, _, given = value.rpartition("=")
        if not (name.strip() and given.strip()):
            raise InputError(f"{flag} {value}: expected NAME=VALUE")
        found[name] = given.strip()
    return found


def preferences(values: Iterable[str], sides: type[Choice]) -> dict[str, Choice]:
    """Return values of --prefer, by graph or pattern. A side alone is for every other graph."""
    found = {}
    for value in sorted(values, key=lambda value: "=" not in value):
        graph, _, side = value.rpartition("=")
        try:
            found[graph or "*"] = sides(side.strip().lower())
        except ValueError:
            raise InputError(f"--prefer {value}: give {' or '.join(sides)}, alone or after GRAPH=") from None
    return found


def run(work: Coroutine[Any, Any, T], *, interrupted: str = "Interrupted.") -> T | None:
    """Run to the end. Ctrl-C, SIGTERM and a dropped terminal cancel the work, so that it can tidy up.

    With no `interrupted` message, being interrupted is how the work is meant to end.
    """
    caught: list[int] = []

    async def guarded() -> T:
        task, loop = asyncio.ensure_future(work), asyncio.get_running_loop()

        def stop(number: int) -> None:
            caught.append(number)
            task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            under_nohup = number == signal.SIGHUP and signal.getsignal(number) is signal.SIG_IGN
            if not under_nohup:
                loop.add_signal_handler(number, stop, number)
        return await task

    try:
        return tasks.run(guarded())
    except asyncio.CancelledError:
        if not interrupted:
            return None
        output.complain(interrupted)
        sys.exit(128 + caught[0])


def with_fleet(
    settings: Settings,
    work: Callable[[Access], Awaitable[T]],
    *,
    interrupted: str = "Interrupted.",
    needed: bool = True,
) -> T:
    if needed and not settings.configured:
        raise NotConfigured
    access, results = Access(settings), list[T]()

    async def main() -> None:
        async with access:
            results.append(await work(access))

    run(main(), interrupted=interrupted)
    return results[0]


def _has_a_terminal() -> bool:
    return bool(sys.stdin) and sys.stdin.isatty()


def confirm(settings: Settings, question: str, yes: bool, warnings: Sequence[str] = ()) -> None:
    """Ask before a change. On a production context the answer is its name. The `warnings` are shown even with --yes."""
    settings.require_writable()
    for warning in warnings:
        output.note(f"Warning: {warning}")
    if yes:
        return
    if not _has_a_terminal():
        raise FleetError(f"refused, as there is no terminal to ask on: {question}", "Add --yes to agree.")
    if settings.production and settings.context:
        agreed = _ask(f"{question} This is PRODUCTION. Type {settings.context} to go on:") == settings.context
    else:
        agreed = _ask(f"{question} [y/N]").lower() in ("y", "yes")
    if not agreed:
        raise FleetError("not confirmed; nothing was changed")


def _ask(question: str) -> str:
    click.echo(text.clean(f"{question} "), nl=False, err=True)
    return sys.stdin.readline().strip()


def console_options(command: Callback) -> Callback:
    for option in (
        click.option("--no-bell", is_flag=True, help="Leave the terminal's bell and window title alone."),
        click.option("--filter", "needle", default="", metavar="TEXT", help="Start with this filter, as after /."),
        click.option("--view", default="", metavar="NAME", help="Start on this view, such as shards or move."),
    ):
        command = option(command)
    return command


def open_console(**options: Any) -> None:
    if not output.interactive():
        advice = f"Use `ssh -t`; or for scripts, {Command('status')} and {Command('demo', '--serve')}."
        raise FleetError("the console needs a terminal", advice)
    if os.environ.get("TERM", "dumb") in ("dumb", "unknown", ""):
        raise FleetError("this terminal cannot draw the console", f"Run {Command('status')} for the same, or set TERM.")
    click.get_current_context().obj(**options)
