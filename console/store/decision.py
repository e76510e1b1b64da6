"""A verdict as a journal keeps it, so that anyone can see later why a copy was changed."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Decision:
    at: float
    who: str
    command: str  # such as "rebalance cleanup"
    action: str
    shard: str | None  # the one that it changes
    why: str
    seen: Mapping[str, str]
    archive: str | None = None  # the file that has what was there
