"""Choosing a new shard's name, from the console."""

import asyncio

from console.rebalance import suggest, suggest_words
from console.support import text
from console.support.command import Message
from console.support.outcome import Progress, Report
from console.tui.host import Host
from console.watch import measuring
from probes import endpoints

_SHOWN = 3


async def choose_a_name(host: Host, report: Report, relieve: str | None, by: suggest.Measure | None) -> str | None:
    last = host.state.endpoints[-1] if host.state.endpoints else ""
    example = f"tcp://{endpoints.host(last) or 'HOST'}:{{9100..9999}}"
    typed = await host.prompt.ask("Names for the new shard: ", example)
    if not typed:
        return None
    names, loop = suggest.expand([typed]), asyncio.get_running_loop()
    report(Progress("measuring the fleet"))
    use = await measuring.measure(host.link.access, watched=host.state)

    def from_the_thread(progress: Progress) -> None:
        loop.call_soon_threadsafe(report, progress)

    ranking = await asyncio.to_thread(
        suggest.rank, use, names, by=by, relieve=relieve, best=_SHOWN, report=from_the_thread
    )
    headers, shards = suggest_words.shards(ranking)
    rows: list[tuple[str, Message]] = [("", suggest_words.headline(ranking))]
    rows += [("Note", note) for note in ranking.notes]
    rows += [("", _in_columns(row, host)) for row in (headers, *shards)]
    offered = {str(number): each for number, each in enumerate(ranking.candidates, start=1) if not each.refused}
    choices = [
        (key, f"Plan to add {each.endpoint}, once its engine runs: {text.plural(len(each.graphs), 'graph')} would move")
        for key, each in offered.items()
    ]
    key = await host.choose("Names for a new shard", rows, choices)
    return offered[key].endpoint if key else None


def _in_columns(row: list[str], host: Host) -> str:
    name, *cells = row
    return f"{host.state.labels.get(name, name):<15}" + "".join(f"{cell:>11}" for cell in cells)
