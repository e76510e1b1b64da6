"""A fleet state as Markdown, to paste into a ticket."""

from collections.abc import Iterable, Iterator

from console.support import text
from console.support.command import shown
from console.support.numbers import DAY_S
from console.support.text import markdown
from console.watch import report
from console.watch.state import Finding, FleetState, Severity, ShardStatus
from console.watch.timeline import Event

_SMALL_FLEET = 12  # whose shards are all shown
_MOST_ROWS = 50


def summary(state: FleetState, events: Iterable[Event] = ()) -> str:
    lines = [*_heading(state), *_findings(state), *_shards(state), *_timeline(list(events))]
    return "\n".join(lines) + "\n"


def _heading(state: FleetState) -> Iterator[str]:
    yield f"## Fleet {markdown(state.context or 'status')}: {state.health.upper()} at {text.timestamp(state.at)}"
    yield ""
    yield f"- Shards: {report.shards_line(state)}"
    yield f"- Daemon: {markdown(report.daemon_line(state))}"
    for source in state.sources:
        seen = "never answered" if source.at is None else f"{text.age(state.at - source.at)} old"
        if source.error:
            seen += f"; {markdown(source.error)}"
        yield f"- Source {source.name}: {seen}"


def _findings(state: FleetState) -> Iterator[str]:
    yield from _section("Findings")
    if not state.findings:
        yield "None."
    for number, finding in enumerate(state.findings, start=1):
        yield f"{number}. **{finding.severity}**: {markdown(finding.summary)}"
        for fact in _facts(finding):
            yield f"    - {fact}"


def _facts(finding: Finding) -> Iterator[str]:
    if finding.since:
        yield f"Since: {text.timestamp(finding.since)}"
    tenants = report.tenants_line(finding, 20)
    if tenants:
        yield f"Tenants: {markdown(tenants)}"
    for line in finding.evidence:
        yield f"Evidence: {markdown(line)}"
    yield f"Next: {markdown(shown(finding.next_step))}"
    command = shown(finding.command)
    fence = "`" * (1 + command.count("`"))
    yield f"Run: {fence} {command} {fence}"


def _shards(state: FleetState) -> Iterator[str]:
    listed = list(state.shards)
    if len(listed) > _SMALL_FLEET:
        listed = [shard for shard in listed if shard.endpoint in state.finding_of]
    if listed:
        headers = ("Shard", "State", "Breaker", "Version", "Calls/s", "Graphs")
        yield from _section("Shards")
        yield from text.markdown_table(headers, [_shard_row(shard) for shard in listed[:_MOST_ROWS]])


def _shard_row(shard: ShardStatus) -> tuple[str, ...]:
    breaker, version = shard.breaker or text.UNKNOWN, shard.version or text.UNKNOWN
    return shard.endpoint, shard.state, breaker, version, text.rate(shard.rate), text.count(shard.graphs)


def _timeline(events: list[Event]) -> Iterator[str]:
    if events:
        outages = [each for each in events[:-_MOST_ROWS] if each.severity in (Severity.CRITICAL, Severity.OK)]
        recent = [each for each in outages if events[-1].at - each.at < DAY_S][-_MOST_ROWS:]
        rows = [(text.timestamp(event.at), event.subject, event.text) for event in (*recent, *events[-_MOST_ROWS:])]
        yield from _section("Timeline, with what was done")
        yield from text.markdown_table(("Time", "Subject", "Change"), rows)


def _section(title: str) -> list[str]:
    return ["", f"### {title}", ""]
