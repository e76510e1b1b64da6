"""Making every command that we show name the fleet that it is for.

Messages are written, and stored, with a bare `fleetctl ...`. The faces pass them through here on the way out, so a
message that another account stored is aimed at this one's name for the fleet.
"""

import re
from collections.abc import Sequence
from typing import Any

from console.support import text

_ON_A_FLEET = "status|shards|graphs|tenants|top|where|doctor|rebalance|repair|snapshot|record|size(?=[^`]* --live)"
_COMMAND = re.compile(rf"(?<![\w/.-])fleetctl (?=(?:{_ON_A_FLEET})(?![\w-])(?![^`]* --context ))")
_NAMES = ("graph", "tenant", "tenants", "endpoint", "shard", "subject", "file")  # JSON keys whose values are never ours
_flags = ""


def at(flags: Sequence[str]) -> None:
    """From now on, in this process."""
    global _flags
    _flags = "".join(f"{text.quote(flag)} " for flag in flags)


def commands(words: str) -> str:
    return _COMMAND.sub(lambda _: f"fleetctl {_flags}", words) if _flags and "fleetctl " in words else words


def document(value: Any) -> Any:
    if not _flags:
        return value
    if isinstance(value, dict):
        return {key: item if key in _NAMES else document(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [document(item) for item in value]
    return commands(value) if isinstance(value, str) else value
