"""What this account's journals and audit trail say of one graph: what was seen, decided and done, and why."""

import contextlib
import enum
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import msgspec

from console.graph.move import End, Move
from console.settings.resolve import Settings
from console.store import audit
from console.store.decision import Decision
from console.store.log import Entry, Log
from console.store.move_record import GraphPhase, MoveRecord
from console.support import text

_JOURNALS = ("rebalances", "repairs", "restores")


class EventType(enum.StrEnum):
    SEEN = "seen"
    DECIDED = "decided"
    DONE = "done"


@dataclass(frozen=True)
class GraphEvent:
    at: float
    type: EventType
    what: str
    shard: str | None
    journal: str | None  # its folder, within the state folder
    why: str | None = None
    who: str | None = None
    command: str | None = None
    seen: Mapping[str, str] = field(default_factory=dict)
    archive: str | None = None  # a file with what the shard held before


def of(settings: Settings, graph: str) -> list[GraphEvent]:
    """Return the graph's events, oldest first.

    A damaged line is passed over, as this is most wanted when things have gone wrong.
    """
    paths = [path for kind in _JOURNALS for path in settings.state_dir.glob(f"{kind}/*/journal.jsonl")]
    events = [event for path in paths for event in _in_journal(path, graph)]
    return sorted(events, key=lambda event: event.at)


def commands_on(settings: Settings, graph: str, events: list[GraphEvent]) -> list[Entry]:
    """Return the entries of the audit trail that name the graph, or a plan that handled it."""
    plans = {Path(event.journal).name for event in events if event.journal}

    def is_about_the_graph(entry: Entry) -> bool:
        named = [entry.get("graph"), *entry.get("graphs", ()), *entry.get("set_aside", ())]
        return graph in named or entry.get("plan") in plans

    return list(filter(is_about_the_graph, audit.read(settings)))


def _in_journal(path: Path, graph: str) -> Iterator[GraphEvent]:
    journal, records = f"{path.parent.parent.name}/{path.parent.name}", dict[Move, MoveRecord]()
    for entry in Log(path).read(skip_damaged=True):
        with contextlib.suppress(ValueError, KeyError, TypeError, IndexError):
            if entry["move"][0] == graph:
                move, record = Move(*entry["move"]), msgspec.convert(entry["record"], MoveRecord)
                yield from _in_entry(entry, journal, move, records.get(move, MoveRecord()), record)
                records[move] = record


def _in_entry(entry: Entry, journal: str, move: Move, before: MoveRecord, now: MoveRecord) -> Iterator[GraphEvent]:
    at = float(entry.get("at", now.at))
    for end, was, health in (
        (End.SOURCE, before.source_health, now.source_health),
        (End.TARGET, before.target_health, now.target_health),
    ):
        if health is not was and health.is_damage:
            yield GraphEvent(at, EventType.SEEN, f"The {end} {health.words}.", move.at(end), journal)
    if "decision" in entry:
        made = msgspec.convert(entry["decision"], Decision)
        seen = {f"{key} {move.at(End(key))}" if key in tuple(End) else key: value for key, value in made.seen.items()}
        yield GraphEvent(
            made.at,
            EventType.DECIDED,
            _DECISIONS.get(made.action, f"Set it aside: {made.action}."),
            made.shard,
            journal,
            why=made.why,
            who=made.who,
            command=made.command,
            seen=seen,
            archive=made.archive,
        )
    if "done" in entry:
        yield GraphEvent(at, EventType.DONE, str(entry["done"]["what"]), str(entry["done"]["shard"]), journal)
    elif now.phase is GraphPhase.VERIFIED and (not before.verified or _digest(before) != _digest(now)):
        what = f"Verified that the target has, on disk, what {move.source} had."
        yield GraphEvent(at, EventType.DONE, what, move.target, journal, archive=now.archive)
    elif "at" not in entry and now.phase is GraphPhase.DELETED and before.phase is not GraphPhase.DELETED:
        why = "The release that did this kept no reason."
        yield GraphEvent(at, EventType.DONE, "Deleted the copy.", move.source, journal, why=why, archive=now.archive)


def _digest(record: MoveRecord) -> str | None:
    return record.source.digest if record.source else None


_DECISIONS = {
    "confirm": "Keep the copy that is there.",
    "load": "Write the graph there, over whatever is there.",
    "merge": "Merge the other copy into this one.",
    "drop": "Delete this copy.",
    "delete": "Delete this copy.",
    "promote": "Keep the target's copy as the only one.",
    "write off": "Report it as lost.",
}


def lines(event: GraphEvent) -> list[tuple[str, str]]:
    """Return labelled lines to show."""
    where = f" on {event.shard}" if event.shard else ""
    rows = [(event.type.capitalize(), f"{text.timestamp(event.at)}{where}: {event.what}")]
    if event.who:
        rows.append(("  by", f"{event.who}, in {event.command} ({event.journal})"))
    rows += [("  seen", f"{subject}: {words}") for subject, words in event.seen.items()]
    if event.why:
        rows.append(("  why", event.why))
    if event.archive:
        rows.append(("  archive", event.archive))
    return rows
