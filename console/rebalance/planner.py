"""From a request (add, remove, this list, these moves, even it out) to a plan. The fleet is only read."""

import os
import time
from dataclasses import replace
from pathlib import Path

from console.change import replicated_journal
from console.change.session import Session, ShardsDown, session
from console.graph.move import Move
from console.graph.names import RESERVED
from console.rebalance import dialling, plan_warnings, preflight
from console.rebalance.balancing import even_out
from console.rebalance.graph_sizes import GraphSizes
from console.rebalance.plan import Plan
from console.rebalance.plan_request import PlanRequest, lists_for
from console.settings.access import Access
from console.store import audit
from console.support import text
from console.support.command import Command
from console.support.outcome import Report
from probes import tasks
from probes.errors import FleetError
from probes.placement import PlacementMode


async def make_plan(
    access: Access, request: PlanRequest, report: Report | None = None, *, path: Path | None = None
) -> Plan:
    """`path` is where it will be written, for the commands in its advice."""
    old, new = await lists_for(access, request)
    shards = dict.fromkeys((*old, *new))
    access = await dialling.engines_of(access, request.dial)
    consent = replace(request.consent, command=request.command(path))
    try:
        async with session(access, shards, report=report, consent=consent) as opened:
            return await _plan_on(opened, request, old, new)
    except ShardsDown as error:
        if set(error.shards).isdisjoint(old):
            error.next_step = (
                "That shard is new to the list. Check its address, start an empty engine there, and run this again."
            )
        else:
            error.offer_to_go_on(consent)
        raise


async def _plan_on(opened: Session, request: PlanRequest, old: tuple[str, ...], new: tuple[str, ...]) -> Plan:
    await tasks.both(opened.require_standalone(), opened.record.read())
    opened.record.require_no_strangers(opened.shards)
    graph_sizes = GraphSizes(opened)
    plan = _blank_plan(opened, request, old, new)
    if plan.by_hrw:
        plan = await _with_hrw_moves(opened, plan, graph_sizes)
    else:
        plan = await _with_manual_moves(opened, plan, graph_sizes, request)
    plan = replace(plan, balance=graph_sizes.shares(plan))
    plan = plan.warned(*plan_warnings.about(opened, plan))
    plan = await _beside_open_plans(opened, plan)
    return await preflight.preflight(opened, plan, graph_sizes)


def _blank_plan(opened: Session, request: PlanRequest, old: tuple[str, ...], new: tuple[str, ...]) -> Plan:
    settings = opened.access.settings
    return Plan(
        id=os.urandom(6).hex(),
        created_at=text.timestamp(time.time()),
        created_by=audit.operator(),
        context=settings.context,
        old=old,
        new=new,
        placement=PlacementMode.MANUAL if request.moves else settings.placement,
        old_affinity=_affinity_groups(opened, old),
        new_affinity=_affinity_groups(opened, new),
        owners=request.consent.owners,
        lost=opened.gone_for_good,
        leave_behind=request.consent.leave_behind,
        dial=request.dial,
        moves=(),
    )


def _affinity_groups(opened: Session, shards: tuple[str, ...]) -> str | None:
    """Affinity follows the engines' version. Where every one of these shards is lost, the others stand in."""
    versions = [opened.shards[name].client.effective_version for name in opened.living(shards) or opened.shards]
    affinity = opened.access.settings.affinity_for(versions)
    return affinity.groups if affinity else None


async def _with_hrw_moves(opened: Session, plan: Plan, graph_sizes: GraphSizes) -> Plan:
    moves = sorted(plan.displaced(opened.holdings()), key=lambda move: move.graph)
    _require_living_targets(opened, moves)
    await graph_sizes.count_ends(moves)
    return replace(plan, moves=tuple(moves))


async def _with_manual_moves(opened: Session, plan: Plan, graph_sizes: GraphSizes, request: PlanRequest) -> Plan:
    moves = [await _named_move(opened, plan.old, graph, target) for graph, target in request.moves.items()]
    _require_living_targets(opened, moves)
    if request.balance or plan.removed:
        await graph_sizes.count_all()
        moves += even_out(graph_sizes.weights(plan.old), opened.living(plan.new), moves, balance=request.balance)
    else:
        await graph_sizes.count_ends(moves)
    places = {graph: homes[0] for graph, homes in graph_sizes.homes(plan.old).items()}
    places |= {move.graph: move.target for move in moves}
    return replace(plan, moves=tuple(moves), map=dict(sorted(places.items())))


async def _named_move(opened: Session, old: tuple[str, ...], graph: str, target: str) -> Move:
    others = [opened.shards[name] for name in opened.living(old) if name != target]
    holders = [shard for shard in others if graph in shard.graphs]
    if len(holders) > 1:  # as __commons__ always is
        with_content = [shard for shard in holders if (await shard.client.count(graph)).nodes]
        holders = with_content or holders[:1]
    if len(holders) > 1:
        names = text.some([shard.endpoint for shard in holders])
        advice = "Add --from with only the source and the target."
        raise FleetError(f"'{graph}' has content on several shards: {names}", advice)
    if not holders or graph.startswith(RESERVED):
        where = f"already on {target}" if graph in opened.holdings()[target] else "on no shard"
        raise FleetError(f"'{graph}' is {where}", f"See {Command('graphs')}.")
    return Move(graph, holders[0].endpoint, target)


def _require_living_targets(opened: Session, moves: list[Move]) -> None:
    for move in moves:
        if move.target in opened.gone_for_good:
            cause = f"'{move.graph}' would move to {move.target}, which is gone for good"
            raise FleetError(cause, "Leave that shard out of the new list.")


async def _beside_open_plans(opened: Session, plan: Plan) -> Plan:
    async with replicated_journal.open_journals(opened, writing=False) as books:
        for other in books:
            if other.stage.closed:
                continue
            name = f"{other.id} by {other.operator}" if other.operator else other.id
            same_change = set(other.old) == set(plan.old) and set(other.new) == set(plan.new)
            if plan.by_hrw and same_change:
                plan = replace(plan, id=other.id)
                warning = f"This carries on the unfinished rebalance {name}, and shares its journal."
            else:
                status = Command("rebalance", "status", other.id)
                warning = f"The rebalance {name} is unfinished ({other.stage.phase}). End it first: see {status}."
            plan = plan.warned(warning)
    return plan
