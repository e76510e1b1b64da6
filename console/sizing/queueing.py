"""The queueing results that the runtime model uses. None means unstable: the queue grows without end."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import count, islice

from probes.errors import InputError

Number = Fraction | float
_MAX_SERVERS = 2_000_000


def _waiting_chances(load: float) -> Iterator[float | None]:
    """Erlang C for 1, 2, 3... servers, by way of Erlang B's recurrence, which cannot overflow."""
    blocking = 1.0
    for servers in count(1):
        blocking = load * blocking / (servers + load * blocking)
        yield servers * blocking / (servers - load * (1 - blocking)) if servers > load else None


def erlang_c(servers: Number, load: Number) -> float | None:
    """The chance that an arrival must wait, with `load` erlangs offered."""
    if load >= servers:
        return None
    return next(islice(_waiting_chances(float(load)), int(servers) - 1, None))


def servers_for(load: Number, chance: Number) -> int:
    """The fewest servers at which at most `chance` of arrivals wait."""
    if load > _MAX_SERVERS:
        raise InputError(f"a load of {float(load):,.0f} erlangs is far beyond one host", "Lower arrival_rate.")
    limit = float(chance)
    chances = enumerate(_waiting_chances(float(load)), start=1)
    return next(servers for servers, waiting in chances if waiting is not None and waiting <= limit)


def closed_rate(customers: Number, servers: Number, service: Number, think: Number) -> float:
    """Jobs a second when each customer thinks, queues for `service` at one of the servers, and starts over.

    This is the finite-source queue M/M/c//N, solved exactly from its birth-death balance.
    """
    n, c = int(customers), int(servers)
    if not think:
        return min(n, c) / float(service)
    ratio, logs = math.log(service / think), [0.0]
    for queued in range(1, n + 1):
        logs.append(logs[-1] + ratio + math.log((n - queued + 1) / min(queued, c)))
    top = max(logs)
    weights = [math.exp(value - top) for value in logs]
    return sum(min(queued, c) * weight for queued, weight in enumerate(weights)) / sum(weights) / float(service)


def if_below(rate: Number, limit: Number, value: Number) -> Number | None:
    return value if rate < limit else None


FUNCTIONS = {function.__name__: function for function in (erlang_c, servers_for, closed_rate, if_below)}
