"""A diff is checked by applying it, with code that shares nothing with it."""

from collections import Counter

import msgpack
from hypothesis import given
from hypothesis import strategies as st

from console.graph import diff
from probes.engine.snapshot import Snapshot
from tests.helpers.graphs import rows

names = st.sampled_from("abcd")
properties = st.sampled_from([{}, {"x": 1}, {"x": 1, "y": 2}, {"y": 2, "x": 1}]).map(msgpack.packb)
graphs = st.builds(
    Snapshot,
    st.dictionaries(names, properties),
    st.lists(st.tuples(names, names, properties), max_size=6),
    st.dictionaries(names, st.sampled_from([b"1111", b"2222"])),
)


@given(graphs, graphs)
def test_the_calls_of_a_diff_turn_one_graph_into_the_other(before, after):
    changes = list(diff.diff(before, after))
    written, removed, cleared = diff.rows_to_write(changes), diff.nodes_to_remove(changes), diff.pairs_to_clear(changes)
    result = Snapshot(
        {node: data for node, data in before.nodes.items() if node not in removed} | written.nodes,
        [edge for edge in before.edges if edge[:2] not in cleared] + written.edges,
        {node: data for node, data in before.embeddings.items() if node in after.embeddings} | written.embeddings,
    )
    assert rows(result) == rows(after)
    assert diff.are_equal(before, after) == (rows(before) == rows(after))


@given(graphs, graphs)
def test_a_graph_contains_another_if_it_has_each_of_its_rows(whole, part):
    (nodes, edges, vectors), (some_nodes, some_edges, some_vectors) = rows(whole), rows(part)
    has_all = some_nodes.items() <= nodes.items() and some_vectors.items() <= vectors.items()
    assert diff.contains(whole, part) == (has_all and Counter(some_edges) <= Counter(edges))


def test_only_an_exact_diff_sees_another_encoding():
    one, other = (Snapshot({"a": msgpack.packb(fields)}) for fields in ({"x": 1, "y": 2}, {"y": 2, "x": 1}))
    assert [len(list(diff.diff(one, other, exact=exact))) for exact in (False, True)] == [0, 1]
