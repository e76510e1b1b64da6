"""Reading a graph's change feed, of which an engine keeps only the latest part."""

import re
from typing import Any

from probes import errors
from probes.engine.client import unwrap
from probes.engine.writer import WritingClient

PAST_ANY_END = 2**60  # a position that is never too old
_TOO_OLD = re.compile(r"behind the retained window \(oldest seq (\d+)\)")
_MOST_TRIES = 8


async def read(client: WritingClient, method: str, graph: str, params: dict[str, Any]) -> Any:
    """Read the feed from the position in `params`, or else from about the oldest that the engine still has."""
    for attempt in range(_MOST_TRIES):
        try:
            return unwrap(await client.call(method, graph, params))
        except errors.EngineError as error:
            too_old = _TOO_OLD.search(error.cause)
            if not too_old:
                raise
            params = params | {"from_seq": int(too_old[1]) + 2**attempt - 1}  # clients keep moving that end
    raise errors.EngineError("its change feed moves too fast to be read", "Run this again.")
