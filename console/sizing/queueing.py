"""The queueing results that the runtime model uses. None means unstable: the queue grows without end."""

import math
from collections.abc import Iterator
from fractions import Fraction
from itertools import accumulate, count, islice

from probes.errors import InputError

Number = Fraction | float
_MAX_SERVERS = 2_000_000


def _waiting_chances(load: float) -> Iterator[float | None]:
    """Yield Erlang C for 1, 2, 3... servers, by way of Erlang B's recurrence, which cannot overflow."""
    blocking = 1.0
    for servers in count(1):
        blocking = load * blocking / (servers + load * blocking)
        yield servers * blocking / (servers - load * (1 - blocking)) if servers > load else None


def erlang_c(servers: Number, load: Number) -> float | None:
    """Return the chance that an arrival must wait, with `load` erlangs offered."""
    if load >= servers:
        return None
    return next(islice(_waiting_chances(float(load)), int(servers) - 1, None))


def servers_for(load: Number, chance: Number) -> int:
    """Return the fewest servers at which at most `chance` of arrivals wait."""
    if load > _MAX_SERVERS:
        raise InputError(f"a load of {float(load):,.0f} erlangs is far beyond one host", "Lower arrival_rate.")
    limit = float(chance)
    chances = enumerate(_waiting_chances(float(load)), start=1)
    return next(servers for servers, waiting in chances if waiting is not None and waiting <= limit)


def closed_rate(customers: Number, servers: Number, service: Number, think: Number) -> float:
    """Return the jobs a second when each customer thinks, queues for `service` at one of the servers, and starts over.

    This is the finite-source queue M/M/c//N, solved exactly from its birth-death balance.
    """
    n, c = int(customers), int(servers)
    if not think:
        return min(n, c) / float(service)
    ratio, logs = math.log(service / think), [0.0]
    for queued in range(1, n + 1):
        logs.append(logs[-1] + ratio + math.log((n - queued + 1) / min(queued, c)))
    weights = _weights(logs)
    return sum(min(queued, c) * weight for queued, weight in enumerate(weights)) / sum(weights) / float(service)


def _weights(logs: list[float]) -> list[float]:
    top = max(logs)
    return [math.exp(value - top) for value in logs]


def gated_latency(
    rate: Number, admitted: Number, think: Number, pool: Number, parallel: Number, calls: Number, call_time: Number
) -> float | None:
    """Return the time from a circuit's arrival to its end: its wait at the gate, its thinking and its calls.

    Inside the gate, the numbers thinking and calling have a product form. Once it is full, the queue before it is
    geometric, and shorter by Allen and Cunneen's factor as a circuit's time varies less than an exponential one.
    """
    gate, arriving, connections, agents = int(admitted), float(rate), int(pool), int(parallel)
    thinking_load, pool_load = arriving * float(think), arriving * float(calls * call_time)
    counts = range(1, gate + 1)
    thinking = _weights([0.0, *accumulate(math.log(thinking_load / n or 1e-300) for n in counts)])
    calling = _weights([0.0, *accumulate(math.log(pool_load / min(n * agents, connections)) for n in counts)])

    def weight_of(inside: int) -> float:
        return sum(calling[n] * thinking[inside - n] for n in range(inside + 1))

    full, one_short = weight_of(gate), weight_of(gate - 1)
    ratio = full / one_short if one_short else 0
    at_most_thinking = list(accumulate(thinking))
    thinkers = list(accumulate(n * weight for n, weight in enumerate(thinking)))
    no_queue = sum(calling[n] * at_most_thinking[gate - n] for n in range(gate + 1))
    if ratio >= 1 or not no_queue:
        return None
    inside = sum(calling[n] * (n * at_most_thinking[gate - n] + thinkers[gate - n]) for n in range(gate + 1))
    queue = full * ratio / (1 - ratio)
    waiting = queue / (1 - ratio) * (1 + _variability(think, calls / parallel, call_time)) / 2
    return (inside + gate * queue + waiting) / (no_queue + queue) / arriving


def _variability(think: Number, rounds: Number, call_time: Number) -> float:
    """Return the squared coefficient of variation of a circuit's time, each of its steps being exponential."""
    store = rounds * call_time
    return float((think**2 + store**2 / max(1, rounds)) / (think + store) ** 2)


def if_below(rate: Number, limit: Number, value: Number) -> Number | None:
    return value if rate < limit else None


FUNCTIONS = {function.__name__: function for function in (erlang_c, servers_for, closed_rate, gated_latency, if_below)}
