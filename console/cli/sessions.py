"""demo, record and replay: the commands that run until they are stopped."""

import asyncio
import contextlib
import math
from pathlib import Path
from typing import Any

import click

from console.cli import output
from console.cli.options import FILE, NumberType, console_options, fleet_options, json_option, open_console, run
from console.cli.sections import SectionedCommand
from console.settings.access import Access
from console.settings.resolve import NotConfigured, Settings
from console.support import text
from console.support.command import Command, show_for
from console.watch.state import FleetState


@click.command(cls=SectionedCommand)
@click.option("--serve", is_flag=True, help="Run the fleet alone, and print how to connect.")
@click.option("--shards", type=NumberType("count", 1, 16), default=3, show_default=True)
@click.option("--seed", type=NumberType("count"), default=1, show_default=True)
@console_options
@json_option
def demo(serve: bool, shards: int, seed: int, as_json: bool, **start: Any) -> None:
    """The console on a bundled local fleet. It ignores your settings and leaves nothing behind."""
    if serve:
        run(_serve(shards, seed, as_json), interrupted="")
    else:
        open_console(demo={"shards": shards, "seed": seed}, **start)


async def _serve(shards: int, seed: int, as_json: bool) -> None:
    from console.drills import demo as demos

    async with demos.demo(shards=shards, seed=seed) as running:
        spare, url = await running.add(), running.fleet.gateway.url
        env = {
            "GRAPH_SERVICE_ENDPOINTS": ",".join(running.fleet.endpoints),
            "GRAPH_SERVICE_AUTH_SECRET": demos.SECRET,
            "FLEETCTL_GATEWAY": url,
        }
        if as_json:
            output.emit_json({"env": env, "spare": spare})
        else:
            for name, value in env.items():
                output.say(f"export {name}={text.quote(value)}")
        for line in (
            "# A demo fleet is running; Ctrl-C ends it. Paste the exports into another shell, then try:",
            "#   fleetctl status",
            f"#   XDG_CONFIG_HOME={text.quote(str(running.write_config()))} fleetctl top",
            f"#   fleetctl rebalance plan --add {spare} -o plan.json",
            f"#   fleetctl rebalance apply plan.json --pause 'curl -fsX POST {url}/demo/pause' "
            f"--switch 'curl -fsd \"$FLEETCTL_NEW_ENDPOINTS\" {url}/demo/switch' "
            f"--resume 'curl -fsX POST {url}/demo/resume'",
        ):
            output.note(line)
        await asyncio.Event().wait()


@click.command(cls=SectionedCommand)
@click.argument("file", type=FILE, required=False)
@click.option("--output", "-o", "named", type=FILE, help="The same as FILE.")
@click.option(
    "--max-size", type=NumberType("bytes", 100_000), default="100MB", show_default=True, help="Old frames go first."
)
@click.option("--duration", type=NumberType("seconds", 0.1), help="Stop after this long.  [default: at Ctrl-C]")
@json_option
@fleet_options()
def record(
    settings: Settings, file: Path | None, named: Path | None, max_size: float, duration: float | None, as_json: bool
) -> None:
    """Record the fleet to FILE, with no screen. An existing recording is added to."""
    from console.watch.monitor import Monitor
    from console.watch.recording import Recorder

    path = file or named
    if path is None:
        raise click.UsageError("give the FILE to record to")
    if not settings.configured:
        raise NotConfigured
    access = Access(settings)
    last = FleetState(at=-math.inf)

    def keep(state: FleetState) -> None:
        nonlocal last
        any_answer = any(source.ok is not None for source in state.sources)
        is_due = abs(state.at - last.at) >= settings.interval * 0.9
        if any_answer and (is_due or _headlines(state) != _headlines(last)):
            recorder.add(state)
            last = state

    async def poll() -> None:
        with contextlib.suppress(TimeoutError):
            async with access, asyncio.timeout(duration):
                await Monitor(access).run(keep)

    with contextlib.closing(Recorder(path, int(max_size))) as recorder:
        output.note(f"Recording to {path}; Ctrl-C ends it.")
        run(poll(), interrupted="")
    if as_json:
        output.emit_json({"file": str(path), "frames": recorder.frames, "bytes": path.stat().st_size})
    else:
        output.say(f"Recorded {text.plural(recorder.frames, 'frame')}. Next: {Command('replay', path)}")


def _headlines(state: FleetState) -> list[str]:
    return [state.health, *(finding.summary for finding in state.findings)]


@click.command(cls=SectionedCommand)
@click.argument("file", type=FILE)
@click.option("--markdown", is_flag=True, help="Print an incident summary of its end, and open no console.")
@json_option
def replay(file: Path, markdown: bool, as_json: bool) -> None:
    """Play a recording in the console. With --json, print its last status."""
    from console.watch import incident, report
    from console.watch.recording import Player

    with contextlib.closing(Player(file)) as player:
        if as_json or markdown:
            watch = player.seek(player.end)
            show_for(["--context", watch.state.context] if watch.state.context else [])
            if as_json:
                span = {"start": text.timestamp(player.start), "end": text.timestamp(player.end)}
                output.emit_json(report.status_json(watch.state) | span)
            else:
                output.write(incident.summary(watch.state, watch.events).rstrip())
        else:
            open_console(player=player)
