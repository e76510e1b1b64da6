"""What a plan will cost and what stands in its way, found by reading only."""

import contextlib
import shutil
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from console.custody import archive
from console.custody.content import MAX_SNAPSHOT_BYTES, Content, compute
from console.custody.move import End, Move
from console.custody.session import Outcome, Session, by_reason, too_large
from console.custody.shard import Shard
from console.custody.transfer import content_obstacle
from console.rebalance.plan import Plan, Preflight
from console.settings import calibration
from console.support import text
from probes import errors, tasks
from probes.engine.client import GraphSize
from probes.errors import FleetError
from probes.placement import COMMONS

EXPORT_MEMORY_FACTOR = 32  # an export briefly costs the engine this many times the snapshot's size
_MAX_EXPORTED = 500  # the rest are estimated from their row counts
_LARGE_ROWS, _LARGE_MEMORY = 20_000, 4_000_000  # too large to export just for a size
_DEFAULT_ROW_BYTES = 400


async def sizes(shard: Shard, graphs: list[str]) -> dict[str, GraphSize]:
    """Sizes in the cheapest way the engine offers. On a signed one, this loads those of `graphs` that are cold."""

    async def count(graph: str) -> None:
        with contextlib.suppress(errors.EngineError):  # exporting it will say what is wrong
            known[graph] = await shard.client.count(graph)

    with shard.asking():
        resources = await shard.client.resources()
    known = dict(resources.graphs) if resources else {}
    await tasks.each([graph for graph in graphs if graph not in known], count, limit=32)
    return known


