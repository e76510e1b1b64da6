"""What the rest of fleetctl may know of this account's relays: a summary that each keeps in its plan's folder."""

import contextlib
import json
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec

from console.store import open_plans
from console.support import files, text
from console.support.command import Command
from probes.errors import FleetError
from probes.placement import Placement

FORMAT = 1
_SUMMARY, _LOCK = "relay.json", "relay.lock"


@dataclass(frozen=True, slots=True)
class Relay:
    """A relay of this account's, as it last described itself."""

    id: str  # its plan's
    plan: str  # the file
    name: str  # of the shard that it stands in for
    listen: str
    shards: tuple[str, ...]  # all that its plan involves
    pid: int
    running: bool = False
    connections: int = 0
    switched: int = 0  # graphs that it sends to their targets
    all_on_sources: bool = True
    all_on_targets: bool = False
    passes_through: bool = False  # the engine behind it serves every graph
    holding: str | None = None  # the graph whose writes wait just now
    longest_hold_s: float = 0
    holds_given_up: int = 0
    refused: Mapping[str, int] = field(default_factory=dict)  # requests, by method
    leaving: bool = False  # it has freed its address
    stalled: Mapping[str, str] = field(default_factory=dict)  # by client, what it did
    host: str = ""  # USER@HOST, for one that is known only from the shards


def publish(folder: Path, relay: Relay) -> None:
    files.write_json(folder / _SUMMARY, {"format": FORMAT, **msgspec.to_builtins(relay)}, durable=False)


def is_running(folder: Path) -> bool:
    return files.is_held(folder / _LOCK)


@contextlib.contextmanager
def running(folder: Path) -> Iterator[None]:
    """Hold the lock for the life of a plan's one relay. The kernel lets go for one that is killed."""
    try:
        files.make_private_dir(folder)
        lock = (folder / _LOCK).open("ab")
    except OSError as error:
        raise files.DiskError(folder, error) from None
    with lock:
        if not files.hold(lock.fileno()):
            raise FleetError("this plan's relay is running already", f"See {Command('rebalance', 'status')}.")
        yield


def of_plan(folder: Path) -> Relay | None:
    """Return None if it never had one."""
    with contextlib.suppress(OSError, ValueError):
        relay = msgspec.convert(json.loads((folder / _SUMMARY).read_bytes()), Relay)
        return replace(relay, running=True) if is_running(folder) else replace(relay, connections=0, holding=None)
    return None


def forget(folder: Path) -> None:
    (folder / _SUMMARY).unlink(missing_ok=True)


def known(state_dir: Path, shards: tuple[str, ...]) -> tuple[Relay, ...]:
    """This fleet's, that run or that an unfinished plan had."""
    found = []
    for path in sorted(state_dir.glob(f"rebalances/*/{_SUMMARY}")):
        relay = of_plan(path.parent)
        is_ours = relay is not None and (not shards or not set(shards).isdisjoint(relay.shards))
        if relay and is_ours and (relay.running or open_plans.is_open(path.parent)):
            found.append(relay)
    return tuple(found)


class Moving:
    """The graphs that a rebalance explains: those it names, and any born since that pass through its relay."""

    def __init__(self, named: Container[str], relays: Sequence[Relay], placement: Placement | None) -> None:
        self._named = named
        affinity = placement.affinity if placement else None
        self._relayed = [(each.name, Placement(each.shards, affinity)) for each in relays if not each.passes_through]

    def __contains__(self, graph: object) -> bool:
        return graph in self._named or any(placement.owner(str(graph)) == name for name, placement in self._relayed)


def line(relay: Relay, *, plan_is_open: bool = True) -> str:
    if not relay.running:
        return f"STOPPED, for {relay.name}" if plan_is_open and not relay.leaving else f"has left {relay.name}"
    if relay.host:
        return f"at {relay.name}, run by {relay.host}"
    where = relay.name if relay.listen == relay.name else f"{relay.listen} for {relay.name}"
    words = [f"{'leaving' if relay.leaving else 'at'} {where}", text.plural(relay.connections, "connection")]
    if relay.all_on_sources or relay.all_on_targets:
        words.append(f"every graph on its {'source' if relay.all_on_sources else 'target'}")
    else:
        words.append(f"{relay.switched:,} rerouted")
    if relay.holding:
        words.append(f"holding {relay.holding}")
    if relay.longest_hold_s:
        words.append(f"longest hold {text.duration(relay.longest_hold_s)}")
    words += [f"the client at {client} {what}" for client, what in relay.stalled.items()]
    return ", ".join(words)
