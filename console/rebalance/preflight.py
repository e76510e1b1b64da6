"""What a plan will cost and what stands in its way, found by reading only."""

import contextlib
import shutil
import time
from dataclasses import replace
from pathlib import Path

from console.custody import archive
from console.custody.content import MAX_SNAPSHOT_BYTES, compute
from console.custody.move import End, Move
from console.custody.session import Outcome, Session, by_reason, too_large
from console.custody.shard import Shard
from console.custody.transfer import content_obstacle
from console.rebalance.census import Census
from console.rebalance.plan import Plan, Preflight
from console.settings import calibration
from console.support import text
from probes import errors
from probes.errors import FleetError
from probes.placement import COMMONS

EXPORT_MEMORY_FACTOR = 32  # an export briefly costs the engine this many times the snapshot's size
_MOST_EXPORTED = 500  # the rest are estimated from their row counts
_LARGE_ROWS = 20_000  # too large to export just for a size
_LARGE_MEMORY = 4_000_000
_DEFAULT_ROW_BYTES = 400
_ARCHIVE_HEADER_BYTES = 400
_ASSUMED_BYTES_PER_S = 20e6
_MOST_WARNINGS = 10


async def preflight(session: Session, plan: Plan, census: Census) -> Plan:
    survey = _Survey(session, plan, census)
    await survey.run()
    moves = tuple(map(survey.sized, plan.moves))
    figures = _figures(session, moves, survey)
    plan = replace(plan, moves=moves, preflight=figures, refused=survey.refused)
    return plan.warned(*_set_aside_warnings(survey.trouble), *_room_warnings(plan))


class _Survey:
    """Exports some of the graphs, and checks every move."""

    def __init__(self, session: Session, plan: Plan, census: Census) -> None:
        self._session = session
        self._plan = plan
        self._census = census
        self.refused: dict[str, str] = {}
        self.trouble = Outcome("plan")
        self.measured: dict[Move, int] = {}
        self.measuring_s = 0.0
        self._bytes_per_row: float = _DEFAULT_ROW_BYTES
        self._packed = 0
        self._unpacked = 0

    async def run(self) -> None:
        session, moves = self._session, self._plan.moves
        started = time.monotonic()
        await session.each("measuring", self._to_export(), self._measure, self.trouble)
        self.measuring_s = time.monotonic() - started
        rows = sum(map(self._rows, self.measured))
        if rows:
            self._bytes_per_row = sum(self.measured.values()) / rows
        await session.each("checking", moves, self._check, self.trouble)
        for end in End:
            await session.each_shard(moves, end, Shard.require_whole, self.trouble)

    @property
    def compression(self) -> float:
        return self._packed / self._unpacked if self._unpacked else 1

    def sized(self, move: Move) -> Move:
        if move in self.measured:
            return replace(move, bytes=self.measured[move])
        # Properties appear once as integers and once more, in hex, in the ledger.
        from_memory = 3 * self._census.memory(move.source, move.graph)
        from_rows = round(self._rows(move) * self._bytes_per_row)
        return replace(move, bytes=from_memory or from_rows, estimated=True)

    def _rows(self, move: Move) -> int:
        return self._census.rows(move.source, move.graph)

    def _is_large(self, move: Move) -> bool:
        return self._rows(move) > _LARGE_ROWS or self._census.memory(move.source, move.graph) > _LARGE_MEMORY

    def _may_be_refused(self, move: Move) -> bool:
        source, target = self._session.ends(move)
        return source.client.format is not target.client.format or target.traits.refuses_some_rows

    def _to_export(self) -> list[Move]:
        """Those whose content must be checked, and a spread of the others."""
        to_check = []
        small = []
        for move in self._plan.moves:
            if self._may_be_refused(move):
                to_check.append(move)
            elif not self._is_large(move):
                small.append(move)
        small.sort(key=self._rows, reverse=True)
        stride = 1 + len(small) // _MOST_EXPORTED
        return to_check + small[::stride]

    async def _measure(self, move: Move, limit: int) -> None:
        try:
            if self._may_be_refused(move):
                await self._measure_and_check_rows(move, limit)
            else:
                await self._measure_size(move, limit)
        except errors.TooLarge as error:
            self.measured[move] = error.size
            if error.size > MAX_SNAPSHOT_BYTES:
                self.refused[move.graph] = too_large(error.size).cause
            elif self._may_be_refused(move):
                raise  # to be called again with a higher limit

    async def _measure_and_check_rows(self, move: Move, limit: int) -> None:
        source, target = self._session.ends(move)
        content = await source.read(move.graph, limit)
        if content is None:
            return
        why = await compute(limit, lambda: content_obstacle(content.rows, target))
        if why:
            self.refused[move.graph] = why
        self.measured[move] = len(content.data)
        if self._wants_sample:
            self._sample(content.data)

    async def _measure_size(self, move: Move, limit: int) -> None:
        source = self._session.shards[move.source]
        export = await source.export(move.graph, limit)
        if export is None:
            return
        self.measured[move] = export.size
        if self._wants_sample:
            self._sample(export.decode())
        if b"REMOVE_NODE|" in export.encoded:
            await source.read(move.graph, limit)  # refuses if those were evictions

    @property
    def _wants_sample(self) -> bool:
        return self._unpacked < 2_000_000

    def _sample(self, data: bytes) -> None:
        """Learn how well these graphs compress."""
        data = data[:1_000_000]
        self._packed += len(archive.compress(data))
        self._unpacked += len(data)

    async def _check(self, move: Move, _limit: int) -> None:
        source, target = self._session.ends(move)
        graph_type = source.graphs.get(move.graph, "Agent")
        why = target.obstacle(move.graph)
        if why:
            self.refused[move.graph] = why
        elif target.graphs.get(move.graph) != graph_type:
            await self._session.owner(move.graph, graph_type, source, target, self._plan.owners)
        elif self._census.nodes(move.target, move.graph):
            which = "its own __commons__" if move.graph == COMMONS else "a graph of that name"
            advice = "Unless it is our copy, run `fleetctl repair`."
            raise FleetError(f"{move.target} has {which}, with content", advice)


