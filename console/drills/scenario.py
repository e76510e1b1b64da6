"""A drill's scenario file."""

import enum
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

from console.settings import config
from console.settings.readers import Reader, boolean, read_table
from console.support import files, numbers
from console.support.command import Command
from engine_stub.workload import AGENTS, CALLS_PER_CIRCUIT
from probes.errors import InputError

FORMAT = 1
MAX_CIRCUITS = 100_000
SHIPPED = Path(__file__).with_name("scenarios")


class EventKind(enum.StrEnum):
    KILL = "kill"
    FREEZE = "freeze"
    REBALANCE = "rebalance"
    MOVE_QUOTA = "move_quota"


@dataclass(frozen=True)
class StorePool:
    pool: int = 80
    hold: float = 0.002  # how long a call keeps its connection beyond the engine's own time; not scaled


@dataclass(frozen=True)
class Provider:
    latency: float = 1.0
    jitter: float = 0.3
    rate_limited: float = 0
    server_errors: float = 0
    permanent_errors: float = 0


@dataclass(frozen=True)
class Policy:
    retries: tuple[float, ...] = (0.1, 0.3, 0.9, 2.7, 8.1)
    cooldown: float = 0
    fallback: bool = True


@dataclass(frozen=True)
class Turns:
    workers: int = 0  # none: turns do no CPU work
    cpu: float = 0.002
    memory: float = 1e6
    cpu_quota: Fraction = Fraction(1, 20)  # a turn's, for each tenant
    memory_quota: float = 32e6
    runaway: float = 0  # the share of the largest tenant's turns that never stop


@dataclass(frozen=True)
class DrillEvent:
    do: EventKind
    after: float = 0.25  # the share of circuits ended
    shard: int = 1
    lasts: float = 30
    giver: int = 1  # tenants by size, 1 the largest
    taker: int = 2
    cpu: Fraction = Fraction(0)


@dataclass(frozen=True)
class Drill:
    name: str = ""
    about: str = ""
    circuits: int = 200
    seed: int = 1
    shards: int = 3
    tenants: int = 24
    time_scale: float = 0.02
    admitted: tuple[int, ...] = (20,)  # one run for each
    store: StorePool = field(default_factory=StorePool)
    provider: Provider = field(default_factory=Provider)
    policy: Policy = field(default_factory=Policy)
    turns: Turns = field(default_factory=Turns)
    events: tuple[DrillEvent, ...] = ()


def _whole(least: int, most: int) -> Reader:
    return lambda value: numbers.whole(value, least=least, most=most)


def _amount(unit: str, most: float, kind: type = float) -> Reader:
    def read(value: object) -> Any:
        number = numbers.parse(str(value).lower(), unit)  # in a drill, M cannot be months
        if number > most:
            is_share = (unit, most) == ("count", 1)
            raise InputError(f"{value} is more than {'100%' if is_share else f'{most:g} {unit}'}")
        return kind(number)

    return read


def _list(read: Reader) -> Reader:
    return lambda value: tuple(map(read, value if isinstance(value, list) else [value]))


def _table(kind: type, **readers: Reader) -> Reader:
    return lambda table: kind(**read_table(table, readers))


def _event(table: object) -> DrillEvent:
    rank = _whole(1, 10_000)
    readers = {"after": _SHARE, "shard": rank, "lasts": _SECONDS, "giver": rank, "taker": rank, "cpu": _QUOTA}
    values = read_table(table, {"do": lambda word: str(word).strip().lower(), **readers})
    action = values.pop("do", "")
    if action not in list(EventKind):
        raise InputError("do: " + files.unknown(action, EventKind, "action"))
    return DrillEvent(EventKind(action), **values)


_SHARE = _amount("count", 1)
_SECONDS = _amount("seconds", 3600)
_BYTES = _amount("bytes", 1e9)
_QUOTA = _amount("seconds", 10, Fraction)
_READERS: dict[str, Reader] = {
    "about": str,
    "circuits": _whole(1, MAX_CIRCUITS),
    "seed": numbers.whole,
    "shards": _whole(1, 16),
    "tenants": _whole(1, 10_000),
    "time_scale": _SHARE,
    "admitted": _list(_whole(1, 10_000)),
    "store": _table(StorePool, pool=_whole(1, 10_000), hold=_amount("seconds", 10)),
    "provider": _table(
        Provider, latency=_SECONDS, jitter=_SHARE, rate_limited=_SHARE, server_errors=_SHARE, permanent_errors=_SHARE
    ),
    "policy": _table(Policy, retries=_list(_SECONDS), cooldown=_SECONDS, fallback=boolean),
    "turns": _table(
        Turns,
        workers=_whole(0, 64),
        cpu=_amount("seconds", 10),
        memory=_BYTES,
        cpu_quota=_QUOTA,
        memory_quota=_BYTES,
        runaway=_SHARE,
    ),
    "events": _list(_event),
}


def shipped() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load(name: str) -> Drill:
    """Return a shipped scenario by name, or a file."""
    path = SHIPPED / f"{name}.toml" if name in shipped() else Path(name)
    if not path.exists() and not path.suffix:
        raise InputError(files.unknown(name, shipped(), "scenario"), f"See {Command('drill', '--list')}.")
    drill = Drill(name=path.stem, **config.read_file(path, _READERS, FORMAT))
    faults = [f"{path}: {fault}" for fault in _faults(drill)]
    if faults:
        raise InputError("\n".join(faults))
    return drill


def _faults(drill: Drill) -> Iterator[str]:
    """Yield what is wrong between keys that are each right."""
    provider = drill.provider
    if not drill.admitted:
        yield "admitted: give at least one number"
    if provider.rate_limited + provider.server_errors + provider.permanent_errors > 1:
        yield "provider: its error shares add up to more than 100%"
    quotas = dict.fromkeys(range(1, drill.tenants + 1), drill.turns.cpu_quota)
    for event in sorted(drill.events, key=lambda event: event.after):
        if event.shard > drill.shards:
            yield f"events: there is no shard {event.shard}"
        elif event.do is EventKind.MOVE_QUOTA:
            yield from _faults_of_a_gift(event, quotas)


def _faults_of_a_gift(event: DrillEvent, quotas: dict[int, Fraction]) -> Iterator[str]:
    highest = max(event.giver, event.taker)
    if highest not in quotas:
        yield f"events: there is no tenant {highest}"
        return
    quotas[event.giver] -= event.cpu
    quotas[event.taker] += event.cpu
    if quotas[event.giver] < 0:
        yield f"events: tenant {event.giver} gives more quota than it has"


def with_circuits(drill: Drill, circuits: object) -> Drill:
    return replace(drill, circuits=numbers.whole(circuits, name="circuits", least=1, most=MAX_CIRCUITS))


def of_sizing(values: Mapping[str, Any]) -> Drill:
    """Return a drill with a runtime sizing's admission and pool, and its times shrunk tenfold."""
    hold = values["call_time"] * values["calls_per_circuit"] / CALLS_PER_CIRCUIT / 10
    return Drill(
        name="this sizing",
        about=f"{values['admitted']} admitted on a pool of {values['pool']}, as on the size screen, ten times as fast",
        time_scale=0.1,
        admitted=(min(10_000, int(values["admitted"] * values["parallel_agents"])),),  # its agents take turns
        store=StorePool(min(10_000, int(values["pool"])), min(10, float(hold))),
        provider=Provider(latency=float(values["think_time"]) / len(AGENTS)),
    )
