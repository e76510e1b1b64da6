"""Ranking names for a new shard. Under hashing its name decides which graphs it takes. No candidate is contacted."""

import enum
import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

from console.rebalance.plan_request import PlanRequest
from console.rules import room
from console.rules.fullness import MemoryUse
from console.rules.room import TenantShare
from console.settings.resolve import require_sound
from console.support import files, text
from console.support.command import Command
from console.support.outcome import Progress, Report
from console.watch import tenants
from console.watch.usage import FleetUse, GraphUse, ShardLoad
from probes import endpoints
from probes.errors import FleetError, InputError
from probes.placement import COMMONS, Contest, Placement

MOST_NAMES = 20_000
_RANGE = re.compile(r"\{(\d{1,9})\.\.(\d{1,9})\}")
_NO_BETTER = 0.98  # of the load before


class Measure(enum.StrEnum):
    MEMORY = "memory"
    CALLS = "calls"
    FULLNESS = "fullness"


@dataclass(frozen=True)
class RankedName:
    endpoint: str
    relief: float  # the share by which it cuts the load that was to be cut
    fullest_after: float  # in the ranking's measure
    graphs: tuple[str, ...]  # that move, heaviest first
    tenants: tuple[str, ...]
    after: tuple[ShardLoad, ...]  # the new shard is the last
    refused: str | None  # why a plan would refuse it
    command: Command


@dataclass(frozen=True)
class Ranking:
    by: Measure
    goal: str  # what was to be cut, in words
    names: int
    before: tuple[ShardLoad, ...]
    candidates: tuple[RankedName, ...]  # best first
    obvious: RankedName  # the first name that was given
    notes: tuple[str, ...]


def expand(patterns: Iterable[str]) -> list[str]:
    """Each {LOW..HIGH} stands for every number in it. Leading zeros are kept."""
    names: list[str] = []
    for pattern in (each for typed in patterns for each in endpoints.parse_list(typed)):
        if re.search("[{}]", _RANGE.sub("", pattern)):
            raise InputError(f"'{pattern}' has a range that cannot be read", "Write it like 'tcp://HOST:{9100..9999}'.")
        ends = _RANGE.findall(pattern)
        if len(names) + math.prod(abs(int(high) - int(low)) + 1 for low, high in ends) > MOST_NAMES:
            raise InputError(f"that is more than {MOST_NAMES:,} names", "Give a narrower range. 1,000 are plenty.")
        template = _RANGE.sub("{}", pattern)
        names += [template.format(*numbers) for numbers in itertools.product(*itertools.starmap(_numbers, ends))]
    for name in names:
        require_sound((name,))
    return list(dict.fromkeys(names))


def _numbers(low: str, high: str) -> list[str]:
    first, last = sorted((int(low), int(high)))
    width = len(low) if low.startswith("0") else 0
    return [str(number).zfill(width) for number in range(first, last + 1)]


def rank(
    use: FleetUse,
    names: Sequence[str],
    *,
    by: Measure | None = None,
    relieve: str | None = None,
    best: int = 5,
    report: Report = lambda _: None,
) -> Ranking:
    names = [name for name in names if name not in use.endpoints]
    _require_a_choice(use, names, by)
    is_about_a_busy_one = relieve is not None and any(graph.calls for graph in use.graphs)
    ranker = _Ranker(use, by or (Measure.CALLS if is_about_a_busy_one else Measure.MEMORY), relieve)
    scores = {}
    for done, name in enumerate(names, start=1):
        scores[name] = ranker.score(name)
        report(Progress("ranking names", done, len(names)))
    in_order = sorted(names, key=scores.__getitem__)
    with_room = (each for each in map(ranker.candidate, in_order) if each.refused is None)
    chosen = tuple(itertools.islice(with_room, best)) or tuple(map(ranker.candidate, in_order[:best]))
    return Ranking(
        by=ranker.by,
        goal=ranker.goal,
        names=len(names),
        before=tuple(use.loads(use.endpoints, use.homes_on(use.endpoints))),
        candidates=chosen,
        obvious=ranker.candidate(names[0]),
        notes=(*ranker.limits(chosen[0], len(names)), *use.gaps),
    )


