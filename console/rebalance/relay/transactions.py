"""Transactions and blob cursors. Each lives on one engine, under an id that another engine may give out too."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from console.rebalance.relay.frames import MALFORMED, ClientRequest, EngineReply, RelayRefusal
from probes.engine.client import unwrap

_KIND_BEGUN_BY = {"BeginTxn": "transaction", "BlobBegin": "upload", "BlobFetchBegin": "download"}
_KIND_OF = {
    "Commit": "transaction",
    "Rollback": "transaction",
    "BlobChunkPut": "upload",
    "BlobCommit": "upload",
    "BlobChunkGet": "download",
    "BlobFetchEnd": "download",
}
_ENDINGS = ("Commit", "Rollback", "BlobCommit", "BlobFetchEnd")
_ABANDONED_S = 10  # then it no longer keeps its graph from moving
_MOST = 10_000


@dataclass(eq=False)
class Transaction:
    name: tuple[str, str]  # its kind and id
    shard: str
    graphs: set[str]
    begun_at: float = field(default_factory=time.monotonic)
    used_at: float = field(default_factory=time.monotonic)

    @property
    def writes(self) -> bool:
        return self.name[0] != "download"


class Transactions:
    def __init__(self) -> None:
        self._open: dict[tuple[str, str], list[Transaction]] = {}

    def continued_by(self, request: ClientRequest) -> Transaction | None:
        kind = "transaction" if request.method.startswith("Txn") else _KIND_OF.get(request.method)
        if kind is None:
            return None
        found = self._open.get((kind, str(request.params.get("txn_id", request.params.get("cursor")))), [])
        if len(found) > 1:
            found = [each for each in found if not each.graphs.isdisjoint((request.graph, *request.graphs))]
        if len(found) != 1:
            raise RelayRefusal(f"cannot tell which engine has that {kind}: begin it again")
        found[0].used_at = time.monotonic()
        return found[0]

    def note(self, request: ClientRequest, reply: EngineReply, shard: str, continued: Transaction | None) -> None:
        if continued and request.method in _ENDINGS and reply.ok:
            self._forget(continued)
        kind = _KIND_BEGUN_BY.get(request.method)
        if kind and reply.ok:
            name = (kind, _id_in(reply.result))
            if len(self._open) >= _MOST:
                del self._open[next(iter(self._open))]
            elsewhere = [each for each in self._open.get(name, []) if each.shard != shard]
            self._open[name] = [*elsewhere, Transaction(name, shard, set(request.graphs))]

    def _forget(self, ended: Transaction) -> None:
        others = [each for each in self._open.pop(ended.name, []) if each is not ended]
        if others:
            self._open[ended.name] = others

    def writing(self) -> Iterator[Transaction]:
        lately = time.monotonic() - _ABANDONED_S
        return (each for named in self._open.values() for each in named if each.writes and each.used_at > lately)


def _id_in(result: Any) -> str:
    try:
        value = unwrap(result)
        return str(value[0] if isinstance(value, list) else value)
    except MALFORMED:
        return ""
