"""What a plan will cost and what stands in its way, found by reading only."""

import contextlib
import shutil
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from console.change import compatibility, lock
from console.change.session import Session
from console.change.shard import Shard
from console.graph.content import Content, compute
from console.graph.move import End, Move
from console.graph.names import PLAN_PREFIX, PULSE_PREFIX, RECORD_PREFIX, RESERVED
from console.rebalance.graph_sizes import GraphSizes
from console.rebalance.plan import UNLISTED_DATA_STAYS, Plan, Preflight
from console.rules import room
from console.rules.fitness import Unfit
from console.settings import calibration
from console.store import archive
from console.support import text
from console.support.command import Command
from console.support.outcome import Outcome, by_reason
from probes import errors, tasks
from probes.engine import snapshot, spool
from probes.errors import FleetError
from probes.placement import COMMONS

_MOST_EXPORTED = 100  # of each kind: the largest, and a spread of the rest. Others are estimated from their rows
_NODES_ASKED_ABOUT = 10_000  # in all, for what is bound to them. Cleanup asks about every one
_FEW_ROWS = 20  # as an offloaded graph has
_LARGE_ROWS = 20_000  # too large to export just for a size
_LARGE_MEMORY = 4_000_000
_DEFAULT_ROW_BYTES = 400
_ARCHIVE_HEADER_BYTES = 400
_LEAST_TO_TIME = 100_000  # bytes
_ASSUMED_BYTES_PER_S = 20e6
_MOST_WARNINGS = 10
_MOST_NEIGHBOUR_NODES = 2000  # in a graph that does not move, and is exported only to look at its embeddings


async def preflight(session: Session, plan: Plan, graph_sizes: GraphSizes) -> Plan:
    survey = _Checker(session, plan, graph_sizes)
    await survey.run()
    moves = tuple(map(survey.sized, plan.moves))
    figures = _figures(session, moves, survey)
    plan = replace(plan, moves=moves, preflight=figures, refused=survey.refused, left_behind=survey.left_behind)
    return plan.warned(*_set_aside_warnings(survey.trouble), *survey.warnings(), *_room_warnings(plan, session))


