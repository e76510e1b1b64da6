"""The three-way merge, on graphs that are edited as an engine would edit them."""

import copy
import itertools
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from console.graph import diff
from console.graph.health import Health
from console.graph.merge import MergeOptions, Winner, merge
from console.graph.row_history import Trust, begun_anew
from engine_stub.store import StoredGraph
from probes.engine.snapshot import Snapshot, vector_floats
from tests.helpers.graphs import props, rows


def ancestor():
    graph = StoredGraph("Agent")
    for node in "abcd":
        graph.add_node(node, props(v=0, w=0))
    graph.add_edge("a", "b", props(e=0))
    graph.add_edge("c", "d", props(e=0))
    graph.add_embedding("a", [0.0])
    return graph


def after(*changes, start=None):
    graph = copy.deepcopy(start or ancestor())
    for method, *arguments in changes:
        getattr(graph, method)(*arguments)
    return graph


def calls(edits):
    for edit in edits:
        written = diff.rows_to_write([edit])
        yield from (("remove_edge", *pair) for pair in diff.pairs_to_clear([edit]))
        yield from (("remove_node", node) for node in diff.nodes_to_remove([edit]))
        yield from (("add_embedding", node, vector_floats(data)) for node, data in written.embeddings.items())
        yield from (("add_node", *node) for node in written.nodes.items())
        yield from (("add_edge", *edge) for edge in written.edges)


def merged(owner, stray, /, **rules):
    result = merge(owner.content, stray.content, MergeOptions(**{"ancestor": ancestor().content, **rules}))
    return after(*calls(result.edits), start=owner), result


CHANGES = {
    "update": ("add_node", "a", props(v=1, w=0)),
    "new node": ("add_node", "z", props()),
    "removal": ("remove_node", "d"),
    "new edge": ("add_edge", "b", "c", props(e=1)),
    "parallel edge": ("add_edge", "a", "b", props(e=0)),
    "edge removal": ("remove_edge", "c", "d"),
    "new vector": ("add_embedding", "b", [1.0]),
    "changed vector": ("add_embedding", "a", [2.0]),
}


@pytest.mark.parametrize("ours", CHANGES)
@pytest.mark.parametrize("theirs", CHANGES)
def test_changes_from_either_side_all_arrive(ours, theirs):
    owner, result = merged(after(CHANGES[ours]), after(CHANGES[theirs]))
    both = after(*{name: CHANGES[name] for name in (ours, theirs)}.values())
    assert (rows(owner.content), result.conflicts) == (rows(both.content), [])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (("add_node", "a", props(v=1)), ("add_node", "a", props(v=2))),
        (("add_node", "z", props(v=1)), ("add_node", "z", props(v=2))),
        (("add_node", "d", props(v=1)), ("remove_node", "d")),
        (("remove_node", "d"), ("add_node", "d", props(v=1))),
        (("remove_node", "d"), ("add_edge", "a", "d", props())),
        (("add_edge", "a", "d", props()), ("remove_node", "d")),
        (("add_embedding", "a", [1.0]), ("add_embedding", "a", [2.0])),
    ],
)
def test_what_both_changed_waits_for_a_winner(ours, theirs):
    owner, stray = after(ours), after(theirs)
    for winner, expected in ((None, owner), (Winner.OWNER, owner), (Winner.STRAY, stray)):
        outcome, result = merged(owner, stray, winner=winner)
        assert rows(outcome.content) == rows(expected.content)
        assert (len(result.conflicts), len(result.open_conflicts)) == (1, winner is None)


def without(graph, node):
    """As if the shard had lost the node: the ledger says nothing."""
    ledger, graph = list(graph.content.ledger), after(("remove_node", node), start=graph)
    graph.content.ledger = ledger
    return graph


@pytest.mark.parametrize("health", [Health.RESTARTED, Health.UNWITNESSED, Health.ROLLED_BACK, Health.REPLACED])
def test_a_row_that_a_damaged_shard_lacks_is_kept_unless_its_ledger_removed_it(health):
    damaged, trust = without(after(("remove_node", "b")), "d"), Trust.of(health)
    expected = rows(after(("remove_node", "b")).content)
    assert rows(merged(damaged, ancestor(), owner=trust)[0].content) == expected
    assert rows(merged(ancestor(), damaged, stray=trust)[0].content) == expected


