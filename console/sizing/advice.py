"""The one recommendation: the largest count of engine shards that any limit asks for, and why."""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from console.sizing.hottest import Hottest, capacity, capacity_for_writes
from console.sizing.model import Values
from console.sizing.tenants import Population
from console.support import text


class ShardLimit(enum.StrEnum):
    """A limit that asks for shards. On a tie, the first is given as the reason."""

    RESIDENTS = "residents"
    MEMORY = "memory"
    WRITES = "writes"
    FULLEST = "fullest shard"


@dataclass(frozen=True)
class Recommendation:
    reason: str  # whole sentences, with the count in them
    engine_shards: int | None = None
    limit: ShardLimit | None = None
    confidence: float | None = None  # that the fullest shard keeps its headroom; None if no count would make it
    asks: Mapping[ShardLimit, int] = field(default_factory=dict)


def even_asks(values: Values) -> dict[ShardLimit, int]:
    """Return the shards that each limit asks for, with headroom, if the load fell evenly."""
    usable = 1 - values["headroom"]
    if not usable:
        return {}
    in_shards = {
        ShardLimit.RESIDENTS: values["residents"] / values["residents_per_engine_shard"],
        ShardLimit.MEMORY: values["memory_bytes"] / values["host_memory"],
        ShardLimit.WRITES: values["events_per_sec"] / values["writes_per_shard"],
    }
    return {ask: max(1, math.ceil(shards / usable)) for ask, shards in in_shards.items()}


def recommend(values: Values, tenants: Population, hot: Hottest, *, writes_levelled_off: bool) -> Recommendation:
    asks = even_asks(values)
    if not asks:
        return Recommendation("No count can be recommended: a headroom of 100% leaves a shard no room.")
    if hot.shards:
        asks[ShardLimit.FULLEST] = hot.shards
    limit = max(asks, key=lambda ask: asks[ask])
    shards = asks[limit]
    load = text.plural(int(values["residents"]), "resident")
    sentences = [f"Run {text.plural(shards, 'engine shard')} for {load}: {_why(limit, values, tenants, shards)}."]
    writes_fill_it = limit is ShardLimit.FULLEST and capacity_for_writes(values) <= capacity(values)
    if (limit is ShardLimit.WRITES or writes_fill_it) and not writes_levelled_off:
        sentences.append("That write rate is a lower bound, so fewer may do.")
    if hot.note:
        sentences.append(hot.note)
    confidence = None if hot.note else float(values["confidence"])
    return Recommendation(" ".join(sentences), shards, limit, confidence, asks)


def _why(limit: ShardLimit, values: Values, tenants: Population, shards: int) -> str:
    spare = f"with {text.percent(values['headroom'])} to spare"
    match limit:
        case ShardLimit.RESIDENTS:
            each = text.count(float(values["residents_per_engine_shard"]))
            return f"at {each} a shard, that many hold them {spare} if they spread evenly"
        case ShardLimit.MEMORY:
            memory, host = (text.size(float(values[name])) for name in ("memory_bytes", "host_memory"))
            return f"they take {memory} of memory, which that many shards hold {spare}, each alone on a host of {host}"
        case ShardLimit.WRITES:
            writes, each = int(values["events_per_sec"]), text.figure(float(values["writes_per_shard"]))
            return f"they make {writes:,} writes a second, which that many take at {each} each {spare}"
        case ShardLimit.FULLEST:
            level = text.percent(1 - values["headroom"])
            if capacity_for_writes(values) <= capacity(values):
                level += f" of the {text.figure(float(values['writes_per_shard']))} writes a second that it takes"
            return (
                f"tenants fall unevenly, and it takes that many to keep the fullest shard within {level}, "
                f"{how_sure(values, tenants, shards)}"
            )


def how_sure(values: Values, tenants: Population, shards: int) -> str:
    if tenants.is_known_on(shards):
        return "as today's graphs are placed"
    return f"in {text.percent(values['confidence'])} of placements"