def _figures(session: Session, moves: tuple[Move, ...], survey: _Survey) -> Preflight:
    state_dir = session.access.settings.state_dir
    sizes = {move.graph: move.bytes or 0 for move in moves}
    total = sum(sizes.values())
    largest = max(sizes.values(), default=0)
    versions = {session.shards[move.source].client.version for move in moves}
    pause, basis = _calibrated_pause(state_dir, versions, total) or _rough_pause(survey, total, len(moves))
    return Preflight(
        bytes=total,
        estimated=any(move.estimated for move in moves),
        largest_graph=max(sizes, key=sizes.__getitem__, default=None),
        largest_bytes=largest,
        export_memory_bytes=EXPORT_MEMORY_FACTOR * largest,
        archive_bytes=round(total * survey.compression) + _ARCHIVE_HEADER_BYTES * len(moves),
        archive_free_bytes=_free_bytes(state_dir),
        pause_s=round(pause, 3),
        pause_basis=basis,
    )


def _free_bytes(folder: Path) -> int:
    while not folder.exists():
        folder = folder.parent
    return shutil.disk_usage(folder).free


def _calibrated_pause(state_dir: Path, versions: set[str], total: int) -> tuple[float, str] | None:
    """A cutover exports every graph from both sides, and checkpoints if any changed."""
    for name in calibration.names(state_dir):
        with contextlib.suppress(FleetError, KeyError, ZeroDivisionError):
            saved = calibration.load(state_dir, name)
            if {saved.engine_version} != versions:
                continue
            seconds = 2 * total / saved.figures["export_bytes_per_s"].value
            if "checkpoint_s" in saved.figures:
                seconds += saved.figures["checkpoint_s"].value
            return seconds, f"from the calibration {name}"
    return None


def _rough_pause(survey: _Survey, total: int, graphs: int) -> tuple[float, str]:
    if not survey.measured:
        return 2 * total / _ASSUMED_BYTES_PER_S, f"at an assumed {text.size(_ASSUMED_BYTES_PER_S)}/s"
    by_bytes = total / max(1, sum(survey.measured.values()))
    by_graphs = graphs / len(survey.measured)
    return 2 * survey.measuring_s * max(by_bytes, by_graphs), "from the exports made for this plan"


def _set_aside_warnings(trouble: Outcome) -> list[str]:
    reasons = by_reason(trouble.set_aside)
    warnings = [f"{text.some(graphs)} will be set aside: {why}" for why, graphs in reasons.items()]
    more = len(warnings) - _MOST_WARNINGS
    if more > 0:
        return [*warnings[:_MOST_WARNINGS], f"{more:,} more graphs will be set aside."]
    return warnings


def _room_warnings(plan: Plan) -> list[str]:
    figures = plan.preflight
    warnings = []
    if figures.archive_bytes > (figures.archive_free_bytes or 0):
        warnings.append("The archive will not fit. Free some space, or point XDG_STATE_HOME at a larger disk.")
    if figures.largest_bytes > MAX_SNAPSHOT_BYTES and figures.largest_graph not in plan.refused:
        warnings.append(f"{figures.largest_graph} may be over the largest size, {text.size(MAX_SNAPSHOT_BYTES)}.")
    return warnings