REMOVED_AND_ADDED_AGAIN = {
    "node": [("remove_node", "d"), ("add_node", "d", props(v=1))],
    "edge": [("remove_edge", "a", "b"), ("add_edge", "a", "b", props(e=1))],
}


def paged(graph):
    """The same rows, as a copy that was not imported whole has them: with a ledger of its own."""
    graph = copy.deepcopy(graph)
    graph.content.ledger = ["ADD_NODE|c", "ADD_NODE|b"]
    return graph


@pytest.mark.parametrize("row", REMOVED_AND_ADDED_AGAIN)
@pytest.mark.parametrize("health", [Health.RESTARTED, Health.UNWITNESSED, Health.ROLLED_BACK])
def test_a_second_removal_in_another_ledger_is_not_taken_for_a_loss(row, health):
    removal, addition = REMOVED_AND_ADDED_AGAIN[row]
    source = after(removal, addition)
    target = after(removal, start=paged(source))
    outcome, result = merged(target, source, ancestor=source.content, owner=Trust.of(health))
    assert (rows(outcome.content), len(result.open_conflicts)) == (rows(target.content), 1)


@pytest.mark.parametrize("row", REMOVED_AND_ADDED_AGAIN)
def test_a_disk_from_between_a_removal_and_the_next_write_gets_that_write_back(row):
    removal, addition = REMOVED_AND_ADDED_AGAIN[row]
    whole = after(removal, addition)
    outcome, result = merged(after(removal), whole, ancestor=whole.content, owner=Trust.of(Health.ROLLED_BACK))
    assert (rows(outcome.content), result.conflicts) == (rows(whole.content), [])


def test_a_disk_from_the_middle_of_our_own_patch_removes_no_edge():
    half_patched = after(("remove_edge", "a", "b"), start=paged(ancestor()))
    outcome, result = merged(ancestor(), half_patched, stray=Trust.of(Health.ROLLED_BACK))
    assert (rows(outcome.content), len(result.open_conflicts)) == (rows(ancestor().content), 1)


def test_a_copy_whose_only_node_was_removed_a_second_time_is_not_begun_anew():
    addition, removal = ("add_node", "a", props()), ("remove_node", "a")
    source = after(addition, removal, addition, start=StoredGraph("Agent"))
    assert not begun_anew(after(removal, start=paged(source)).content, source.content)
    assert begun_anew(StoredGraph("Agent").content, source.content)


def test_an_intact_owner_is_believed_but_an_intact_stray_must_show_its_removals():
    assert merged(without(ancestor(), "d"), ancestor())[1].edits == []
    outcome, result = merged(ancestor(), without(ancestor(), "d"))
    assert (rows(outcome.content), len(result.open_conflicts)) == (rows(ancestor().content), 1)


@pytest.mark.parametrize(
    ("health", "value", "conflicts"),
    [
        (Health.ROLLED_BACK, props(v=9, w=9), 1),
        (Health.RESUMED, props(v=9, w=9), 0),
        (Health.RESUMED, props(v=9), 1),
        (Health.INTACT, props(v=9), 0),
    ],
)
def test_a_value_that_may_be_older_never_wins_by_itself(health, value, conflicts):
    outcome, result = merged(ancestor(), after(("add_node", "a", value)), stray=Trust.of(health))
    assert len(result.open_conflicts) == conflicts
    assert outcome.content.nodes["a"] == (props(v=0, w=0) if conflicts else value)


@pytest.mark.parametrize(("winner", "comes_back"), [(None, False), (Winner.OWNER, False), (Winner.STRAY, True)])
def test_a_node_of_a_graph_begun_anew_gets_its_namesakes_embedding_only_by_choice(winner, comes_back):
    anew = after(("add_node", "a", props(v=1)), start=StoredGraph("Agent"))
    graph, result = merged(anew, ancestor(), owner=Trust().wary(), winner=winner)
    assert ("vector", "a") in [conflict.row for conflict in result.conflicts]
    assert ("a" in graph.content.embeddings) is comes_back


def test_with_no_ancestor_a_ledger_keeps_a_removed_node_from_coming_back():
    outcome, result = merged(after(("remove_node", "d")), ancestor(), ancestor=None)
    assert ("d" in outcome.content.nodes, len(result.open_conflicts)) == (False, 1)