class _Checker:
    """Exports some of the graphs, and checks every move."""

    def __init__(self, session: Session, plan: Plan, graph_sizes: GraphSizes) -> None:
        self._session = session
        self._plan = plan
        self._graph_sizes = graph_sizes
        self.refused: dict[str, str] = {}
        self.left_behind: dict[str, tuple[str, ...]] = {}
        self._loose_vectors: list[str] = []
        self._long_ledgers: list[str] = []
        self._shard_warnings: list[str] = []
        self._memory: dict[Move, int] = {}  # what each graph that was read would take up on its target
        self.trouble = Outcome("plan")
        self.measured: dict[Move, int] = {}
        self.measuring_s = 0.0
        self._bytes_per_row: float = _DEFAULT_ROW_BYTES
        self._packed = 0
        self._unpacked = 0

    async def run(self) -> None:
        session, moves = self._session, self._plan.moves
        await session.examine()
        if self._refuse_unfit_shards():
            return
        started = time.monotonic()
        await session.each("measuring", self._to_export(), self._measure, self.trouble)
        self.measuring_s = time.monotonic() - started
        rows = sum(map(self._rows, self.measured))
        if rows:
            self._bytes_per_row = sum(self.measured.values()) / rows
        await session.each("checking", moves, self._check, self.trouble)
        await tasks.each(session.shards.values(), self._check_room, limit=16)
        await session.each("looking at the targets' own graphs", self._neighbours(), self._read, Outcome("plan"))
        await session.each_shard(moves, End.SOURCE, self._look_at_shard, self.trouble)
        self._refuse_unfit_shards()  # which reading the graphs may have shown

    def _refuse_unfit_shards(self) -> bool:
        """Every step writes to each shard of its plan, so one that is unfit stops them all."""
        try:
            self._session.refuse_unfit()
        except Unfit as unfit:
            self.refused = {move.graph: str(unfit) for move in self._plan.moves}
            return True
        return False

    def warnings(self) -> list[str]:
        warnings = [*self._shard_warnings, *self._session.notes(), *self._long_ledgers[:_MOST_WARNINGS]]
        if self._loose_vectors:
            warnings.append(
                f"{text.some(self._loose_vectors)}: embeddings of removed nodes stay behind, as the target keeps none. "
                "The archive will have them."
            )
        sources = {move.source for move in self._plan.moves}
        if any(shard.traits.stores_beside for name, shard in self._session.shards.items() if name in sources):
            warnings.append(UNLISTED_DATA_STAYS)
        return warnings

    async def _check_room(self, shard: Shard) -> None:
        """Check for room for all that is to arrive there, and for our own graphs, which go on every shard of the
        plan.
        """
        plan = self._plan
        if shard.endpoint not in plan.shards or not plan.moves:
            return
        arriving = [move for move in plan.moves if move.target == shard.endpoint]
        sizes = {move.graph: self._memory_of(move) for move in arriving}
        own_graphs = [lock.stem(), PLAN_PREFIX + plan.id, PULSE_PREFIX + plan.id]
        if self._session.access.settings.record and not self._session.record.view.is_intact(shard.endpoint):
            own_graphs.append(RECORD_PREFIX)
        with shard.asking():
            share = await shard.memory.tightest(sizes | dict.fromkeys(own_graphs, 0))
        if share and share.is_over:
            why = str(share.refusal(shard.endpoint))
            for move in arriving or plan.moves:
                self.refused[move.graph] = f"{self.refused.get(move.graph, '')} {why}".strip()
        elif share and share.is_close:
            self._shard_warnings.append(share.warning(shard.endpoint))

    def _memory_of(self, move: Move) -> int:
        known = self._memory.get(move) or self._graph_sizes.memory(move.source, move.graph)
        return known or (self.sized(move).bytes or 0) // room.EXPORT_PER_MEMORY

    def _neighbours(self) -> list[Move]:
        """Return the graphs on each target that could keep it from loading those that move there.

        Only an export tells.
        """
        found = []
        for name in dict.fromkeys(move.target for move in self._plan.moves):
            shard = self._session.shards[name]
            if shard.driver.chokes_on_vectors:
                found += [Move(graph, name, name) for graph in shard.graphs if not graph.startswith(RESERVED)]
        return found

    async def _read(self, move: Move) -> None:
        """Whatever that shows goes into the shard's notes."""
        shard = self._session.shards[move.source]
        nodes = await shard.ask_about("NodeCount", move.graph)
        if nodes is not None and nodes <= _MOST_NEIGHBOUR_NODES:
            await shard.read(move.graph)

    def _leave(self, subject: str, things: Sequence[str]) -> None:
        if things:
            self.left_behind[subject] = (*self.left_behind.get(subject, ()), *things)

    async def _look_at_shard(self, shard: Shard) -> None:
        with shard.asking():
            self._leave(shard.endpoint, await shard.driver.bound_to_shard(channels=not self._plan.dial))

    @property
    def compression(self) -> float:
        return self._packed / self._unpacked if self._unpacked else 1

    def sized(self, move: Move) -> Move:
        if move in self.measured:
            return replace(move, bytes=self.measured[move])
        memory = self._graph_sizes.memory(move.source, move.graph)
        mostly_vectors = memory > 1000 * self._rows(move)
        # A number takes five bytes for four.
        from_memory = round(1.3 * memory) if mostly_vectors else room.EXPORT_PER_MEMORY * memory
        from_rows = round(self._rows(move) * self._bytes_per_row)
        return replace(move, bytes=from_memory or from_rows, estimated=True)

    def _rows(self, move: Move) -> int:
        return self._graph_sizes.rows(move.source, move.graph)

    def _is_large(self, move: Move) -> bool:
        return self._rows(move) > _LARGE_ROWS or self._graph_sizes.memory(move.source, move.graph) > _LARGE_MEMORY

    def _may_be_refused(self, move: Move) -> bool:
        source, target = self._session.ends(move)
        may_be_offloaded = source.traits.may_offload and self._rows(move) <= _FEW_ROWS
        return source.client.format is not target.client.format or target.traits.refuses_some_rows or may_be_offloaded

    def _to_export(self) -> list[Move]:
        """Return the moves whose content must be checked, and some of the others."""
        to_check = []
        small = []
        for move in self._plan.moves:
            if self._may_be_refused(move):
                to_check.append(move)
            elif not self._is_large(move):
                small.append(move)
        small.sort(key=self._rows, reverse=True)
        largest, rest = small[:_MOST_EXPORTED], small[_MOST_EXPORTED:]
        return to_check + largest + rest[:: 1 + len(rest) // _MOST_EXPORTED]

    async def _measure(self, move: Move) -> None:
        source, target = self._session.ends(move)
        try:
            content = await source.read(move.graph)
            await source.require_not_offloaded(move.graph, content)
        except errors.EngineError:
            raise
        except FleetError as error:
            self.refused[move.graph] = str(error)
            return
        finally:
            if move.graph in source.sizes:
                self.measured[move] = source.sizes[move.graph]
        if content is None:
            return
        self.measured[move] = len(content.data)
        self._leave(move.graph, content.seen.unread)
        await compute(len(content.data), lambda: self._examine(move, content, target))

    def _examine(self, move: Move, content: Content, target: Shard) -> None:
        size = len(content.data)
        carried = compatibility.for_target(content.rows, target)
        self._leave(move.graph, carried.left)
        if target.traits.eviction_loses_data:
            self._memory[move] = carried.rows.memory_bytes
        if carried.loose_vectors:
            self._loose_vectors.append(move.graph)
        why = compatibility.obstacle(carried.rows, target, size)
        if why:
            self.refused[move.graph] = why
        elif carried.left and not self._plan.leave_behind:
            self.refused[move.graph] = f"{carried.cause(target)}. To move the rest, plan again with --leave-behind"
        if self._wants_sample:
            self._sample(content.data[:1_000_000])
        ledger = snapshot.ledger_bytes(content.data) if size > spool.IN_MEMORY else 0
        if ledger > size / 2:
            trim = Command("snapshot", "trim", move.graph, "--shard", move.source)
            self._long_ledgers.append(
                f"{text.size(ledger)} of the {text.size(size)} of {move.graph} is its ledger, the engine's list of "
                f"recent changes, which every export repeats. To archive that and trim it, run {trim}."
            )

    @property
    def _wants_sample(self) -> bool:
        return self._unpacked < 2_000_000

    def _sample(self, data: bytes) -> None:
        """Learn how well these graphs compress."""
        self._packed += len(archive.compress(data))
        self._unpacked += len(data)

    async def _check(self, move: Move) -> None:
        source, target = self._session.ends(move)
        graph_type = source.graphs.get(move.graph, "Agent")
        why = target.obstacle(move.graph) or await _lack_of_room(source, move.graph)
        sample = max(8, _NODES_ASKED_ABOUT // len(self._plan.moves))
        with source.asking():
            self._leave(move.graph, await source.driver.bound_to_graph(move.graph, sample=sample))
        if why:
            self.refused[move.graph] = why
        elif target.graphs.get(move.graph) != graph_type:
            await self._session.owner(move.graph, graph_type, source, target)
        elif self._graph_sizes.nodes(move.target, move.graph):
            which = "its own __commons__" if move.graph == COMMONS else "a graph of that name"
            advice = f"If an earlier run of this move copied it there, go on. Otherwise run {Command('repair')} first."
            raise FleetError(f"{move.target} has {which}, with content", advice)


async def _lack_of_room(source: Shard, graph: str) -> str | None:
    try:
        with source.asking(), contextlib.suppress(errors.GraphNotFound):
            await source.exporter.require_room(graph)
    except errors.EngineError:
        raise
    except FleetError as error:
        return str(error)
    return None


def _figures(session: Session, moves: tuple[Move, ...], survey: _Checker) -> Preflight:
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
        export_memory_bytes=room.EXPORT_MEMORY_FACTOR * largest,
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


def _rough_pause(survey: _Checker, total: int, graphs: int) -> tuple[float, str]:
    exported = sum(survey.measured.values())
    says_little = exported < _LEAST_TO_TIME and 10 * exported < total  # its time went on round trips, and not on bytes
    if not survey.measured or says_little:
        return 2 * total / _ASSUMED_BYTES_PER_S, f"at an assumed {text.size(_ASSUMED_BYTES_PER_S)}/s"
    by_bytes = total / max(1, exported)
    by_graphs = graphs / len(survey.measured)
    return 2 * survey.measuring_s * max(by_bytes, by_graphs), "from the exports made for this plan"


def _set_aside_warnings(trouble: Outcome) -> list[str]:
    reasons = by_reason(trouble.set_aside)
    warnings = [f"{text.some(graphs)} will be set aside: {why}" for why, graphs in reasons.items()]
    more = len(warnings) - _MOST_WARNINGS
    if more > 0:
        return [*warnings[:_MOST_WARNINGS], f"{more:,} more graphs will be set aside."]
    return warnings


def _room_warnings(plan: Plan, session: Session) -> list[str]:
    figures = plan.preflight
    warnings = []
    if figures.archive_bytes > (figures.archive_free_bytes or 0):
        warnings.append("The archive will not fit. Free some space, or point XDG_STATE_HOME at a larger disk.")
    if figures.largest_graph in plan.refused:
        return warnings
    limit = session.access.settings.max_snapshot
    if figures.largest_bytes > limit:
        warnings.append(f"{figures.largest_graph} may be over --max-snapshot, {text.size(limit)}.")
    return warnings
