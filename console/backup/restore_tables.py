"""The SQL tables in a restore. A table belongs to a shard, so it is restored with a shard, and never with one graph."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from console.backup.history import BackupHistory
from console.backup.restore_plan import RestorePlan
from console.backup.restore_report import GraphReport, GraphResult
from console.backup.restore_request import RestoreRequest, tables_to_flags
from console.change import sql_tables
from console.change.session import Session
from console.change.shard import Shard
from console.graph.sql_table import TABLE, SqlTable
from console.rules.consent import Consent
from console.rules.restore import OnExisting
from console.store import manifests
from console.store.manifests import Manifest
from console.support import files, text
from probes.errors import FleetError, InputError

_MOST_NOTES = 3
_SIMPLER = "It has its rows, its types and the keys in table_keys, and no defaults, checks or other constraints."


@dataclass
class PlannedTable:
    name: str
    backup: Manifest
    source: str  # the shard that it was saved from
    is_lost: bool
    report: GraphReport
    only_if_absent: bool = False  # its shard has kept its disk, but 2.23 keeps tables elsewhere, and may have lost them


class TablesNeedAShard(FleetError):
    """No placement gives a table an owner. So if its shard has left the list, only the operator knows where it goes."""

    def __init__(self, departed: Sequence[str], listed: Sequence[str], consent: Consent) -> None:
        again = consent.as_command().plus(*tables_to_flags(dict.fromkeys(departed, "SHARD")))
        super().__init__(
            f"the SQL tables of {text.some(departed)} need a new shard, as theirs will not be in the list. "
            "Nothing was changed",
            f"Run {again}. In place of SHARD, put the shard on which clients will look for those tables. "
            f"Choose from {text.some(listed, 8)}.",
        )
        self.departed, self.listed = departed, listed


def plan_tables(
    history: BackupHistory, plan: RestorePlan, listed: Sequence[str], request: RestoreRequest, consent: Consent
) -> Iterator[PlannedTable]:
    sources = () if request.is_for_named_graphs else request.lost_shards or history.newest.shards
    saved = {source: _newest_versions(history, source) for source in sources}
    destinations = _destinations(saved, listed, request, consent)
    for source, tables in saved.items():
        is_lost = source in plan.lost_whole
        for name, backup in tables.items():
            report = GraphReport(TABLE + name, destinations.get(source, source), GraphResult.RESTORED)
            if name in request.exclude:
                report.result, report.why = GraphResult.LEFT_ALONE, "--exclude names it."
            elif name not in backup.shards[source].tables:
                report.result, report.why = GraphResult.MISSING, backup.shards[source].failed_tables[name]
            yield PlannedTable(name, backup, source, is_lost, report, bool(request.lost_shards) and not is_lost)


def _destinations(
    saved: Mapping[str, Collection[str]], listed: Sequence[str], request: RestoreRequest, consent: Consent
) -> dict[str, str]:
    """Return the shard that takes the tables of each one that has left the list."""
    departed = [source for source in saved if source not in listed]
    for old, new in request.tables_to.items():
        if new not in listed:
            raise InputError(f"--tables-to: {new} is not a shard of the list", f"Choose from {text.some(listed, 8)}.")
        if old not in saved:
            raise InputError(f"--tables-to: {files.unknown(old, saved, 'shard')}", "Spell it as the backups do.")
    destinations = {**dict.fromkeys(departed if len(listed) == 1 else (), listed[0]), **request.tables_to}
    if unplaced := [name for name in departed if name not in destinations and set(saved[name]) - set(request.exclude)]:
        raise TablesNeedAShard(unplaced, listed, consent)
    return destinations


def notes_on_gone_tables(history: BackupHistory, request: RestoreRequest) -> Iterator[str]:
    """Yield how to bring back the tables that earlier backups have, and the newest does not."""
    back = {name for part in history.newest.shards.values() for name in part.tables}
    gone = defaultdict(list)
    for _, table, having in () if request.is_for_named_graphs else manifests.tables_gone(history.backups):
        if table not in back:
            gone[having.id].append(table)
    for backup, tables in list(gone.items())[:_MOST_NOTES]:
        earlier = replace(request, backup=backup).command()
        yield f"Backup {backup} is the last with the SQL tables {text.some(tables)}. If they were lost, run {earlier}."


def _newest_versions(history: BackupHistory, shard: str) -> dict[str, Manifest]:
    """Return the tables that the shard last had, each with the newest backup that has its rows."""
    usable = [backup for backup in history.backups if shard in backup.shards and backup.shards[shard].is_usable]
    listed = next((backup for backup in usable if manifests.ALL_TABLES not in backup.shards[shard].failed_tables), None)
    if listed is None:
        return {}
    return {
        name: next((backup for backup in usable if name in backup.shards[shard].tables), listed)
        for name in (*listed.shards[shard].tables, *listed.shards[shard].failed_tables)
    }


async def restore_tables(
    session: Session, history: BackupHistory, tables: Collection[PlannedTable], on_existing: OnExisting, *, write: bool
) -> None:
    """Fill in each table's report. Without `write`, it says what would be done."""
    loaded = []
    for each in tables:
        if each.report.result not in (GraphResult.LEFT_ALONE, GraphResult.MISSING):
            try:
                file = each.backup.shards[each.source].tables[each.name]
                loaded.append((each, await asyncio.to_thread(history.folder.read_table, file)))
            except FleetError as error:
                each.report.result, each.report.why = GraphResult.SET_ASIDE, str(error)
    for each, saved in sorted(loaded, key=lambda pair: bool(pair[1].view)):  # a view needs its tables
        try:
            if each.report.shard not in session.shards:
                raise FleetError("its shard does not answer")
            shard = session.shards[each.report.shard]
            each.report.result, each.report.why = await _restore(shard, each, saved, on_existing, write=write)
        except (FleetError, ValueError) as error:
            advice = f"A restore leaves this table out if you add --exclude {text.quote(each.name)}."
            each.report.result, each.report.why = GraphResult.SET_ASIDE, f"{str(error).rstrip('.')}. {advice}"


