"""Transactions and blob cursors, each of which lives on one engine.

Every engine numbers them from 1, and again after a restart. So a client is given a random name in place of the engine's
id. A name that we do not know, as after a restart of the relay, gets an error and can reach no other transaction.
"""

import secrets
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from console.rebalance.relay import dirty_keys
from console.rebalance.relay.dirty_keys import DirtyKeys
from console.rebalance.relay.frames import EngineReply, RelayRefusal
from console.rebalance.relay.requests import ClientRequest

KIND_BEGUN_BY = {"BeginTxn": "transaction", "BlobBegin": "upload", "BlobFetchBegin": "download"}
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
_MOST_STAGED_BYTES = 1_000_000

Name = str | int


@dataclass(eq=False)
class Transaction:
    kind: str
    name: Name  # as its client knows it
    engines_id: Name
    shard: str
    graphs: set[str]
    client: str
    staged: DirtyKeys = field(default_factory=DirtyKeys)  # what a commit would change
    unanswered: int = 0  # calls that stage something
    begun_at: float = field(default_factory=time.monotonic)
    used_at: float = field(default_factory=time.monotonic)

    @property
    def writes(self) -> bool:
        return self.kind != "download"

    @property
    def parameter(self) -> str:
        return _parameter(self.kind)

    def changes(self) -> DirtyKeys:
        changes = DirtyKeys(whole=self.unanswered > 0 or len(self.graphs) > 1)
        changes.add(self.staged)
        return changes


def _parameter(kind: str) -> str:
    return "txn_id" if kind == "transaction" else "cursor"


class Transactions:
    def __init__(self) -> None:
        self._open: dict[Name, Transaction] = {}
        self._by_engines_id: dict[tuple[str, str, Name], Transaction] = {}

    def continued_by(self, request: ClientRequest) -> Transaction | None:
        kind = "transaction" if request.method.startswith("Txn") else _KIND_OF.get(request.method)
        if kind is None:
            return None
        name = request.params.get(_parameter(kind))
        found = self._open.get(name) if isinstance(name, Name) else None
        if found is None or found.kind != kind:
            raise RelayRefusal(f"that {kind} has ended, or began before the relay started: begin it again")
        found.used_at = time.monotonic()
        return found

    def begin(self, request: ClientRequest, shard: str, client: str, result: Any) -> Any:
        """Return the engine's result, with our name in place of its id."""
        kind = KIND_BEGUN_BY[request.method]
        engines_id = result[0] if isinstance(result, list) else result
        name: Name = f"txn-relay-{secrets.token_hex(8)}" if kind == "transaction" else secrets.randbits(52)
        from_before_a_restart = self._by_engines_id.get((shard, kind, engines_id))
        if from_before_a_restart:
            self._forget(from_before_a_restart)
        if len(self._open) >= _MOST:
            self._forget(next(iter(self._open.values())))
        begun = Transaction(kind, name, engines_id, shard, set(request.graphs), client)
        self._open[name] = self._by_engines_id[shard, kind, engines_id] = begun
        return [name, *result[1:]] if isinstance(result, list) else name

    def note(self, transaction: Transaction, request: ClientRequest, reply: EngineReply | None) -> None:
        """Note the answer to a call that continued it. With None, that call may or may not have run."""
        if request.method.startswith("Txn"):
            transaction.unanswered -= 1
            transaction.staged.add(dirty_keys.staged_by(request))
            is_staged = reply is not None and reply.ok and reply.result is not False
            if not is_staged or transaction.staged.size > _MOST_STAGED_BYTES:
                transaction.staged.give_up()
        elif request.method in _ENDINGS and reply and reply.ok:
            self._forget(transaction)

    def _forget(self, ended: Transaction) -> None:
        if self._open.pop(ended.name, None):
            del self._by_engines_id[ended.shard, ended.kind, ended.engines_id]

    def writing(self) -> Iterator[Transaction]:
        lately = time.monotonic() - _ABANDONED_S
        return (each for each in self._open.values() if each.writes and each.used_at > lately)