def test_restoring_adds_what_was_removed_and_removes_nothing():
    owner, stray = after(("remove_node", "d")), after(("remove_node", "a"))
    outcome, _ = merged(owner, stray, ancestor=None, only_add=True, winner=Winner.OWNER)
    assert rows(outcome.content) == rows(ancestor().content)


def edited(seed, start=None, values=None):
    rng, graph = random.Random(seed), after(start=start)
    for _ in range(rng.randrange(7)):
        node, other = rng.choice("abcde"), rng.choice("ab")
        value = next(values) if values else rng.randrange(3)
        method, *arguments = rng.choice(
            [
                ("add_node", node, props(v=value)),
                ("remove_node", node),
                ("add_edge", node, other, props(e=value)),
                ("remove_edge", node, other),
                ("add_embedding", node, [float(value)]),
            ]
        )
        if method == "add_node" or {node, other} <= graph.content.nodes.keys():
            getattr(graph, method)(*arguments)
    return graph


@settings(max_examples=1500)
@given(st.integers(), st.integers(), st.sampled_from(Health), st.sampled_from(Health), st.integers(0, 6))
def test_a_merge_can_be_cut_short_at_any_call_and_repeated(ours, theirs, owner_health, stray_health, cut):
    owner, stray = edited(ours), edited(theirs)
    trust = {"owner": Trust.of(owner_health), "stray": Trust.of(stray_health)}
    whole, first = merged(owner, stray, **trust)
    finished, second = merged(after(*list(calls(first.edits))[:cut], start=owner), stray, **trust)
    if not (first.conflicts or second.conflicts):
        assert rows(finished.content) == rows(whole.content)
    assert merged(whole, stray, **trust)[1].edits == []


@settings(max_examples=500)
@given(st.integers())
def test_a_change_on_one_side_alone_is_never_a_conflict(seed):
    for owner, stray in ((edited(seed), ancestor()), (ancestor(), edited(seed))):
        outcome, result = merged(owner, stray)
        assert (rows(outcome.content), result.conflicts) == (rows(edited(seed).content), [])
    assert rows(merged(StoredGraph("Agent", Snapshot()), edited(seed), ancestor=None)[0].content) == rows(
        edited(seed).content
    )


@pytest.mark.parametrize("added_again", [None, props(v=1), props(v=2)])
@pytest.mark.parametrize("merges_with_no_winner", [1, 2])
def test_what_waited_on_a_removed_node_comes_back_with_it(added_again, merges_with_no_winner):
    """After a merge, the stray itself is the ancestor, so its new edge and embedding no longer look new."""
    stray = after(("add_node", "a", props(v=1)), ("add_edge", "c", "a", props(e=1)), ("add_embedding", "a", [2.0]))
    owner, result = merged(after(("remove_node", "a")), stray)
    assert result.open_conflicts == ["node 'a' changed, but the owner removed it"]
    if added_again:
        owner.add_node("a", added_again)
    for winner in [*[None] * (merges_with_no_winner - 1), Winner.STRAY]:
        owner, result = merged(owner, stray, ancestor=stray.content, disputed=frozenset(result.disputed), winner=winner)
    assert rows(owner.content) == rows(stray.content)


OPEN_CONFLICTS = {
    "node": ([("add_node", "a", props(v=2))], [("add_node", "a", props(v=1))]),
    "embedding": ([("add_embedding", "a", [2.0])], [("add_embedding", "a", [1.0])]),
    "edges": ([("remove_edge", "a", "b"), ("add_edge", "a", "b", props(e=2))], [CHANGES["parallel edge"]]),
}


@pytest.mark.parametrize("has_ancestor", [True, False])
@pytest.mark.parametrize("loser", list(Winner))
@pytest.mark.parametrize("kind", OPEN_CONFLICTS)
def test_an_open_conflict_ends_when_a_lost_disk_takes_one_side_of_it(kind, loser, has_ancestor):
    owner, stray = (after(*changes) for changes in OPEN_CONFLICTS[kind])
    owner, first = merged(owner, stray)
    assert len(first.open_conflicts) == 1
    rules = {"ancestor": stray.content if has_ancestor else None, "disputed": frozenset(first.disputed)}
    rules |= {loser.value: Trust.of(Health.REPLACED), "winner": loser}  # even if that side is preferred
    begun_again = after(("add_node", "z", props()), start=StoredGraph("Agent"))
    survivor = stray if loser is Winner.OWNER else owner
    copies = (begun_again, stray) if loser is Winner.OWNER else (owner, begun_again)
    outcome, result = merged(*copies, **rules)
    assert not result.conflicts
    assert rows(outcome.content) == rows(after(("add_node", "z", props()), start=survivor).content)