async def _restore(
    shard: Shard, planned: PlannedTable, saved: SqlTable, on_existing: OnExisting, *, write: bool
) -> tuple[GraphResult, str]:
    when = f"It has what was saved at {text.timestamp(planned.backup.started_at)}."
    if not shard.traits.stores_beside:
        raise FleetError(f"engine {shard.client.version} has no SQL tables")
    if unfit := shard.unfit:
        raise unfit
    names = await sql_tables.names(shard)
    if saved.name not in names:
        if write:
            await sql_tables.create(shard, saved)
        was_keyless = saved.name in planned.backup.shards[planned.source].failed_tables
        doubt = " Its key was not known, so it has none." if was_keyless else ""
        return GraphResult.RESTORED, when if saved.view else f"{when} {_SIMPLER}{doubt}"
    there = await sql_tables.read(shard, saved.name, is_view=names[saved.name])
    if saved.equals(there):
        return GraphResult.UNCHANGED, when
    if on_existing is OnExisting.REPLACE and not (saved.view or there.view):
        old = f"{saved.name}_before_{time.strftime('%Y%m%d_%H%M%S', time.gmtime())}"
        if write:
            await sql_tables.create(shard, saved, keep_the_old_as=old)
        return GraphResult.REPLACED, f"{when} {_SIMPLER} What it held before is in the table {old}."
    if planned.only_if_absent and on_existing is OnExisting.SET_ASIDE:
        return GraphResult.LEFT_ALONE, "The shard has kept its disk, and has this table."
    if not saved.has_the_shape_of(there):
        raise FleetError(
            "the shard has another table of that name, with other columns",
            "Add --replace to restore this one. The other is then kept under a new name.",
        )
    if not (planned.is_lost or on_existing is OnExisting.MERGE):
        raise FleetError("it has other rows on the shard", "Add --merge or --replace.")
    if not (rows := saved.rows_to_merge_into(there)):
        return GraphResult.UNCHANGED, "It has every saved row, or a later row with the same key."
    if write:
        await sql_tables.add_rows(shard, saved, rows)
    return GraphResult.MERGED, f"It gets the {text.plural(len(rows), 'saved row')} that it lacked, and keeps its own."
