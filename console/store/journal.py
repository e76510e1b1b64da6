"""What a rebalance meant to do and has seen: JSON lines, appended, each replacing the last for its subject."""

import time
from dataclasses import replace
from pathlib import Path
from typing import Self, Unpack

import msgspec

from console.graph.move import Move
from console.store.decision import Decision
from console.store.log import DamagedLine, Entry, Log, LogInUse
from console.store.move_record import MoveRecord
from console.store.stage import Stage, StageChanges
from console.support import files
from console.support.command import Command
from probes.errors import FleetError

FORMAT = 1
_SERIALS_A_TURN = 1 << 32


class Journal:
    """Open it with `async with` to write. After a plain `load`, changes stay in memory."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "journal.jsonl"
        self.records: dict[Move, MoveRecord] = {}
        self.stage = Stage()
        self.turn = 0  # the count that the witnesses keep
        self.serial = 0
        self._log = Log(self.path)

    def load(self) -> Self:
        number, latest = 0, {}
        try:
            for number, entry in enumerate(self._log.read(), start=1):
                if number == 1:
                    files.check_format(entry["format"], FORMAT, self.path)
                elif "stage" in entry:
                    self.stage = msgspec.convert(entry["stage"], Stage)
                    self.turn = max(self.turn, int(entry.get("turn", 0)))
                else:
                    latest[Move(*entry["move"])] = entry["record"]
            self.records = {move: msgspec.convert(record, MoveRecord) for move, record in latest.items()}
            self.serial = max([self.stage.serial, *(record.serial for record in self.records.values())])
        except (ValueError, KeyError, TypeError) as error:
            number = error.number if isinstance(error, DamagedLine) else number
            advice = "Move it aside and run the step again: the shards keep a copy of it."
            raise FleetError(f"the journal {self.path} is damaged at line {number}", advice) from None
        return self

    async def __aenter__(self) -> Self:
        """Open for writing, which one process may do at a time."""
        try:
            self._log.open(header={"format": FORMAT})
            return self.load()
        except LogInUse:
            advice = f"Wait for it; see {Command('rebalance', 'status')}."
            raise FleetError("this plan is locked by another run on this host", advice) from None
        except BaseException:
            self._log.close()
            raise

    async def __aexit__(self, *_: object) -> None:
        self._log.close()

    def get(self, move: Move) -> MoveRecord:
        return self.records.get(move) or MoveRecord()

    def note(self, move: Move, record: MoveRecord, decision: Decision | None = None) -> None:
        """The graph's move has gone a step further."""
        if decision or record != self.records.get(move):
            self.store(move, replace(record, at=time.time(), serial=self.serial + 1), decision)

    def amend(self, move: Move, record: MoveRecord) -> None:
        """We have learned something of it. The record keeps its time, which says which plan handled a graph last."""
        if record != self.get(move):
            self.store(move, replace(record, serial=self.serial + 1))

    def note_done(self, move: Move, what: str, shard: str) -> None:
        """Journal, for `audit`, an action that the record's phase does not show."""
        self._append(_line(move, self.get(move)) | {"done": {"what": what, "shard": shard}})

    def store(self, move: Move, record: MoveRecord, decision: Decision | None = None) -> None:
        self._append(_line(move, record) | ({"decision": msgspec.to_builtins(decision)} if decision else {}))
        self.records[move] = record
        self.serial = max(self.serial, record.serial)

    def store_stage(self, stage: Stage) -> None:
        self._append({"stage": msgspec.to_builtins(stage), "turn": self.turn})
        self.stage = stage
        self.serial = max(self.serial, stage.serial)

    def start_turn(self) -> None:
        """Every serial of a turn is above those of the turns before, including any that this host never saw."""
        self.turn = max(self.turn, self.serial // _SERIALS_A_TURN) + 1
        self.serial = self.turn * _SERIALS_A_TURN

    async def secure(self, move: Move) -> None:
        """Return once the move's record would outlive a power cut."""
        await self.commit()

    async def advance(self, **changes: Unpack[StageChanges]) -> None:
        self.store_stage(replace(self.stage, **changes, serial=self.serial + 1))
        await self.commit()

    async def commit(self) -> None:
        if self._log.is_open:
            await self._log.commit()

    def _append(self, entry: Entry) -> None:
        if self._log.is_open:
            self._log.append(entry)


def _line(move: Move, record: MoveRecord) -> Entry:
    return {"at": time.time(), "move": [move.graph, move.source, move.target], "record": msgspec.to_builtins(record)}