class _Survey:
    def __init__(self, session: Session, plan: Plan, known: Mapping[str, Mapping[str, GraphSize]]) -> None:
        self.session, self.plan, self.known = session, plan, known
        self.refused: dict[str, str] = {}
        self.trouble = Outcome("plan")
        self.measured: dict[Move, int] = {}
        self.packed = self.unpacked = 0

    def rows(self, move: Move) -> int:
        size = self.known[move.source].get(move.graph)
        return size.nodes + size.edges if size else 0

    def converts(self, move: Move) -> bool:
        source, target = self.session.ends(move)
        return source.client.format is not target.client.format or target.client.signed

    def to_export(self) -> list[Move]:
        """Those whose content must be checked, and a spread of the others."""
        small = []
        for move in self.plan.moves:
            size = self.known[move.source].get(move.graph)
            large = self.rows(move) > _LARGE_ROWS or (size and (size.memory_bytes or 0) > _LARGE_MEMORY)
            if not large and not self.converts(move):
                small.append(move)
        small.sort(key=self.rows, reverse=True)
        return [*filter(self.converts, self.plan.moves), *small[:: 1 + len(small) // _MAX_EXPORTED]]

    async def check(self, move: Move, _: int) -> None:
        source, target = self.session.ends(move)
        graph_type = source.graphs.get(move.graph, "Agent")
        if why := target.obstacle(move.graph):
            self.refused[move.graph] = why
        elif target.graphs.get(move.graph) != graph_type:
            await self.session.owner(move.graph, graph_type, source, target, self.plan.owners)
        elif (there := self.known[move.target].get(move.graph)) and there.nodes:
            which = "its own __commons__" if move.graph == COMMONS else "a graph of that name"
            raise FleetError(
                f"{move.target} has {which}, with content", "Unless it is our copy, run `fleetctl repair`."
            )

    async def measure(self, move: Move, limit: int) -> None:
        source, target = self.session.ends(move)
        try:
            found = await (source.read if self.converts(move) else source.export)(move.graph, limit)
        except errors.TooLarge as error:
            self.measured[move] = error.size
            if error.size > MAX_SNAPSHOT_BYTES:
                self.refused[move.graph] = too_large(error.size).cause
            elif self.converts(move):
                raise
            return
        form = target.client.format
        if isinstance(found, Content) and (why := await compute(limit, lambda: content_obstacle(found.rows, form))):
            self.refused[move.graph] = why
        if found:
            self.measured[move] = len(found.data) if isinstance(found, Content) else found.size
            if self.unpacked < 2_000_000:
                data = (found.data if isinstance(found, Content) else found.decode())[:1_000_000]
                self.packed, self.unpacked = self.packed + len(archive.compress(data)), self.unpacked + len(data)
            if not isinstance(found, Content) and b"REMOVE_NODE|" in found.encoded:
                await source.read(move.graph, limit)  # refuses if those were evictions

    def sized(self) -> tuple[Move, ...]:
        rows = sum(map(self.rows, self.measured))
        per_row = sum(self.measured.values()) / rows if rows else _DEFAULT_ROW_BYTES

        def estimate(move: Move) -> int:
            size = self.known[move.source].get(move.graph)
            # Properties appear once as integers and once more, in hex, in the ledger.
            return 3 * size.memory_bytes if size and size.memory_bytes else round(self.rows(move) * per_row)

        return tuple(
            replace(move, bytes=self.measured[move])
            if move in self.measured
            else replace(move, bytes=estimate(move), estimated=True)
            for move in self.plan.moves
        )


async def preflight(session: Session, plan: Plan, known: Mapping[str, Mapping[str, GraphSize]]) -> Plan:
    survey = _Survey(session, plan, known)
    exported, started = survey.to_export(), time.monotonic()
    await session.each("measuring", exported, survey.measure, survey.trouble)
    took = time.monotonic() - started
    await session.each("checking", plan.moves, survey.check, survey.trouble)
    for end in End:
        await session.each_shard(plan.moves, end, Shard.require_whole, survey.trouble)

    moves, state_dir = survey.sized(), session.access.settings.state_dir
    total = sum(move.bytes or 0 for move in moves)
    largest = max(moves, key=lambda move: move.bytes or 0, default=None)
    scale = max(total / max(1, sum(survey.measured.values())), len(moves) / max(1, len(survey.measured)))
    versions = {session.shards[move.source].client.version for move in moves}
    pause, basis = _calibrated_pause(state_dir, versions, total) or (
        2 * took * scale if survey.measured else 2 * total / 20e6,
        "from the exports made for this plan" if survey.measured else "at an assumed 20 MB/s",
    )
    figures = Preflight(
        bytes=total,
        estimated=any(move.estimated for move in moves),
        largest_graph=largest.graph if largest else None,
        largest_bytes=(largest.bytes or 0) if largest else 0,
        export_memory_bytes=EXPORT_MEMORY_FACTOR * (largest.bytes or 0) if largest else 0,
        archive_bytes=round(total * (survey.packed / survey.unpacked if survey.unpacked else 1)) + 400 * len(moves),
        archive_free_bytes=shutil.disk_usage(next(p for p in (state_dir, *state_dir.parents) if p.exists())).free,
        pause_s=round(pause, 3),
        pause_basis=basis,
    )
    reasons = by_reason(survey.trouble.set_aside)
    warnings = [f"{text.some(graphs)} will be set aside: {why}" for why, graphs in reasons.items()]
    warnings[10:] = [f"{len(warnings) - 10:,} more graphs will be set aside."] if len(warnings) > 10 else []
    if figures.archive_bytes > (figures.archive_free_bytes or 0):
        warnings.append("The archive will not fit. Free some space, or point XDG_STATE_HOME at a larger disk.")
    if figures.largest_bytes > MAX_SNAPSHOT_BYTES and figures.largest_graph not in survey.refused:
        warnings.append(f"{figures.largest_graph} may be over the largest size, {text.size(MAX_SNAPSHOT_BYTES)}.")
    return replace(plan, moves=moves, preflight=figures, refused=survey.refused, warnings=(*plan.warnings, *warnings))


def _calibrated_pause(state_dir: Path, versions: set[str], total: int) -> tuple[float, str] | None:
    """A cutover exports every graph from both sides, and checkpoints if any changed."""
    for name in calibration.names(state_dir):
        with contextlib.suppress(FleetError, KeyError, ZeroDivisionError):
            saved = calibration.load(state_dir, name)
            if {saved.engine_version} == versions:
                checkpoint = saved.figures.get("checkpoint_s")
                seconds = 2 * total / saved.figures["export_bytes_per_s"].value + (
                    checkpoint.value if checkpoint else 0
                )
                return seconds, f"from the calibration {name}"
    return None
