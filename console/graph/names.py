"""The names of fleetctl's own graphs on a shard, and advice on a name that is not found."""

import hashlib
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from console.support.command import Command

RESERVED = "__fleetctl_"  # our own graphs: never moved, counted or called misplaced
LOCK_PREFIX = f"{RESERVED}lock."
SCRATCH_PREFIX = f"{RESERVED}scratch."
RESTORE_PREFIX = f"{RESERVED}restore."  # on each shard of a restore that has not ended
RELAY_PROBE = f"{RESERVED}relay"  # a relay answers a Ping for this graph with its name


def lock_holder(marker: str) -> str:
    return marker.removeprefix(LOCK_PREFIX).partition(".")[0].replace(":", "@")


PULSE_PREFIX = f"{RESERVED}pulse."
PLAN_PREFIX = f"{RESERVED}plan."


def witnessed_plan(graph: str) -> str | None:
    """Return the plan whose graph this is. The id names a folder too, so nothing but hex digits will do."""
    suffix = graph.removeprefix(PLAN_PREFIX)
    is_hex = 0 < len(suffix) <= 32 and set(suffix) <= set("0123456789abcdef")
    return suffix if graph.startswith(PLAN_PREFIX) and is_hex else None


def how_to_check(graph: str) -> str:
    """Return advice for a name that no graph has. It is often a tenant's."""
    listing = f"Check its name with {Command('graphs')}."
    if graph.startswith(("tenant__", "__")):
        return listing
    return f"{listing} If it is a tenant, {Command('where', '--tenant', graph)} gives the name of its graph."


def is_a_tenants(graph: str) -> bool:
    """Return whether it is neither fleetctl's own nor one that the platform shares, such as __commons__."""
    return not graph.startswith("__")


RECORD_PREFIX = f"{RESERVED}record."


class RecordName(NamedTuple):
    """The name of a shard's record says which fleet, address and disk it is for, so a listing shows all three."""

    fleet: str
    place: str  # a hash of the shard's address
    disk: str

    @classmethod
    def of(cls, graph: str) -> "RecordName | None":
        found = re.fullmatch(r"([0-9a-f]+)\.([0-9a-f]+)\.([0-9a-f]+)", graph.removeprefix(RECORD_PREFIX))
        return cls(*found.groups()) if found and graph.startswith(RECORD_PREFIX) else None

    @property
    def graph(self) -> str:
        return RECORD_PREFIX + ".".join(self)


def checklist_graph(lost_shards: Iterable[str], named: Sequence[str] = (), rename: str | None = None) -> str:
    """Return the graph that a restore keeps on the shards until it ends. Each run of that restore finds the same."""
    scope = sorted(lost_shards), ",".join(named) or None, rename
    return RESTORE_PREFIX + hashlib.sha256(repr(scope).encode()).hexdigest()[:16]


def place_of(address: str) -> str:
    return hashlib.sha256(address.encode(errors="replace")).hexdigest()[:8]


def unlisted_data(fate: str) -> str:
    """Return a note for engines that store data beside their graphs. `fate` says what becomes of that data."""
    return (
        "No call can list key-value pairs, continuous queries, series and blobs that no node names, or on engine 2.27 "
        f"what another principal wrote. If clients use any of those, {fate}."
    )
