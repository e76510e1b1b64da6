"""What the relay reads of a client's request."""

from dataclasses import dataclass
from typing import Any

import msgpack

from console.rebalance.relay import methods
from console.rebalance.relay.frames import HEAD, LARGEST_WHOLE, MALFORMED, RequestFrame, Span

MULTI_BATCH = "MultiGraphBatchUpdate"
_BATCHES = "batches_msgpack"


def blob(value: object) -> bytes:
    """Clients send bytes as they are, or as a list of numbers."""
    if not isinstance(value, bytes | list):
        raise TypeError("expected bytes")
    return bytes(value)


@dataclass(frozen=True)
class ClientRequest:
    id: int
    token: str
    method: str
    graph: str  # of its connection
    params: dict[str, Any]  # less any that is longer than the head of a frame
    agent: object = None

    @classmethod
    def of(cls, frame: RequestFrame) -> "ClientRequest | None":
        """Return None if it cannot be read. For a long frame, this blocks."""
        try:
            fields = _all_fields(frame) if frame.length <= HEAD else _short_fields(frame)
            texts = (fields["auth_token"], fields["method"], fields["graph"])
            params = {} if fields.get("params") is None else fields["params"]
        except MALFORMED:
            return None
        number = fields.get("id")
        if type(number) is int and isinstance(params, dict) and all(isinstance(text, str) for text in texts):
            return cls(number, *texts, params, fields.get("agent_id"))
        return None

    @property
    def graphs(self) -> list[str]:
        """Return the graphs that the request is about. There are none if that cannot be told."""
        params = self.params
        if self.method in methods.OF_THE_CONNECTIONS_GRAPH:
            return [self.graph]
        if self.method == MULTI_BATCH:
            return self._batched_graphs()
        named = params.get("graphs") or [params.get("graph_name") or params.get("graph") or self.graph]
        if isinstance(named, list) and "pattern_graph_name" in params:
            named = [*named, params["pattern_graph_name"]]
        is_usable = isinstance(named, list) and all(isinstance(graph, str) for graph in named)
        return named if is_usable else [self.graph]

    def _batched_graphs(self) -> list[str]:
        try:
            return [str(batch[0]) for batch in msgpack.unpackb(blob(self.params[_BATCHES]))]
        except MALFORMED:
            return []


def _all_fields(frame: RequestFrame) -> Any:
    return msgpack.unpackb(frame.bytes_at(Span(0, frame.length)))


def _short_fields(frame: RequestFrame) -> dict[Any, Any]:
    """They may stand before or after the long ones."""

    def short_values(places: dict[Any, Span]) -> dict[Any, Any]:
        fits = (name for name, span in places.items() if span.size <= (LARGEST_WHOLE if name == _BATCHES else HEAD))
        return {name: msgpack.unpackb(frame.bytes_at(places[name])) for name in fits}

    places = dict(frame.entries())
    fields = short_values(places)
    if "params" in places and "params" not in fields:
        fields["params"] = short_values(dict(frame.entries(places["params"].start)))
    return fields
