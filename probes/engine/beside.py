"""The engine's calls for what it stores beside its graphs: time series, blobs and RDF. From 2.0."""

import contextlib
from collections.abc import Iterator, Sequence

import msgpack

from probes import errors
from probes.engine.client import unwrap
from probes.engine.connection import Wanted
from probes.engine.snapshot import Point
from probes.engine.writer import WritingClient

_LARGE_REPLY = Wanted(1 << 30)
_VALUES_A_CALL = 50_000  # in MessagePack, of which 2.27 takes a million at most
_CLIENTS_CHUNK = 1 << 20


async def points(client: WritingClient, graph: str, series: str) -> list[Point]:
    """Return nothing for a series that is unknown, or another principal's. No engine serves a time before 1970."""
    return await _points_between(client, graph, series, 0, 2**63 - 1)


async def _points_between(client: WritingClient, graph: str, series: str, start: int, end: int) -> list[Point]:
    """2.27 refuses a reply of over a million points, and does not say why. So a refused range is read in halves."""
    window = {"series_id": series, "from": start, "to": end}  # the end is not included
    try:
        return list(unwrap(await client.call("TsRange", graph, window, wanted=_LARGE_REPLY)) or ())
    except (errors.Unexplained, errors.TooLarge) as error:
        if end - start == 1:
            cause = f"the engine will not give the points of its series '{series}' ({error.cause})"
            raise errors.EngineError(cause, "See that engine's log, then run this again.") from None
    middle = (start + end) // 2
    earlier = await _points_between(client, graph, series, start, middle)
    return earlier + await _points_between(client, graph, series, middle, end)


async def append(
    client: WritingClient, graph: str, series: str, new: Sequence[Point], *, bucket_ns: int, field_names: list[str]
) -> None:
    if not new:
        return
    fields = len(new[0][1])
    points_a_call = 1 + _VALUES_A_CALL // (3 + fields)
    for start in range(0, len(new), points_a_call):
        params = {
            "series_id": series,
            "n_fields": fields,
            "bucket_ns": bucket_ns,
            "field_names": field_names,
            "points_msgpack": msgpack.packb(new[start : start + points_a_call]),
        }
        await client.call("TsAppend", graph, params)


async def _open_blob(client: WritingClient, graph: str, digest: str) -> tuple[int, int] | None:
    try:
        cursor, count = unwrap(await client.call("BlobFetchBegin", graph, {"digest": digest}))
    except (errors.BlobNotFound, errors.Unexplained):  # 2.27 has no other reply for a blob that it lacks
        return None
    return cursor, count


async def has_blob(client: WritingClient, graph: str, digest: str) -> bool:
    opened = await _open_blob(client, graph, digest)
    if opened:
        await client.call("BlobFetchEnd", graph, {"cursor": opened[0]})
    return opened is not None


async def fetch_blob(client: WritingClient, graph: str, digest: str) -> list[bytes]:
    opened = await _open_blob(client, graph, digest)
    if opened is None:
        raise errors.EngineError(f"its blob {digest[:12]} went while it was read", "Run this again.")
    cursor, count = opened
    try:
        return [
            bytes(unwrap(await client.call("BlobChunkGet", graph, {"cursor": cursor, "idx": index})))
            for index in range(count)
        ]
    finally:
        with contextlib.suppress(errors.EngineError):
            await client.call("BlobFetchEnd", graph, {"cursor": cursor})


async def store_blob(client: WritingClient, graph: str, digest: str, chunks: Sequence[bytes]) -> bool:
    """Return whether it could be stored under that digest, which also proves its content.

    The digest covers the chunk size that the first upload declared, and no call tells that. So the likely ones are
    tried in turn. A wrong try leaves only a manifest with no reference, which the engine collects.
    """
    for chunk_size in dict.fromkeys(_likely_chunk_sizes(chunks)):
        cursor = await client.call("BlobBegin", graph, {"chunk_size": chunk_size})
        for chunk in chunks:
            await client.call("BlobChunkPut", graph, {"cursor": cursor, "data": chunk})
        if await client.call("BlobCommit", graph, {"cursor": cursor}) == digest:
            return True
    return False


def _likely_chunk_sizes(chunks: Sequence[bytes]) -> Iterator[int]:
    first = len(chunks[0]) if chunks else 0
    if len(chunks) > 1:
        yield first
    yield from (_CLIENTS_CHUNK, 0, first)
    if len(chunks) <= 1:
        round_sizes = [2**power for power in range(2, 25)] + [10**power for power in range(1, 8)]
        yield from (size for size in round_sizes if size > first)


async def refer_to_blob(client: WritingClient, graph: str, digest: str) -> None:
    """A blob with no reference is collected."""
    await client.call("BlobRef", graph, {"digest": digest})


async def triples(client: WritingClient, graph: str) -> str | None:
    """Return the graph as N-Triples.

    Return None when the engine cannot write them, as it cannot if any edge has no type.
    """
    try:
        return str(unwrap(await client.call("GetRdf", graph, wanted=_LARGE_REPLY)))
    except errors.NotRdf:
        return None


async def add_triples(client: WritingClient, graph: str, ntriples: str) -> None:
    """This replaces all the properties of each subject's node."""
    await client.call("AddTriples", graph, {"turtle": "", "ntriples": ntriples})
