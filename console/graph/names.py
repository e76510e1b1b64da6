"""The names of fleetctl's own graphs on a shard, and advice on a name that is not found."""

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
    """The plan whose graph this is. The id names a folder too, so nothing but hex digits will do."""
    suffix = graph.removeprefix(PLAN_PREFIX)
    is_hex = 0 < len(suffix) <= 32 and set(suffix) <= set("0123456789abcdef")
    return suffix if graph.startswith(PLAN_PREFIX) and is_hex else None


def how_to_check(graph: str) -> str:
    """Advice for a name that no graph has. It is often a tenant's."""
    listing = f"Check its name with {Command('graphs')}."
    if graph.startswith(("tenant__", "__")):
        return listing
    return f"{listing} If it is a tenant, {Command('where', '--tenant', graph)} gives the name of its graph."