def _require_a_choice(use: FleetUse, names: Sequence[str], by: Measure | None) -> None:
    if not use.is_hashed:
        balance = Command("rebalance", "plan", "--add", "ENDPOINT", "--balance")
        cause = "a shard's name makes no difference here, as these clients are not known to place graphs by hashing"
        raise FleetError(cause, f"To even the fleet out, run {balance}. If they do hash, add --placement hrw.")
    if not names:
        raise InputError("every one of those names is in the list already", "Give names that no shard has yet.")
    if by is Measure.CALLS and not any(graph.calls for graph in use.graphs):
        raise FleetError("no calls were counted, so names cannot be ranked by them", tenants.NO_METRICS)
    if by is Measure.FULLNESS and not all(shard.budget for shard in use.shards if shard.endpoint not in use.silent):
        raise FleetError("some engine reports no memory budget, so its fullness is unknown", "Give --by memory.")


class _Ranker:
    def __init__(self, use: FleetUse, by: Measure, relieve: str | None) -> None:
        self._use, self.by = use, by
        self._movable = [graph for graph in use.graphs if not graph.is_stray]
        self._weights = [self._weight(graph) for graph in self._movable]
        self._contest = Contest(Placement(use.endpoints, use.affinity), (graph.name for graph in self._movable))
        self._before = dict.fromkeys(use.endpoints, 0.0)
        for graph in use.graphs:
            self._before[graph.shard] += self._weight(graph)
        self._bytes, self._largest_first = self._before, dict[str, list[GraphUse]]()
        if by is Measure.FULLNESS:
            for graph in sorted(use.graphs, key=lambda graph: -graph.bytes):
                if graph.name != COMMONS:
                    self._largest_first.setdefault(graph.shard, []).append(graph)
            self._before = {shard: self._fullness_without(shard, ()) for shard in use.endpoints}
        self._tenant = None if relieve is None or relieve in use.endpoints else self._graph_of(relieve)
        self._shard = relieve if self._tenant is None else self._movable[self._tenant].shard
        if self._shard in use.silent:
            cause = f"{self._shard} does not answer, or refuses calls as BUSY, so no graph can be moved off it yet"
            advice = "Bring it back first. If it is overloaded, set GATEWAY_RATE_LIMIT on the gateway."
            raise FleetError(cause, f"{advice} To see which, run {Command('status')}.")

    def _weight(self, graph: GraphUse) -> float:
        return graph.calls if self.by is Measure.CALLS else self._use.weight(graph)

    def _graph_of(self, typed: str) -> int:
        """Return the index of the tenant's heaviest graph."""
        use, wanted = self._use, (typed, tenants.slug(typed))
        found = [at for at, graph in enumerate(self._movable) if graph.name == typed or use.tenant(graph) in wanted]
        if not found:
            known = [*use.endpoints, *map(use.tenant, self._movable)]
            raise InputError(f"--relieve: {files.unknown(typed, known, 'tenant or shard')}", f"See {Command('top')}.")
        return max(found, key=self._weights.__getitem__)

    @property
    def goal(self) -> str:
        if self._tenant is not None:
            return f"the shard that serves {self._use.tenant(self._movable[self._tenant])}"
        return self._shard or "the fullest shard"

    def score(self, name: str) -> tuple[float, float, float]:
        """Return a score in which less is better: the load that is to be cut, then the fullest shard's, then what
        moves.
        """
        won = self._contest.won_by(name)
        after, taken = self._loads_after(name, won)
        fullest = max(taken, *after.values())
        if self._shard is None:
            return fullest, fullest, taken
        if self._tenant is None:
            return max(after[self._shard], taken), fullest, taken  # moving the trouble along is no relief
        return taken if self._tenant in won else after[self._shard], fullest, taken

    def _loads_after(self, name: str, won: Collection[int]) -> tuple[dict[str, float], float]:
        """Return the load of each of today's shards, and of the new one, once it has those graphs."""
        after, moving = dict(self._before), dict[str, list[GraphUse]]()
        if self.by is not Measure.FULLNESS:
            for index in won:
                after[self._movable[index].shard] -= self._weights[index]
            return after, sum(self._weights[index] for index in won)
        for index in won:
            moving.setdefault(self._movable[index].shard, []).append(self._movable[index])
        after |= {shard: self._fullness_without(shard, graphs) for shard, graphs in moving.items()}
        sizes = [self._weights[index] for index in won]
        return after, self._fullness(name, sum(sizes), max(sizes, default=0), len(sizes))

    def _fullness_without(self, shard: str, leaving: Collection[GraphUse]) -> float:
        held, names = self._largest_first.get(shard, []), {graph.name for graph in leaving}
        largest = next((graph.bytes for graph in held if graph.name not in names), 0)
        used = self._bytes[shard] - sum(graph.bytes for graph in leaving)
        return self._fullness(shard, used, largest, len(held) - len(names))

    def _fullness(self, endpoint: str, used: float, largest: float, graphs: int) -> float:
        """It takes each graph for a tenant, which is quick enough for thousands of names."""
        shard = self._use.shard(endpoint)
        tenants = graphs + 1 + shard.own_graphs  # with __commons__
        share = TenantShare("", round(largest), tenants, shard.budget) if shard.budget and shard.evicts else None
        fullness = MemoryUse(round(used), shard.budget, share, None, None).fullness
        return fullness.used if fullness else 0

    def candidate(self, name: str) -> RankedName:
        use = self._use
        moving = sorted((self._movable[index] for index in self._contest.won_by(name)), key=self._weight, reverse=True)
        load, fullest, _ = self.score(name)
        before = self._before[self._shard] if self._shard else max(self._before.values())
        share = use.load_of(name, moving).largest_tenant
        share = replace(share, tenants=share.tenants + room.OWN_GRAPHS - 1) if share else None  # it has the record
        refused = None
        if share and share.is_over:
            refused = (
                f"the tenant '{share.tenant}' needs {text.size(share.bytes)}, and its share of the memory budget there "
                f"would be {text.size(share.share)}"
            )
        return RankedName(
            endpoint=name,
            relief=1 - load / before if before else 0,
            fullest_after=fullest,
            graphs=tuple(graph.name for graph in moving),
            tenants=tuple(dict.fromkeys(map(use.tenant, moving))),
            after=() if refused else self._after(name, moving),
            refused=refused,
            command=PlanRequest(add=(name,)).command("plan.json"),
        )

    def _after(self, name: str, moving: Sequence[GraphUse]) -> tuple[ShardLoad, ...]:
        use, moves = self._use, set(moving)
        return tuple(
            use.loads((*use.endpoints, name), (name if graph in moves else graph.shard for graph in use.graphs))
        )

    def limits(self, best: RankedName, names: int) -> list[str]:
        """Return why the best is no better."""
        if best.refused:
            return [f"No name here can help, as {best.refused}. Start the new engine with a larger memory budget."]
        shard = self._shard or max(self._before, key=self._before.__getitem__)
        if not self._before[shard]:
            return [f"No {self.by} could be measured on {shard}, so no name is better than another."]
        together: dict[str, float] = {}
        affinity = self._use.affinity
        for graph in (graph for graph in self._movable if graph.shard == shard):
            key = affinity.anchor(graph.name) if affinity else graph.name
            together[key] = together.get(key, 0) + self._weight(graph)
        heaviest = max(together, key=together.__getitem__, default="")
        share = together[heaviest] / self._before[shard] if heaviest else 0
        if share > 0.5 and self.by is not Measure.FULLNESS:
            verdict = "No name can help much" if share > 0.8 else f"No name can cut it by more than {1 - share:.0%}"
            return [
                f"{verdict}: {heaviest} alone makes {share:.0%} of the {self.by} of {shard}, and one graph cannot be "
                "split. "
                "Wherever it goes, that goes with it."
            ]
        if best.relief < 1 - _NO_BETTER:
            return [f"None of {text.plural(names, 'name')} helps. Try a wider range, such as 1,000 ports."]
        return []
