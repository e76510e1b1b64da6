"""The relay's own reader of requests, against msgpack's reading of the whole frame."""

import asyncio
import contextlib

import msgpack
from hypothesis import given
from hypothesis import strategies as st

from console.rebalance.relay import dirty_keys, frames, methods
from console.rebalance.relay.frames import RequestFrame
from console.rebalance.relay.requests import ClientRequest

SCALARS = (
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats(allow_nan=False) | st.text() | st.binary()
)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3)
)
LONG = st.sampled_from([b"\xa6txn_id" * 20_000, "x" * 140_000, [200] * 70_000])
KEYS = st.sampled_from(
    ["txn_id", "graph", "graphs", "graph_name", "node_id", "embedding", "operations_msgpack", "query"]
)
METHODS = st.sampled_from(
    ["AddNode", "AddEmbedding", "BatchUpdate", "TxnAddNode", "CypherQuery", "TsAppend", "Unheard"]
)


@st.composite
def shuffled(draw, fields):
    return dict(draw(st.permutations(list(fields.items()))))


@st.composite
def requests(draw):
    params = draw(st.dictionaries(KEYS, VALUES, max_size=4)) | {"txn_id": draw(VALUES)}
    if draw(st.booleans()):
        params["long"] = draw(LONG)
    fields = {
        "id": draw(st.integers(0, 2**64 - 1)),
        "graph": draw(st.text()),
        "auth_token": "t",
        "method": draw(METHODS),
    }
    return draw(shuffled(fields | {"params": draw(shuffled(params))}))


def received(data, cuts):
    """As if the network had split it at those places."""
    pieces = [data[start:end] for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True) if start < end]

    async def read(most):
        piece, rest = pieces[0][:most], pieces[0][most:]
        pieces[:1] = [rest] if rest else []
        return piece

    return contextlib.closing(asyncio.run(RequestFrame.receive(read, len(data))))


def sent(frame):
    written = []

    async def write(piece):
        written.append(piece)

    asyncio.run(frame.pass_to(write))
    data = b"".join(written)
    assert int.from_bytes(data[:4], "big") == len(data) - 4
    return data[4:]


@given(requests(), st.data())
def test_keys_in_any_order_are_found_however_the_frame_is_split(fields, data):
    packed = msgpack.packb(fields)
    with received(packed, sorted(data.draw(st.lists(st.integers(0, len(packed)), max_size=6)))) as frame:
        request = ClientRequest.of(frame)
        assert (request.id, request.method, request.graph) == (fields["id"], fields["method"], fields["graph"])
        assert request.params == {key: value for key, value in fields["params"].items() if key != "long"}
        assert all(isinstance(graph, str) for graph in request.graphs)
        assert methods.effect(request.method, request.params) in methods.MethodEffect
        assert dirty_keys.of(request).to_wire() and dirty_keys.staged_by(request).to_wire()
        assert sent(frame) == packed


@given(requests(), SCALARS)
def test_replacing_a_parameter_changes_nothing_else(fields, value):
    with received(msgpack.packb(fields), []) as frame:
        frame.set_params(txn_id=value)
        assert sent(frame) == msgpack.packb(fields | {"params": fields["params"] | {"txn_id": value}})


@given(requests(), st.data())
def test_a_frame_that_is_cut_short_is_never_taken_for_a_request(fields, data):
    packed = msgpack.packb(fields)
    with received(packed[: data.draw(st.integers(0, len(packed) - 1))], []) as frame:
        assert ClientRequest.of(frame) is None


@given(requests(), st.sampled_from(["id", "graph", "auth_token", "method", "params"]), VALUES)
def test_a_field_of_an_odd_type_is_refused(fields, name, value):
    is_right = type(value) is type(fields[name]) or (name == "params" and value is None)
    with received(msgpack.packb(fields | {name: value}), []) as frame:
        assert (ClientRequest.of(frame) is not None) == is_right


@given(st.binary(max_size=40), st.booleans())
def test_no_bytes_make_it_fail(noise, is_long):
    with received(noise + bytes(frames.HEAD * is_long), []) as frame:
        assert ClientRequest.of(frame) is None
