"""The plan file."""

import hashlib
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec

from console.graph.move import Move
from console.graph.names import RESERVED, unlisted_data
from console.rules.consent import Consent, Unaccepted
from console.support import files, text
from console.support.command import Command
from probes.errors import InputError
from probes.placement import Affinity, Placement, PlacementMode

FORMAT = 1
UNLISTED_DATA_STAYS = unlisted_data("they stay on the old shard")


@dataclass(frozen=True, slots=True)
class Share:
    """One shard's part of the fleet, before and after. Bytes are memory, where the engines report it."""

    endpoint: str
    graphs_before: int
    graphs_after: int
    bytes_before: int | None = None
    bytes_after: int | None = None


@dataclass(frozen=True)
class Preflight:
    bytes: int = 0
    estimated: bool = False
    largest_graph: str | None = None
    largest_bytes: int = 0
    export_memory_bytes: int = 0
    archive_bytes: int = 0
    archive_free_bytes: int | None = None
    pause_s: float = 0
    pause_basis: str = ""


@dataclass(frozen=True, kw_only=True)
class Plan:
    format: int = FORMAT
    id: str = ""
    created_at: str = ""
    created_by: str = ""
    context: str | None = None
    old: tuple[str, ...]
    new: tuple[str, ...]
    # With manual placement the moves are all there is. With HRW, graphs born later move too.
    placement: PlacementMode = PlacementMode.HRW
    old_affinity: str | None = None  # the groups, or None without affinity
    new_affinity: str | None = None
    owners: Mapping[str, str] = field(default_factory=dict)  # graph pattern to agent id, under ACLs
    preflight: Preflight = field(default_factory=Preflight)
    balance: tuple[Share, ...] = ()
    refused: Mapping[str, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    map: Mapping[str, str] | None = None  # manual placement: where each graph will be
    lost: tuple[str, ...] = ()  # shards that were gone for good when it was made
    left_behind: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by graph or shard, what cannot travel
    leave_behind: bool = False  # the operator has accepted those
    dial: Mapping[str, str] = field(default_factory=dict)  # by shard, where its engine listens meanwhile
    moves: tuple[Move, ...]

    @property
    def shards(self) -> tuple[str, ...]:
        """Return the shards involved."""
        if self.by_hrw:
            return tuple(dict.fromkeys((*self.old, *self.new)))
        named = [name for move in self.moves for name in (move.source, move.target)]
        return tuple(dict.fromkeys((*named, *self.removed)))

    @property
    def by_hrw(self) -> bool:
        return self.placement is PlacementMode.HRW

    @property
    def removed(self) -> tuple[str, ...]:
        return tuple(name for name in self.old if name not in self.new)

    @property
    def list_changes(self) -> bool:
        return set(self.old) != set(self.new)

    @property
    def placement_before(self) -> Placement:
        return _placement(self.old, self.old_affinity)

    @property
    def placement_after(self) -> Placement:
        return _placement(self.new, self.new_affinity)

    @property
    def why_not_live(self) -> str | None:
        """A relay can stand only at a name that is an end of every move."""
        if not self.by_hrw:
            return "its graphs are not placed by hashing"
        if len(set(self.old) ^ set(self.new)) != 1:
            return "it does not add or remove just one shard"
        if self.old_affinity != self.new_affinity:
            return "the clients of its two lists group graphs differently"
        return None

    def relayed_name(self) -> str:
        if self.why_not_live:
            advice = "Make a plan for each shard in turn, adding before removing; or use the paused way."
            raise InputError(f"this plan cannot move live, as {self.why_not_live}", advice)
        return (set(self.old) ^ set(self.new)).pop()

    def require_nothing_left_behind(self, consent: Consent) -> None:
        """Refuse to strand data without consent, before a move that switches clients with no further question."""
        if self.left_behind and not (self.leave_behind or consent.leave_behind):
            cause = f"refused: not all of {text.some(sorted(self.left_behind))} can travel, as the plan shows"
            raise Unaccepted(cause, "If that can be given up, add --leave-behind.")

    def is_forward(self, move: Move) -> bool:
        """Return whether the move goes from the old list to the new, and not back as in a live abort."""
        return move.source in self.old and move.target in self.new

    def displaced(self, holdings: Mapping[str, Mapping[str, str]]) -> Iterator[Move]:
        """Yield the graphs that are on their owner now and have another under the new list."""
        if not self.by_hrw:
            return
        old, new = self.placement_before, self.placement_after
        for shard in old.endpoints:
            rivals = self._rivals(shard)
            for graph in holdings[shard]:
                if graph.startswith(RESERVED) or rivals.owner(graph) == shard:
                    continue
                if old.owner(graph) == shard:
                    yield Move(graph, shard, new.owner(graph))

    def _rivals(self, shard: str) -> Placement:
        """An owner that stays can lose a graph only to a newcomer, which saves hashing the whole list."""
        if shard in self.new and self.old_affinity == self.new_affinity:
            added = [name for name in self.new if name not in self.old]
            return _placement([shard, *added], self.new_affinity)
        return self.placement_after

    def arrived(self, holdings: Mapping[str, Mapping[str, str]]) -> Iterator[Move]:
        """Yield the graphs that are on their owner under the new list, and had another.

        Clients may have made them there.
        """
        back = replace(self, old=self.new, new=self.old, old_affinity=self.new_affinity, new_affinity=self.old_affinity)
        return (move.reversed() for move in back.displaced(holdings))

    def warned(self, *warnings: str) -> "Plan":
        return replace(self, warnings=(*self.warnings, *warnings))

    def to_json(self) -> dict[str, Any]:
        names = {"old": "from", "new": "to"}
        return {names.get(key, key): value for key, value in msgspec.to_builtins(self).items()}

    def save(self, path: Path) -> None:
        files.write_json(path, self.to_json())


def _placement(shards: Sequence[str], groups: str | None) -> Placement:
    return Placement(shards, None if groups is None else Affinity(groups))


def load(path: Path) -> Plan:
    return from_json(files.read_json(path, "a plan"), path)


def from_json(document: Mapping[str, Any], path: object) -> Plan:
    files.check_format(document.get("format"), FORMAT, path)
    try:
        plan = msgspec.convert({**document, "old": document.get("from"), "new": document.get("to")}, Plan)
        _validate(plan)
    except ValueError as error:
        why = str(error).replace("$.old", "$.from").replace("$.new", "$.to")
        raise InputError(
            f"{path} is not a usable plan: {why}", f"Make one with {Command('rebalance', 'plan')}."
        ) from None
    if plan.id:
        return plan
    digest = hashlib.sha256(repr((plan.old, plan.new, plan.moves)).encode())
    return replace(plan, id=digest.hexdigest()[:12])


def _validate(plan: Plan) -> None:
    if not re.fullmatch("[0-9a-f]{0,32}", plan.id):
        raise ValueError("its id is not one of ours")
    for shards in (plan.old, plan.new):
        if not shards or "" in shards:
            raise ValueError("a list is empty")
    if len({move.graph for move in plan.moves}) < len(plan.moves):
        raise ValueError("it moves one graph twice")
    holdings: dict[str, dict[str, str]] = {shard: {} for shard in plan.old}
    for move in plan.moves:
        if move.source not in holdings or move.target not in plan.new or move.source == move.target:
            raise ValueError(f"the move of '{move.graph}' is not from an old shard to another, new one")
        holdings[move.source][move.graph] = ""
    wrong = set(plan.moves) - set(plan.displaced(holdings))
    if plan.by_hrw and wrong:
        raise ValueError(f"clients on its lists would not look for '{wrong.pop().graph}' where it moves it")