@pytest.mark.parametrize("has_ancestor", [True, False])
@pytest.mark.parametrize("remover", list(Winner))
def test_a_conflict_with_a_removal_stays_open_while_a_damaged_shard_still_shows_the_removal(remover, has_ancestor):
    removed, changed = after(("remove_node", "d")), after(("add_node", "d", props(v=1)))
    owner, stray = (removed, changed) if remover is Winner.OWNER else (changed, removed)
    owner, first = merged(owner, stray)
    rules = {"ancestor": stray.content if has_ancestor else None, "disputed": frozenset(first.disputed)}
    _, result = merged(owner, stray, **rules, **{remover.value: Trust.of(Health.RESTARTED)})
    assert ("node", "d") in result.disputed


WAYS_TO_REMOVE_A_NODE = {
    "alone": lambda graph: after(("remove_node", "a"), start=graph),
    "with its graph": lambda _: StoredGraph("Agent"),
}


@pytest.mark.parametrize("way", WAYS_TO_REMOVE_A_NODE)
@pytest.mark.parametrize("kind", OPEN_CONFLICTS)
def test_removing_a_node_does_not_settle_an_open_conflict_on_what_hangs_on_it(kind, way):
    owner, stray = (after(*changes) for changes in OPEN_CONFLICTS[kind])
    owner, result = merged(owner, stray)
    owner = WAYS_TO_REMOVE_A_NODE[way](owner)

    def merged_again(winner):
        return merged(owner, stray, ancestor=stray.content, disputed=frozenset(result.disputed), winner=winner)

    for _ in range(2):
        owner, result = merged_again(None)
        assert "node 'a' changed, but the owner removed it" in result.open_conflicts
    assert rows(merged_again(Winner.OWNER)[0].content) == rows(owner.content)
    restored = merged_again(Winner.STRAY)[0].content
    assert restored.nodes["a"] == stray.content.nodes["a"]
    assert restored.embeddings["a"] == stray.content.embeddings["a"]
    if kind == "edges":
        assert sorted(edge for edge in restored.edges if edge[0] == "a") == [("a", "b", props(e=0))] * 2


def values_of(graph):
    content = graph.content
    vectors = {("vector", node, data) for node, data in content.embeddings.items()}
    return {("node", *node) for node in content.nodes.items()} | {("edge", *edge) for edge in content.edges} | vectors


@pytest.mark.parametrize("twist", [None, "the graph is deleted", "the merge turns around"])
def test_whatever_clients_do_between_merges_no_write_is_dropped_with_no_question(twist):
    """Every write has a value of its own. Only a client that had a value in its copy can have meant it to go."""
    asked_again = 0
    for seed in range(600):
        rng, values = random.Random(seed), itertools.count(1)
        owner, stray, rules = ancestor(), ancestor(), {}
        owner_has_had, stray_has_had = values_of(owner), values_of(stray)
        for _ in range(4):
            happens = twist if rng.random() < 0.3 else None
            if happens == "the graph is deleted":
                owner = StoredGraph("Agent")
            if happens == "the merge turns around":
                owner, stray, owner_has_had, stray_has_had = stray, owner, stray_has_had, owner_has_had
            owner, stray = edited(rng.random(), owner, values), edited(rng.random(), stray, values)
            owner_has_had, stray_has_had = owner_has_had | values_of(owner), stray_has_had | values_of(stray)
            only_the_owners, only_the_strays = values_of(owner) - stray_has_had, values_of(stray) - owner_has_had

            assert only_the_owners <= values_of(merged(owner, stray, **rules, winner=Winner.OWNER)[0]), seed
            assert only_the_strays <= values_of(merged(owner, stray, **rules, winner=Winner.STRAY)[0]), seed
            owner, result = merged(owner, stray, **rules)
            assert only_the_owners <= values_of(owner), seed
            assert only_the_strays <= values_of(owner) or result.open_conflicts, seed

            owner_has_had |= values_of(owner)
            asked_again += bool(rules.get("disputed") and result.open_conflicts)
            rules = {"ancestor": stray.content, "disputed": frozenset(result.disputed)}
    assert asked_again > 100
