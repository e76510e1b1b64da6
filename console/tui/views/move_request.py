"""What is typed in the move view to ask for a plan."""

from collections.abc import Collection

from console.rebalance.plan_request import PlanRequest
from probes import endpoints
from probes.errors import InputError


def request_from(typed: str, present: Collection[str]) -> PlanRequest:
    add, remove, to = [], [], []
    moves = {}
    balance = False
    for item in endpoints.parse_list(typed):
        if item.startswith("+"):
            add.append(item[1:].strip())
        elif item.startswith("-"):
            remove.append(item[1:].strip())
        elif item == "balance":
            balance = True
        elif "=" in item:
            graph, _, target = item.rpartition("=")
            moves[graph] = target
        else:
            to.append(item)
    if to and (add or remove):
        raise InputError("give the whole list, or changes with + and -, but not both")
    if to and present and set(to).isdisjoint(present):
        raise InputError(
            f"as a whole new list, {','.join(to)} would take every graph of the fleet, and replace all of its shards",
            f"To add a shard, type +{to[0]}. To replace shards, also type -ENDPOINT for each one that leaves.",
        )
    return PlanRequest(add=tuple(add), remove=tuple(remove), to=tuple(to), moves=moves, balance=balance)
