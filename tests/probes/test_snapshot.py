import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from probes.engine import snapshot, wire
from probes.engine.snapshot import Format, Snapshot
from probes.errors import SnapshotError
from tests.helpers import peers
from tests.helpers.graphs import props, put, read, rows, sample, write


@given(st.lists(st.sampled_from([0, 0x7F, 0x80, 0xCC, 0xCC, 0xFF]), max_size=60).map(bytes), st.integers(2, 9))
def test_integer_arrays_decode_across_any_chunk_boundary(data, chunk):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wire, "_CHUNK", chunk)
        patch.setattr(wire.msgpack, "unpackb", None)  # the slow path would hide a fault in the fast one
        assert wire.bytes_from_array(msgpack.packb(list(data))) == data


@pytest.mark.parametrize("size", [0, 15, 16, 60_001, 70_000])
def test_integer_arrays_encode(size):
    data = (bytes(range(256)) * 300)[:size]
    assert wire.array_from_bytes(data) == msgpack.packb(list(data))


@given(st.integers(0, 99), st.integers(0, 30), st.sampled_from(Format), st.randoms(use_true_random=False))
def test_content_and_digest_survive_any_format_and_row_order(seed, nodes, target, rng):
    content, shuffled = sample(seed, nodes), sample(seed, nodes)
    rng.shuffle(shuffled.edges)
    shuffled.nodes = dict(reversed(shuffled.nodes.items()))
    parsed = snapshot.parse(snapshot.encode(shuffled, target))
    assert (rows(parsed), parsed.digest(), parsed.format) == (rows(content), content.digest(), target)


@pytest.mark.parametrize(
    "change",
    [
        lambda content: content.edges.append(content.edges[0]),
        lambda content: content.nodes.update({"memory-0": props(v=1)}),
        lambda content: content.embeddings.popitem(),
        lambda content: content.extras.update({"semantic_store.space": {"model": "m"}}),
    ],
)
def test_the_digest_sees_every_kind_of_change(change):
    changed = sample()
    change(changed)
    assert changed.digest() != sample().digest()


@given(st.integers(0, 400))
def test_a_truncated_snapshot_is_an_error(cut):
    with pytest.raises(SnapshotError):
        snapshot.parse(snapshot.encode(sample(nodes=2), Format.FLAT)[:cut])


def vectors(**by_node):
    return {node: snapshot.vector_bytes(vector) for node, vector in by_node.items()}


@pytest.mark.parametrize(
    ("content", "target", "why"),
    [
        (Snapshot(embeddings=vectors(a=[1], b=[1, 2])), Format.FLAT, "differ in dimension"),
        (Snapshot(embeddings=vectors(a=[1])), Format.SIGNED, "no such node"),
        (Snapshot({"a": props()}, embeddings=vectors(a=[float("nan")])), Format.SIGNED, "NaN"),
        (Snapshot({"a": b"\xc1"}), Format.SIGNED, "node 'a'"),
        (Snapshot({"a": props()}, [("a", "a", props(blob=b"x"))]), Format.SIGNED, "edge 'a'"),
        (Snapshot(extras={"schema_sources.dynamic": {"s": 1}}, format=Format.SIGNED), Format.FLAT, "dynamic"),
    ],
)
def test_a_lossy_conversion_is_refused(content, target, why):
    with pytest.raises(SnapshotError, match=why):
        snapshot.encode(content, target)


def test_sections_we_do_not_know_travel_within_a_format():
    extras = {"schema_sources.dynamic": {"s": 1}, "semantic_store.space": {"model": "m"}, "later": [1]}
    assert (
        snapshot.parse(snapshot.encode(Snapshot(extras=extras, format=Format.SIGNED), Format.SIGNED)).extras == extras
    )


async def test_every_real_engine_takes_every_other_ones_content(engines):
    clients = [(await engines(version)).client for version in peers.REAL]
    for index, source in enumerate(clients):
        await write(source, "g", sample(index))
        content = await read(source, "g")
        for target in clients:
            await put(target, f"from-{index}", content)
            assert rows(await read(target, f"from-{index}")) == rows(sample(index))


def test_more_embeddings_than_a_signed_engine_stores_are_an_obstacle():
    vector = snapshot.vector_bytes([0.5] * 1536)
    names = [f"n{index}" for index in range(2700)]
    content = snapshot.Snapshot(dict.fromkeys(names, b"\x80"), embeddings=dict.fromkeys(names, vector))
    assert "4,147,200 numbers" in snapshot.obstacle(content, snapshot.Format.SIGNED)
