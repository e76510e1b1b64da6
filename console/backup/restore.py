"""The one restore: of a file, a graph, a lost shard or a whole site. The package's comment gives its steps."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Collection
from dataclasses import replace
from pathlib import Path

from console.backup import selection
from console.backup.account import Account, GraphResult
from console.backup.history import BackupHistory, Version
from console.backup.restore_progress import RestoreProgress
from console.backup.restore_request import RestoreRequest
from console.backup.restorer import GraphRestorer, RestoreRun
from console.backup.save import shard_for
from console.backup.selection import OneGraph, Selection
from console.backup.wanted import WantedGraph, clients_found_it_elsewhere
from console.change import remembering
from console.change.operation import operation
from console.change.session import ShardsDown, session
from console.change.shard import Shard
from console.change.throttle import Limits
from console.graph.move import End
from console.graph.names import RESERVED
from console.rules.restore import Claim
from console.settings.access import Access
from console.settings.resolve import require_sound
from console.store import manifests, plan_history, raw_exports
from console.store.backup_folder import BackupFolder
from console.store.shard_memory import Mark, ShardMemory
from console.support.command import Command
from console.support.outcome import Progress, Report
from console.watch import where
from probes import tasks
from probes.errors import FleetError, InputError

Confirm = Callable[[Account], Awaitable[None]]  # it raises unless the operator agrees


async def restore(
    access: Access,
    request: RestoreRequest,
    confirm: Confirm | None = None,
    *,
    limits: Limits | None = None,
    report: Report | None = None,
) -> Account:
    access.settings.require_writable()
    account, started = Account(), time.monotonic()
    async with contextlib.AsyncExitStack() as stack:
        history = None
        if request.source.is_dir():
            stack.enter_context(BackupFolder(request.source).in_use())
            history = await asyncio.to_thread(_open_history, request)
            account.outcome.notes += history.warnings(access.settings.context)
        access = await asyncio.to_thread(_placing_as_the_backup_did, access, request.source, account)
        one = await asyncio.to_thread(_one_graph, access, request, history) if request.is_for_one_graph else None
        wanted = await _as_wanted(access, request, one) if one else None
        shards = [wanted.shard] if wanted else await _todays_list(access)
        consent = replace(request.consent, command=request.command())
        try:
            opened = await stack.enter_async_context(
                session(access, shards, limits=limits, report=report, consent=consent)
            )
        except ShardsDown as error:
            error.next_step = _WHEN_A_SHARD_IS_DOWN
            raise
        run = RestoreRun(opened, request, RestoreProgress(access.settings, request), history)
        restorers = await _prepare(run, account, wanted)
        if confirm:
            await confirm(account)
        await _carry_out(run, account, restorers)
    if one and one.has_a_fuller_version and not request.backup:
        _fail_if_nothing_came_back(account)
    account.outcome.seconds = time.monotonic() - started
    return account


_WHEN_A_SHARD_IS_DOWN = (
    "Nothing was changed. If the shard is restarting, wait for it, and leave it in the list. "
    "If its disk is gone, start an engine there on an empty folder. Then run this again."
)


def _open_history(request: RestoreRequest) -> BackupHistory:
    history = BackupHistory(BackupFolder(request.source))
    if request.backup:
        history.go_back_to(history.folder.named(request.backup))
    return history


def _placing_as_the_backup_did(access: Access, source: Path, account: Account) -> Access:
    """The host that restores often lacks the variables that the clients have."""
    folder = BackupFolder(source) if source.is_dir() else BackupFolder.holding(source)
    newest = next(manifests.readable(folder.path), None) if folder else None
    ours, saved = access.settings.affinity_groups, newest.affinity if newest else None
    if not saved or ours == saved:
        return access
    if ours:
        account.outcome.notes.append(
            f"The backup was made with GRAPH_AFFINITY_GROUPS={saved}. Graphs are placed by this host's value, {ours}."
        )
        return access
    account.outcome.notes.append(
        f"GRAPH_AFFINITY_GROUPS is not set here, so graphs are placed by the groups in the backup: {saved}."
    )
    return access.with_affinity_groups(saved)


def _one_graph(access: Access, request: RestoreRequest, history: BackupHistory | None) -> OneGraph:
    if history:
        return selection.for_one_graph(history, request, access.settings.state_dir)
    return OneGraph([Version.of_file(request.source)], raw_exports.later_writes(request.source) or "")


async def _as_wanted(access: Access, request: RestoreRequest, one: OneGraph) -> WantedGraph:
    version = one.versions[0]
    graph = request.rename or version.graph
    if not graph:
        raise InputError(f"{request.source} is a raw export, which does not name its graph", "Add --as GRAPH.")
    if graph.startswith(RESERVED):
        raise InputError(f"names that start with {RESERVED} are fleetctl's own", "Choose another.")
    last_seen_on = version.shard if graph == version.graph else None
    if last_seen_on and not request.shard and await _goes_back_where_it_was(access, version):
        remark = f"The backup found it on {last_seen_on}, though hashing gives another shard, so it goes back there."
        return WantedGraph(graph, last_seen_on, one.versions, Claim.ASKED, f"{one.remark} {remark}".lstrip())
    shard = request.shard or await shard_for(access, graph, existing=False, last_seen_on=last_seen_on)
    return WantedGraph(graph, shard, one.versions, Claim.ASKED, one.remark)


async def _goes_back_where_it_was(access: Access, version: Version) -> bool:
    if version.backup is None or version.was_on_its_owner:
        return False
    found = await where.locate(access, version.graph, None)
    hashing_applies = found.owner is not None and not plan_history.outdated_list(access.settings)
    holders = (*found.found_on, *found.unchecked)
    return hashing_applies and clients_found_it_elsewhere(version, await access.endpoints(), holders)


async def _todays_list(access: Access) -> tuple[str, ...]:
    shards = await access.endpoints()
    require_sound(shards)
    theirs = None
    with contextlib.suppress(FleetError):  # it may be down with the shard
        theirs = await access.gateway_list()
    if theirs and set(theirs) != set(shards):
        raise FleetError(
            (
                "refused: our list of shards differs from the gateway's, so it is unclear where clients look for each "
                "graph"
            ),
            f"See {Command('doctor')}.",
        )
    doubt = None if theirs else plan_history.outdated_list(replace(access.settings, gateway=None))
    if doubt:
        raise doubt
    return shards


async def _prepare(run: RestoreRun, account: Account, only: WantedGraph | None) -> dict[str, GraphRestorer]:
    """Fill the account with what is going to happen."""
    await run.progress.recall(run.session, run.history)
    if only:
        chosen = Selection([only])
    else:
        assert run.history
        chosen = await selection.for_many_graphs(
            run.session, run.history, run.request, looked_lost=run.progress.looked_lost
        )
    run.looked_lost = chosen.looked_lost
    restorers = {wanted.graph: GraphRestorer(run, wanted) for wanted in chosen.wanted}
    moves = [wanted.move for wanted in chosen.wanted]
    await run.session.examine()
    run.session.set_aside_unfit(moves, account.outcome)
    await run.session.each("looking", moves, lambda move: restorers[move.graph].foresee(), account.outcome)
    account.graphs = {other.graph: other for other in chosen.others}
    account.graphs |= {graph: restorer.account for graph, restorer in restorers.items()}
    account.outcome.notes += chosen.notes
    if run.history and run.history.is_cut and not run.request.backup:
        account.outcome.notes.append(
            f"This goes on with an unfinished restore, so backups after {run.history.newest.id} are not used. "
            f"To use the newest, add --backup {run.history.all_backups[0].id}."
        )
    if only and run.request.shard:
        account.outcome.notes += _if_off_its_owner(run, only)
    account.writers = _what_writers_must_do(run, chosen.wanted)
    return restorers


def _if_off_its_owner(run: RestoreRun, wanted: WantedGraph) -> list[str]:
    settings, version = run.session.access.settings, run.session.shards[wanted.shard].client.effective_version
    placement = settings.placement_for(settings.endpoints, [version]) if settings.endpoints else None
    owner = placement.owner(wanted.graph) if placement else wanted.shard
    if owner == wanted.shard or settings.placement_is_unknown([version]):
        return []
    return [f"Clients look for {wanted.graph} on {owner}, so they will not see this copy on {wanted.shard}."]


def _what_writers_must_do(run: RestoreRun, wanted: Collection[WantedGraph]) -> str:
    shards = [run.session.shards[name] for name in {each.shard for each in wanted}]
    if run.request.consent.replace:
        return "Pause the writers first: --replace overwrites what they write."
    if not all(shard.traits.ledger_has_every_node_write for shard in shards):
        return "Pause the writers first: on this engine, the restore may overwrite what they write."
    if any(each.version.has_embeddings() for each in wanted):
        return (
            "Pause any client that writes embeddings, or the restore may overwrite one. "
            "Writes of nodes and edges are safe."
        )
    return "Clients can keep writing."


async def _carry_out(run: RestoreRun, account: Account, restorers: dict[str, GraphRestorer]) -> None:
    opened, request, progress, outcome = run.session, run.request, run.progress, account.outcome
    wanted = [restorer.wanted for restorer in restorers.values()]
    moves = [each.move for each in wanted]
    # A trial restore onto other engines must not tell the backups' own fleet that it has been restored.
    is_their_fleet = run.history is not None and not opened.shards.keys().isdisjoint(run.history.newest.shards)
    memory = ShardMemory(opened.access.settings, request.source if run.history else None)

    async def make_ready(shard: Shard) -> None:
        """Room for as many tenants as there will be. Each one's size is checked once its file has been read."""
        await shard.require_room({move.graph: 0 for move in moves if move.target == shard.endpoint} | progress.signs)
        await progress.put_up_sign(shard)
        await shard.require_disk()

    async def persist(shard: Shard) -> None:
        """The connection has been the same throughout, so what was read back is what goes to disk."""
        await shard.persist_if_needed([move.graph for move in moves if move.target == shard.endpoint])
        await shard.require_same_process()

    async with (
        operation(
            opened, "snapshot restore", beside_unfit_shards=True, **_for_the_audit_trail(request, wanted)
        ) as running,
        progress.journal,
    ):
        running.outcome = outcome
        await running.announce(restorers)
        await progress.begin(wanted, run.turn, run.looked_lost)
        if is_their_fleet:  # so that neither a backup nor `status` takes a half-restored shard for sound
            memory.mark(request.lost, Mark.LOST)
            memory.mark(run.looked_lost, Mark.CONFIRMED)
        opened.set_aside_unfit(moves, outcome)
        await opened.each_shard(moves, End.TARGET, make_ready, outcome)
        await opened.each("restoring", moves, lambda move: restorers[move.graph].write(), outcome)
        opened.report(Progress("putting it on disk"))
        await opened.each_shard(moves, End.TARGET, persist, outcome)
        await opened.each("confirming", moves, lambda move: restorers[move.graph].confirm(), outcome)
        for graph, why in outcome.set_aside.items():
            account.graphs[graph].result, account.graphs[graph].why = GraphResult.SET_ASIDE, why
        await progress.journal.commit()
        if not outcome.set_aside:
            await progress.end(opened)
        account.complete_outcome()
        if request.is_for_one_graph:
            running.details["previous"] = next(iter(account.graphs.values())).previous
    if run.history and is_their_fleet and not (outcome.set_aside or request.is_for_one_graph):
        memory.mark(request.lost or run.history.newest.shards, Mark.SETTLED)
        await tasks.each(opened.shards.values(), remembering.note_what_it_holds, limit=16)


def _for_the_audit_trail(request: RestoreRequest, wanted: list[WantedGraph]) -> dict[str, object]:
    if not request.is_for_one_graph:
        return {"folder": str(request.source), "lost": request.lost}
    mode = "merge" if request.consent.merge else "replace" if request.consent.replace else None
    return {"graph": wanted[0].graph, "shard": wanted[0].shard, "file": str(wanted[0].version.file), "mode": mode}


def _fail_if_nothing_came_back(account: Account) -> None:
    """The operator asked for a graph that has lost its rows, and its newest version had lost them too."""
    for graph in account.with_result(GraphResult.UNCHANGED):
        graph.why = f"Nothing came back. {graph.words}"
        graph.result = GraphResult.SET_ASIDE
    account.complete_outcome()
